"""Where particles begin. Particle i's place depends on the seed and on i alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base.linalg import product
from activejax.base.pytree import pytree
from activejax.base.shapes import Columns, Rows, Values
from activejax.densities.target import Target
from activejax.particles.noise import Noise


class Start:
    def place(self, noise: Noise) -> Columns:
        raise NotImplementedError


@pytree
class GaussianStart(Start):
    mean: Values  # (dim,)
    factor: Values  # (dim, dim), a square root of the covariance
    circles: Values = None  # as in an `Extent`: on those axes the start is uniform

    def place(self, noise: Noise) -> Columns:
        x = self.mean[:, None] + product(self.factor, noise.normal(len(self.mean)))
        if self.circles is None:
            return x
        start, period = self.circles[:, :, None]
        return jnp.where(period > 0, start + period * noise.uniform(len(self.mean)), x)

    def covariance(self) -> np.ndarray:
        return np.asarray(self.factor) @ np.asarray(self.factor).T


@pytree
class UniformStart(Start):
    low: Values
    high: Values

    def place(self, noise: Noise) -> Columns:
        return self.low[:, None] + (self.high - self.low)[:, None] * noise.uniform(len(self.low))


@pytree
class SlenderStart(Start):
    """A Gaussian in very many dimensions: round, but for a few longer axes."""

    mean: Values
    axes: Values  # (dim, k)
    variance: Values

    def place(self, noise: Noise) -> Columns:
        along, rest = jnp.split(noise.normal(sum(self.axes.shape)), [self.axes.shape[1]])
        return self.mean[:, None] + product(self.axes, along) + jnp.sqrt(self.variance) * rest


@pytree
class GivenStart(Start):
    """Particle i starts at row i. When the rows run out, they are used again."""

    positions: Values  # (m, dim)

    def place(self, noise: Noise) -> Columns:
        return self.positions[noise.ids % np.uint32(len(self.positions))].T


@pytree
class DrawnStart(Start):
    source: Target

    def place(self, noise: Noise) -> Columns:
        key = jax.random.wrap_key_data(jnp.asarray(noise.seed), impl="threefry2x32")
        draws = jax.vmap(lambda number: self.source._draw_one(jax.random.fold_in(key, number)))(noise.ids)
        return jnp.asarray(draws).T


@jax.jit(static_argnums=2)
def first_places(start: Start, seed: Array, n: int) -> Rows:
    return start.place(Noise(seed, jnp.arange(n, dtype=np.uint32)).stream(0)).T
