"""Where particles begin. Particle i's place depends on the seed and on i alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.linalg import product
from activejax.base.pytree import as_arrays, float_type, pytree
from activejax.base.shapes import Columns, Points, Rows, Values
from activejax.densities.target import Target
from activejax.particles.noise import Noise, normal_quantile
from activejax.storage.registry import stored


class Start:
    is_given = False  # by the user, so that places are in their coordinates

    def place(self, noise: Noise) -> Columns:
        raise NotImplementedError


@stored("gaussian-start")
@pytree
class GaussianStart(Start):
    mean: Values  # (dim,)
    factor: Values  # (dim, dim), a square root of the covariance
    periodic_axes: Values = None  # as in an `Extent`: on those axes the start is uniform
    is_even: Values = 0.0  # 1 for places that fill space far more evenly than chance, and so are not independent

    def place(self, noise: Noise) -> Columns:
        shares = noise.uniform(dim := len(self.mean))
        if dim <= 3:
            shares = jnp.where(self.is_even > 0, noise.even(dim), shares)
        x = self.mean[:, None] + product(self.factor, normal_quantile(shares))
        if self.periodic_axes is None:
            return x
        start, period = self.periodic_axes[:, :, None]
        return jnp.where(period > 0, start + period * shares, x)

    def covariance(self) -> np.ndarray:
        return np.asarray(self.factor) @ np.asarray(self.factor).T


@stored("uniform-start")
@pytree
class UniformStart(Start):
    low: Values
    high: Values

    def place(self, noise: Noise) -> Columns:
        return self.low[:, None] + (self.high - self.low)[:, None] * noise.uniform(len(self.low))


@stored("low-rank-start")
@pytree
class LowRankStart(Start):
    """A Gaussian in very many dimensions: round, but for a few longer axes."""

    mean: Values
    axes: Values  # (dim, k)
    variance: Values

    def place(self, noise: Noise) -> Columns:
        along, rest = jnp.split(noise.normal(sum(self.axes.shape)), [self.axes.shape[1]])
        return self.mean[:, None] + product(self.axes, along) + jnp.sqrt(self.variance) * rest


@stored("given-start")
@pytree
class GivenStart(Start):
    """Particle i starts at row i. When the rows run out, they are used again."""

    positions: Values  # (m, dim)

    is_given = True

    def place(self, noise: Noise) -> Columns:
        return self.positions[noise.ids % np.uint32(len(self.positions))].T


@stored("pooled-start")
@pytree
class PooledStart(Start):
    """Each particle starts at a row that is drawn at random. So a file can hold a start that has no formula."""

    positions: Values

    is_given = True

    def place(self, noise: Noise) -> Columns:
        return self.positions[(noise.uniform(1)[0] * len(self.positions)).astype(np.int32)].T


@pytree
class NoisedStart(Start):
    """Samples of the target, in the space where particles move, with noise on them."""

    samples: GivenStart
    variance: Values

    def place(self, noise: Noise) -> Columns:
        x = self.samples.place(noise)
        return x + jnp.sqrt(self.variance) * noise.normal(len(x))


@stored("drawn-start")
@pytree
class DrawnStart(Start):
    source: Target

    is_given = True

    def place(self, noise: Noise) -> Columns:
        key = jax.random.wrap_key_data(jnp.asarray(noise.seed), impl="threefry2x32")
        draws = jax.vmap(lambda number: self.source.exact_draw(jax.random.fold_in(key, number)))(noise.ids)
        return jnp.asarray(draws).T


def given_start(start: Points | Target) -> tuple[Start, int]:
    """From what a user passes as `start`. And its dimension."""
    if isinstance(start, Target):
        if jax.eval_shape(as_arrays(start).exact_draw, jax.random.key(0)) is None:
            raise ValueError("start is a target without exact draws. Pass positions, such as those from sample.")
        return DrawnStart(start), start.dim
    positions = checks.parameter_array("start", checks.numbers_in(start))
    if positions.ndim not in (1, 2) or 0 in positions.shape:
        raise ValueError(f"start must be a target, a point (dim,) or positions (m, dim), not shape {positions.shape}.")
    if positions.dtype.kind != "f":
        positions = positions.astype(float_type())
    return GivenStart(positions.reshape(-1, positions.shape[-1])), positions.shape[-1]


def checked_start(start: Points | Target, dim: int) -> Start:
    given, given_dim = given_start(start)
    if given_dim != dim:
        raise ValueError(f"start has dimension {given_dim} and the run {dim}. Pass one row for each particle.")
    return given


@jax.jit(static_argnums=2)
def first_places(start: Start, seed: Array, n: int) -> Rows:
    return start.place(Noise(seed, jnp.arange(n, dtype=np.uint32)).stream(0)).T
