"""Uniform densities on unions of boxes, blurred in closed form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base.checks import parameter_array
from activejax.base.compiling import LIKELY_CALLS, jit_for
from activejax.base.linalg import product
from activejax.base.pytree import Scalar, as_arrays, assign, is_traced, numpy_for, pytree, replace, static
from activejax.base.shapes import Columns, Number, PerParticle, Rows, Values
from activejax.densities.extent import Extent
from activejax.densities.normal_tail import hazard, log_cdf
from activejax.densities.target import Target
from activejax.storage.registry import stored

Box = tuple[np.ndarray, np.ndarray]  # opposite corners
_EDGE_WIDTH = 1 / 5000  # of the shortest side: the noise left on an edge when sampling ends


@stored("boxes")
@pytree
class Boxes(Target):
    """The uniform density on a union of axis-aligned boxes, which may overlap.

    Args:
        lows, highs: opposite corners, each of shape (k, dim), in units of length. The attributes of these names
            hold the same union, cut into boxes that do not overlap.
    """

    lows: Values
    highs: Values
    _edge_variance: Scalar
    dim: int = static()

    has_edges = has_exact_extent = True
    small_tau_limit = 0.06  # a flat top needs no correction

    def __init__(self, lows: ArrayLike, highs: ArrayLike) -> None:
        lows, highs = parameter_array("lows", lows), parameter_array("highs", highs)
        if lows.ndim != 2 or 0 in lows.shape or lows.shape != highs.shape:
            raise ValueError(f"lows and highs must share a shape (boxes, dim), not {lows.shape}, {highs.shape}.")
        if is_traced((lows, highs)):
            raise ValueError("The corners of Boxes cannot be traced. Make the target outside jit and grad.")
        if (highs <= lows).any():
            raise ValueError("Each entry of highs must exceed the same entry of lows.")
        lows, highs = _disjoint(lows, highs)
        # At exactly zero noise the score is infinite outside, and 0/0 inside.
        assign(self, lows=lows, highs=highs, _edge_variance=(1e-8 * (highs - lows).min()) ** 2, dim=lows.shape[1])

    def _per_axis(self, x: Array, var: Array) -> tuple[Array, Array]:
        """The log-mass of each blurred interval and its derivative, shape (k, dim, n)."""
        sigma = jnp.sqrt(var + self._edge_variance)
        offset = x[None] - (self.lows + self.highs)[:, :, None] / 2
        side = jnp.where(offset < 0, -1, 1).astype(x.dtype)  # abs() would lose the curvature at the centre
        half = (self.highs - self.lows)[:, :, None] / (2 * sigma)
        near = jnp.where(offset < 0, x[None] - self.lows[:, :, None], self.highs[:, :, None] - x[None]) / sigma
        log_ratio = -2 * half * (side * offset / sigma)  # of the normal density at the far and near ends
        near_hazard = hazard(near)
        kept = 1 - jnp.exp(log_ratio) * near_hazard / hazard(near - 2 * half)
        return log_cdf(near) + jnp.log(kept), side / sigma * near_hazard * jnp.expm1(log_ratio) / kept

    def column_log_density(self, x: Columns, var: Number) -> PerParticle:
        return _log_sum(sum(jnp.unstack(self._per_axis(x, var)[0], axis=1))) - jnp.log(self._volumes().sum())

    def column_score(self, x: Columns, var: Number) -> Columns:
        log_masses, gradients = self._per_axis(x, var)
        return _sum_boxes(_shares(sum(jnp.unstack(log_masses, axis=1)))[:, None] * gradients)

    def _volumes(self) -> Array:
        return (self.highs - self.lows).prod(axis=1)

    def compute_extent(self) -> Extent:
        shares = (self._volumes() / self._volumes().sum())[:, None]
        centres, sides = (self.lows + self.highs) / 2, self.highs - self.lows
        mean = (shares * centres).sum(axis=0)
        offsets = centres - mean[None]
        within = numpy_for(self).diag((shares * sides**2).sum(axis=0) / 12)
        covariance = within + product((shares * offsets).T, offsets)
        # Averaged by volume, so that slivers left by cutting overlaps do not count as features.
        thickness = 1 / (shares[:, 0] / sides.min(axis=1)).sum()
        low, high = self.lows.min(axis=0), self.highs.max(axis=0)
        return Extent(mean, covariance, low, high, (_EDGE_WIDTH * thickness) ** 2, thickness**2 / 12)

    def softened(self, finest: Scalar) -> "Boxes":
        return replace(self, _edge_variance=finest)

    def exact_draws(self, key: Array, n: int) -> Rows:
        return jit_for(LIKELY_CALLS * n * self.dim, Boxes._drawn, 2)(as_arrays(self), key, n)

    def _drawn(self, key: Array, n: int) -> Rows:
        which_key, place_key = jax.random.split(key)
        which = jax.random.choice(which_key, len(self.lows), (n,), p=self._volumes() / self._volumes().sum())
        return jax.random.uniform(place_key, (n, self.dim), self.lows.dtype, self.lows[which], self.highs[which])

    def floats_per_particle(self) -> int:
        return 2 * self.lows.size


def _sum_boxes(terms: Array) -> Array:
    """Written out for a few boxes: reductions along a short axis are slow on CPU."""
    return functools.reduce(jnp.add, jnp.unstack(terms)) if len(terms) <= 8 else terms.sum(axis=0)


# With these two rules a share of exactly 0 or 1 has derivatives of exactly 0. The usual ones leave
# rounding errors of the size of the logits, which reach 10⁶ far from an edge.
@jax.custom_jvp
def _shares(logits: Array) -> Array:
    weights = jnp.exp(logits - logits.max(axis=0, keepdims=True))
    return weights / _sum_boxes(weights)[None]


@_shares.defjvp
def _shares_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    shares = _shares(primals[0])
    return shares, shares * (tangents[0] - _sum_boxes(shares * tangents[0])[None])


@jax.custom_jvp
def _log_sum(logits: Array) -> Array:
    return jax.nn.logsumexp(logits, axis=0)


@_log_sum.defjvp
def _log_sum_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _log_sum(primals[0]), _sum_boxes(_shares(primals[0]) * tangents[0])


def _disjoint(lows: np.ndarray, highs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut from each box what earlier ones cover."""
    kept: list[Box] = []
    for box in zip(lows, highs, strict=True):
        pieces = [box]
        for other in kept:
            pieces = [part for piece in pieces for part in _subtract(*piece, *other)]
        kept += pieces
    return np.array([low for low, _ in kept]), np.array([high for _, high in kept])


def _subtract(low: np.ndarray, high: np.ndarray, cut_low: np.ndarray, cut_high: np.ndarray) -> list[Box]:
    if (np.minimum(high, cut_high) <= np.maximum(low, cut_low)).any():
        return [(low, high)]
    pieces = []
    for along in np.eye(len(low), dtype=bool):
        pieces += [(low, np.where(along, cut_low, high)), (np.where(along, cut_high, low), high)]
        low = np.where(along, np.maximum(low, cut_low), low)
        high = np.where(along, np.minimum(high, cut_high), high)
    return [(low, high) for low, high in pieces if (high > low).all()]
