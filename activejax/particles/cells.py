"""Particles sorted into cells, so that each meets those around it and few others."""

import itertools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.hardware import in_memory
from activejax.base.pytree import T
from activejax.base.shapes import Columns, Mask, Values

Axes = list[Array]  # one array for each axis. XLA vectorises these twenty times better than a stack of them
_FARTHEST_CELL = 2.0**30  # leaves room in an int32 for its neighbours


def nowhere(dtype: np.dtype) -> float:
    """A place for nobody and for the lost, so far off that even its nearest image is. NaN would spoil derivatives."""
    return 2.0 ** (np.finfo(dtype).maxexp * 25 // 32)


def is_present(x: Columns) -> Mask:
    return sum(map(abs, x)) < nowhere(x.dtype) / 2  # type: ignore[return-value]


def gathered(rows: Axes, numbers: Array) -> Axes:
    return in_memory([row.at[numbers].get(mode="promise_in_bounds", wrap_negative_indices=False) for row in rows])


def over_cells(
    meet: Callable[[T, Axes, Array, Axes], T], state: T, x: Columns, size: int, width: Values, periodic_axes: Values
) -> T:
    """Each particle meets all of its system within `width`, itself and some others included, one at a time.

    `meet` gets the state, the particles' places, and the numbers and places of those that they meet. Nobody is −1.
    In each round every cell offers one more of its particles, until all have been offered.
    """
    around, cells = _cells_around(x[:3], size, width, periodic_axes)
    numbers, own, home = jnp.arange(x.shape[1], dtype=np.int32), in_memory(list(x)), in_memory(around[0])

    def offer(carry: tuple[T, Array]) -> tuple[T, Array]:
        state, waiting = carry
        offered = jnp.full(cells + 1, -1, np.int32).at[home].max(waiting, mode="promise_in_bounds")
        places = in_memory([jnp.where(offered >= 0, row[jnp.maximum(offered, 0)], nowhere(x.dtype)) for row in own])

        def from_one_side(state: T, cell: Array) -> tuple[T, None]:
            number, *place = gathered([offered, *places], cell)
            return meet(state, own, number, place), None

        return lax.scan(from_one_side, state, around)[0], jnp.where(
            gathered([offered], home)[0] == numbers, -1, waiting
        )

    return lax.while_loop(lambda carry: carry[1].max() >= 0, offer, (state, jnp.where(home < cells, numbers, -1)))[0]


def _cells_around(x: Columns, size: int, width: Values, periodic_axes: Values) -> tuple[Array, int]:
    """The numbers (3^dim, n) of each particle's own cell and of those around it, and how many cells there are.

    Space has no end, so cells are hashed into a table for each system. Distant ones may share a number, which only
    adds pairs that the cutoff rejects. The number after the last stands for no cell.
    """
    (dim, n), table = x.shape, 2 ** math.ceil(math.log2(size))
    start, period = jnp.zeros((2, dim, 1), x.dtype) if periodic_axes is None else periodic_axes[:, :dim, None]
    counts = jnp.maximum(jnp.floor(period / width), 1)
    places = jnp.floor((x - start) / jnp.where(period > 0, period / counts, width))
    places = jnp.clip(jnp.nan_to_num(places), -_FARTHEST_CELL, _FARTHEST_CELL).astype(np.int32)
    strides = jnp.array([round(table ** (axis / dim)) | 1 for axis in range(dim)], np.int32)
    shifts = np.array(list(itertools.product((0, -1, 1), repeat=dim)), np.int32)
    if periodic_axes is None:
        places = in_memory(places)[:, None] + shifts.T[:, :, None]
    else:
        has_room = (period > 0).all() & (counts.prod() <= table)  # so that no two cells of a closed box share a number
        wraps, counts = period[..., None] > 0, counts.astype(np.int32)
        strides = jnp.where(has_room, jnp.cumprod(counts[:, 0]) // counts[:, 0], strides)
        places = in_memory(jnp.where(wraps[:, 0], places % counts, places))[:, None] + shifts.T[:, :, None]
        counts = counts[..., None]
        places = jnp.where(wraps & (places < 0), counts - 1, jnp.where(wraps & (places == counts), 0, places))
    systems, cells = jnp.arange(n, dtype=np.int32)[None] // size, n // size * table
    around = list(in_memory(systems * table + (sum(map(jnp.multiply, strides, places)) & (table - 1))))
    is_lost = ~is_present(x)
    for side, cell in reversed(list(enumerate(around))):
        # Across a seam, two of the cells around a particle may be one.
        is_twice = sum(cell == other for other in around[:side]) > 0 if periodic_axes is not None else False
        around[side] = jnp.where(is_lost | is_twice, cells, cell)
    return in_memory(jnp.stack(around)), cells
