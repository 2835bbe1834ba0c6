"""Where particles begin. Particle i's place depends on the seed and on i alone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from activejax.base.linalg import HIGHEST
from activejax.base.pytree import pytree
from activejax.base.shapes import Columns
from activejax.densities.target import Target
from activejax.particles.noise import Noise


class Start:
    def place(self, noise: Noise) -> Columns:
        raise NotImplementedError


@pytree
class GaussianStart(Start):
    mean: Any  # (dim,)
    factor: Any  # (dim, dim), a square root of the covariance
    circles: Any = None  # as in an `Extent`: on those axes the start is uniform

    def place(self, noise: Noise) -> Columns:
        x = self.mean[:, None] + jnp.matmul(self.factor, noise.normal(len(self.mean)), precision=HIGHEST)
        if self.circles is None:
            return x
        start, period = self.circles[:, :, None]
        return jnp.where(period > 0, start + period * noise.uniform(len(self.mean)), x)

    def covariance(self) -> np.ndarray:
        return np.asarray(self.factor) @ np.asarray(self.factor).T


@pytree
class UniformStart(Start):
    low: Any
    high: Any

    def place(self, noise: Noise) -> Columns:
        return self.low[:, None] + (self.high - self.low)[:, None] * noise.uniform(len(self.low))


@pytree
class SlenderStart(Start):
    """A Gaussian in very many dimensions: round, but for a few longer axes."""

    mean: Any
    axes: Any  # (dim, k)
    variance: Any

    def place(self, noise: Noise) -> Columns:
        along, rest = jnp.split(noise.normal(sum(self.axes.shape)), [self.axes.shape[1]])
        return self.mean[:, None] + jnp.matmul(self.axes, along, precision=HIGHEST) + jnp.sqrt(self.variance) * rest


@pytree
class GivenStart(Start):
    """Particle i starts at row i. When the rows run out, they are used again."""

    positions: Any  # (m, dim)

    def place(self, noise: Noise) -> Columns:
        return self.positions[noise.ids % np.uint32(len(self.positions))].T


@pytree
class DrawnStart(Start):
    source: Target

    def place(self, noise: Noise) -> Columns:
        key = jax.random.wrap_key_data(noise.seed, impl="threefry2x32")
        draws = jax.vmap(lambda number: self.source._draw_one(jax.random.fold_in(key, number)))(noise.ids)
        return jnp.asarray(draws).T
