"""Grids of falling times left, and values that are given on them. All work in NumPy or JAX."""

import jax
import numpy as np

from activejax.base.compiling import on_host
from activejax.base.pytree import T, numpy_for
from activejax.base.shapes import Values


@on_host(1)
def subdivided(time_left: Values, parts: int) -> Values:
    """The grid with each step cut into equal parts."""
    xp = numpy_for(time_left)
    within = time_left[:-1, None] + xp.diff(time_left)[:, None] * (np.arange(parts) / parts)[None]
    return xp.concatenate([within.ravel(), time_left[-1:]])


def resampled(time_left: Values, places: np.ndarray) -> Values:
    """The grid at these fractional indices."""
    before = np.minimum(places.astype(int), len(time_left) - 2)
    part = (places - before).astype(time_left.dtype)
    nearest = np.where(part < 1, before, before + 1)
    return time_left[nearest] + (time_left[before + 1] - time_left[nearest]) * part


def place_among(time_left: Values, s: Values) -> Values:
    """The fractional index of the time s."""
    xp = numpy_for(time_left, s)
    return xp.interp(-s, -time_left, xp.arange(len(time_left), dtype=time_left.dtype))


def between(rows: T, place: Values) -> T:
    """Each leaf, interpolated along its first axis."""

    def of(rows: Values) -> Values:
        xp = numpy_for(rows, place)
        rows, before = xp.asarray(rows), xp.minimum(xp.asarray(place).astype(np.int32), len(rows) - 2)
        part = xp.reshape(place - before.astype(rows.dtype), (*np.shape(place), *(1,) * (rows.ndim - 1)))
        return (1 - part) * rows[before] + part * rows[before + 1]

    return jax.tree.map(of, rows)


def padded_rows(tree: T, rows: int) -> T:
    """Each leaf with its last row repeated, up to this many."""

    def of(leaf: Values) -> Values:
        return jax.device_get(leaf)[np.minimum(np.arange(rows), len(leaf) - 1)]

    return jax.tree.map(of, tree)
