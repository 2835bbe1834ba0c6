"""Tensor-product B-splines on uniform grids, for points stored as columns."""

import functools
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.hardware import in_memory
from activejax.base.shapes import Values


def basis(t: Array, degree: int) -> list[Array]:
    """The degree + 1 B-splines that overlap a knot interval, at the fraction `t` of the way along it."""
    values = [jnp.ones_like(t)]
    for order in range(1, degree + 1):
        rising: list[Values] = [0, *((t + (order - 1 - j)) * value for j, value in enumerate(values))]
        falling: list[Values] = [*((j + 1 - t) * value for j, value in enumerate(values)), 0]
        values = [(up + down) * (1 / order) for up, down in zip(rising, falling, strict=True)]
    return values


def basis_slopes(t: Array, degree: int) -> list[Array]:
    lower: list[Values] = [0, *basis(t, degree - 1), 0]
    return [before - after for before, after in itertools.pairwise(lower)]


def locate(u: Array, shape: Array, degree: int) -> tuple[Array, Array, Array]:
    """For grid coordinates (dim, n): the first node, the fraction, and what was clipped.

    The coordinates are clipped to where a whole stencil exists.
    """
    margin = (degree + 1) // 2
    top = (shape[:, None] - 1 - margin).astype(u.dtype)
    inside = jnp.where(u > margin, jnp.where(u < top, u, top), margin)  # NaN gets a valid node too
    shifted = inside - (degree - 1) / 2
    first = jnp.floor(lax.stop_gradient(shifted))
    return in_memory((first.astype(np.int32), shifted - first, u - inside))


def flat_index(nodes: Sequence[Array] | Array, shape: Values) -> Array:
    index = nodes[0]
    for axis in range(1, len(nodes)):
        index = index * shape[axis] + nodes[axis]
    return index


def stencil(first: Array, shape: Array, degree: int) -> Array:
    """Flat indices of the nodes around each point, shape (degree + 1,) * dim + (n,)."""
    offsets = jnp.asarray(np.indices((degree + 1,) * len(first), np.int32))
    return flat_index(offsets, shape)[..., None] + flat_index(first, shape).reshape((1,) * len(first) + (-1,))


def fetched(values: Array, nodes: Array) -> Array:
    """At flat indices that are known to be valid, which spares the checks."""
    return values.ravel().at[nodes].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _contract(coefficients: Array, weights: list[Array]) -> Array:
    pairs = zip(weights, coefficients, strict=True)
    return functools.reduce(jnp.add, (lax.broadcast_to_rank(weight, part.ndim) * part for weight, part in pairs))


def value(coefficients: Array, t: Array, degree: int) -> Array:
    """The spline at each point, from the coefficients on its `stencil`."""
    for row in t:
        coefficients = _contract(coefficients, basis(row, degree))
    return coefficients


def gradient(coefficients: Array, t: Array, degree: int) -> Array:
    """Its gradient in grid coordinates, shape (dim, n)."""
    # All components are contracted side by side: stacking them afterwards would not vectorise.
    values, slopes, result = basis(t, degree), basis_slopes(t, degree), coefficients[..., None, :]
    for axis in range(len(t)):
        along = (np.arange(len(t)) == axis)[:, None]
        pairs = zip(slopes, values, strict=True)
        result = _contract(result, [jnp.where(along, slope[axis][None], value[axis][None]) for slope, value in pairs])
    return result
