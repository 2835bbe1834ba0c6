"""A target stored as splines of its blurred log-density.

The axis of noise variance is cut into bands, each a factor of four in variance with a grid of its own. Within a band,
variance × ℓ is a cubic in the variance and a B-spline in space.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import splines
from activejax.base.checks import host_generator
from activejax.base.hardware import in_memory
from activejax.base.pytree import Scalar, as_arrays, float_type, numpy_for, pytree, replace, static
from activejax.base.shapes import Columns, Number, PerParticle, Point, Rows, Values
from activejax.densities.coordinates import Map
from activejax.densities.extent import Extent, WideGaussian, wrapped
from activejax.densities.original import OriginalDensity
from activejax.densities.tails import TAILS, GaussianTails
from activejax.densities.target import Target
from activejax.storage.registry import stored, unstored

STENCIL_MARGIN = 2  # nodes at each end of a grid that only serve their neighbours
BAND_RATIO = 4.0  # of the variances that one grid serves, over which a blur's width doubles
LEVELS = (1.0, 1.5, 2.9, BAND_RATIO)  # variances at which a band is stored, over its least


def level_weights(across: Values) -> list[Values]:
    """Lagrange's, over the variance, which is `across` times the least of its band."""
    return [math.prod((across - b) / (a - b) for b in LEVELS if b != a) / across for a in LEVELS]


@stored("table")
@pytree
class Table(Target):
    _coefficients: Values  # (nodes of all bands, 4 levels)
    _offsets: Values  # (bands,) first row of each band
    _shapes: Values  # (bands, dim)
    _origins: Values  # (bands, dim) position of each band's first node
    _spacings: Values  # (bands, dim)
    _base_var: Scalar  # band k begins where var + base_var = base_var·4^k
    known_extent: Extent
    _wide: WideGaussian  # for noise beyond the last band
    _masses: Values  # the density as Gaussians on a grid of their own, for exact draws; or None
    _mass_grid: Values  # (3, dim): that grid's origin and spacing, and the Gaussians' widths; or None
    dim: int = static()
    _degree: int = static()  # 4, or 3 where speed matters more than continuous third derivatives
    has_edges: bool = static()
    columns: tuple[str, ...] | None = static(default=None)
    tree_layout: str | None = static(default=None)
    own_map: Map | None = None
    surrogate_log_evidence: Scalar | None = None
    original_density: OriginalDensity | None = unstored()

    is_costly = True

    def _lookup(self, x: Array, var: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Coefficients around each point, its place among them, the spacing, and the tail's terms."""
        x, total = wrapped(x, self.known_extent.periodic_axes), var + self._base_var
        position = jnp.log(total / self._base_var) / math.log(BAND_RATIO)
        band = jnp.clip(jnp.floor(position), 0, len(self._offsets) - 1).astype(np.int32)
        across = jnp.where(self._beyond_table(var), 1, total / (self._base_var * BAND_RATIO ** band.astype(x.dtype)))
        lagrange = jnp.stack(level_weights(across))
        shape, spacing = self._shapes[band], self._spacings[band][:, None]
        first, t, clipped = splines.locate((x - self._origins[band][:, None]) / spacing, shape, self._degree)
        nodes, flat = self._offsets[band] + splines.stencil(first, shape, self._degree), self._coefficients.ravel()
        levels = (splines.fetched(flat, len(LEVELS) * nodes + level) for level in range(len(LEVELS)))
        coefficients = in_memory(functools.reduce(jnp.add, map(jnp.multiply, lagrange, levels)))
        # Past its grid, a band falls off as a Gaussian of the distance to the target's box.
        beyond = clipped * spacing
        edge = self._origins[band] + STENCIL_MARGIN * spacing[:, 0]
        gap = jnp.where(beyond < 0, -1, 1).astype(x.dtype) * jnp.maximum(self.known_extent.low - edge, 0)[:, None]
        tail_score = jnp.where(clipped == 0, 0, -(beyond + gap) / total)
        return coefficients, t, spacing, jnp.sum(-beyond * (beyond / 2 + gap) / total, axis=0), tail_score

    def _beyond_table(self, var: Array) -> Array:
        return var + self._base_var > self._base_var * BAND_RATIO ** len(self._offsets)

    def column_log_density(self, x: Columns, var: Number) -> PerParticle:
        coefficients, t, _, tail, _ = self._lookup(x, var)
        tabulated = splines.value(coefficients, t, self._degree) + tail
        return jnp.where(self._beyond_table(var), self._wide.log_density(x, var), tabulated)

    @jax.jit  # traced once, however many calls a law makes
    def column_score(self, x: Columns, var: Number) -> Columns:
        coefficients, t, spacing, _, tail_score = self._lookup(x, var)
        tabulated = jnp.where(tail_score == 0, splines.gradient(coefficients, t, self._degree) / spacing, tail_score)
        return jnp.where(self._beyond_table(var), self._wide.score(x, var), tabulated)

    def with_smooth_tails(self) -> Target:
        if self._masses is None:
            return self
        xp, (origin, spacing, _) = numpy_for(self._masses), self._mass_grid
        marginals = (self._masses.sum(tuple(set(range(self.dim)) - {axis})) for axis in range(self.dim))
        sides = [(xp.cumsum(masses), xp.cumsum(masses[::-1])) for masses in marginals]
        nodes = [[xp.sum(low < tail), len(low) - 1 - xp.sum(high < tail)] for tail in TAILS for low, high in sides]
        ends, inner = origin + spacing * xp.array(nodes, origin.dtype).reshape(2, self.dim, 2).mT
        return GaussianTails.of(self, self.known_extent, ends, inner)

    def host_draws(self, generator: np.random.Generator, n: int) -> np.ndarray:
        masses = np.asarray(self._masses, np.float64)
        nodes = np.unravel_index(generator.choice(masses.size, n, p=masses.ravel() / masses.sum()), masses.shape)
        origin, spacing, width = np.asarray(self._mass_grid)
        return origin + spacing * np.stack(nodes, 1) + width * generator.normal(size=(n, self.dim))

    def exact_draws(self, key: Array, n: int) -> Rows | None:
        if self._masses is None:
            return None
        draws = self.host_draws(host_generator(key), n)
        if self.own_map is None:
            return jnp.asarray(self.to_user(draws.T).T, float_type())
        return as_arrays(replace(self, _coefficients=None)).to_user(jnp.asarray(draws.T, float_type())).T

    def exact_draw(self, key: Array) -> Point | None:
        if self._masses is None:
            return None
        node_key, normal_key = jax.random.split(key)
        node = jax.random.choice(node_key, self._masses.size, p=self._masses.ravel())
        origin, spacing, width = self._mass_grid
        place = jnp.stack(jnp.unravel_index(node, self._masses.shape)).astype(origin.dtype)
        draw = origin + spacing * place + width * jax.random.normal(normal_key, (self.dim,), origin.dtype)
        return self.to_user(draw[:, None])[:, 0]

    def floats_per_particle(self) -> int:
        return len(LEVELS) * (self._degree + 1) ** self.dim
