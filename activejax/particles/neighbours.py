"""Sums over the pairs within each system. No pair is ever missed: there is no list that could overflow."""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.hardware import in_memory
from activejax.base.loops import repeat
from activejax.base.pytree import Scalar
from activejax.base.shapes import Columns, Values

Axes = list[Array]  # one array for each axis. XLA vectorises these twenty times better than a stack of them
Term = Callable[[Axes, Array], Axes]  # of the gaps and their lengths
_FEWEST_FOR_CELLS = 256  # particles in a system, below which trying every pair is quicker
_FULLEST_CELL = 96  # particles. If a cell holds more, every pair is tried
_FARTHEST_CELL = 2.0**30


def summed_over_pairs(term: Term, x: Columns, size: int, cutoff: Scalar | None, periodic_axes: Values) -> Array:
    """For each particle, over the others within the cutoff. One that is not finite, or in the same place, adds 0."""
    period = None if periodic_axes is None else periodic_axes[1]

    def with_partners(total: Axes, own: Axes, partners: Axes) -> Axes:
        gaps = list(map(jnp.subtract, own, partners))
        if period is not None:
            gaps = [
                gap - one * jnp.round(gap / jnp.where(one > 0, one, np.inf))
                for gap, one in zip(gaps, period, strict=True)
            ]
        squares = sum(gap * gap for gap in gaps)
        is_near = (squares > 0) & (squares < (np.inf if cutoff is None else cutoff**2))
        r = jnp.sqrt(jnp.where(is_near, squares, 1 if cutoff is None else 0.98 * cutoff**2))
        terms = term([jnp.where(is_near, gap, 0) for gap in gaps], r)
        return [so_far + jnp.where(is_near, one, 0) for so_far, one in zip(total, terms, strict=True)]

    total = [jnp.zeros_like(x[0]) for _ in jax.eval_shape(term, list(x), x[0])]
    if cutoff is None or size < _FEWEST_FOR_CELLS:
        return _over_all(with_partners, total, x, size)
    around, cells = _cells_around(lax.stop_gradient(x[:3]), size, lax.stop_gradient(cutoff), periodic_axes)
    fullest = jnp.zeros(cells + 1, np.int32).at[around[0]].add(1)[:-1].max()
    return lax.cond(
        fullest <= _FULLEST_CELL,
        lambda: _over_cells(with_partners, total, x, around, cells, fullest),
        lambda: _over_all(with_partners, total, x, size),
    )


def _over_all(add: Callable[[Axes, Axes, Axes], Axes], total: Axes, x: Columns, size: int) -> Array:
    systems = [row.reshape(-1, size) for row in x]

    @jax.checkpoint
    def with_one_of_each(total: Axes, partners: Axes) -> tuple[Axes, None]:
        return add(total, systems, [row[:, None] for row in partners]), None

    total = lax.scan(with_one_of_each, [row.reshape(-1, size) for row in total], [row.T for row in systems])[0]
    return jnp.stack(total).reshape(len(total), -1)


def _cells_around(x: Columns, size: int, cutoff: Scalar, periodic_axes: Values) -> tuple[Array, int]:
    """The numbers (3^dim, n) of each particle's own cell and of those around it, and how many cells there are.

    Space has no end, so cells are hashed into a table for each system. Distant ones may share a number, which only
    adds pairs that the cutoff rejects. The number after the last stands for no cell.
    """
    (dim, n), table = x.shape, 2 ** math.ceil(math.log2(size))
    start, period = jnp.zeros((2, dim, 1), x.dtype) if periodic_axes is None else periodic_axes[:, :dim, None]
    counts = jnp.maximum(jnp.floor(period / cutoff), 1)
    places = jnp.floor((x - start) / jnp.where(period > 0, period / counts, cutoff))
    places = in_memory(jnp.clip(jnp.nan_to_num(places), -_FARTHEST_CELL, _FARTHEST_CELL).astype(np.int32))
    strides = [round(table ** (axis / dim)) | 1 for axis in range(dim)]
    shifts = np.array(list(itertools.product((0, -1, 1), repeat=dim)), np.int32)
    places = places[:, None] + shifts.T[:, :, None]
    if periodic_axes is not None:
        places = jnp.where(period[..., None] > 0, places % counts[..., None].astype(np.int32), places)
    systems, cells = jnp.arange(n, dtype=np.int32)[None] // size, n // size * table
    around = systems * table + (sum(map(jnp.multiply, strides, places)) & (table - 1))
    if periodic_axes is not None:  # two of the cells around a particle may then be one
        is_earlier = np.tri(len(shifts), k=-1, dtype=bool)[:, :, None]
        around = jnp.where(((around[:, None] == around[None]) & is_earlier).any(axis=1), cells, around)
    return in_memory(jnp.where(jnp.isfinite(x).all(axis=0, keepdims=True), around, cells)), cells


def _over_cells(
    add: Callable[[Axes, Axes, Axes], Axes], total: Axes, x: Columns, around: Array, cells: int, fullest: Array
) -> Array:
    """In each round, every cell offers one more of its particles to all those around it."""
    numbers, own = jnp.arange(x.shape[1], dtype=np.int32), in_memory(list(x))

    @jax.checkpoint
    def with_offered(total: Axes, offered: Array) -> Axes:
        places = in_memory([jnp.where(offered >= 0, row[jnp.maximum(offered, 0)], np.nan) for row in own])
        partners = in_memory(
            [row.at[around].get(mode="promise_in_bounds", wrap_negative_indices=False) for row in places]
        )
        return lax.scan(lambda total, one: (add(total, own, one), None), total, partners)[0]

    def offer(_: Array, carry: tuple[Axes, Array]) -> tuple[Axes, Array]:
        total, waiting = carry
        offered = jnp.full(cells + 1, -1, np.int32).at[around[0]].max(waiting, mode="promise_in_bounds").at[-1].set(-1)
        return with_offered(total, offered), jnp.where(offered[around[0]] == numbers, -1, waiting)

    return jnp.stack(repeat(offer, (total, numbers), fullest, _FULLEST_CELL)[0])
