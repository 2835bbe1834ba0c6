"""Potentials on a chamber's cells whose slope stays within a limit."""

import functools
import itertools

import jax
import jax.numpy as jnp
from jax import Array, lax

from activejax.base.hardware import in_memory
from activejax.base.shapes import Number, Values
from activejax.pilots.fields import openings
from activejax.pilots.ground import Ground

FAR = 1e15  # a potential that is no bound
_NEWTON_STEPS = 2
_STABLE, _MOMENTUM = 1.6, 0.85  # of the descent, which is stable up to one more than its momentum


def lowered(ground: Ground, ceiling: Array, guess: Array, slope: Number, rounds: Values) -> Array:
    """Towards the highest potential under `ceiling` that is nowhere steeper, by one cell a round from `guess`.

    Where it leaves the ceiling it solves |∇U| = slope along the free cells, by Rouy and Tourin's upwind rule (1992).
    """
    spacing, is_open = ground.cells.spacing(), [share > 0 for share in openings(ground.cells, ground.volumes)]

    def lower(_: Array, field: Array) -> Array:
        below = [
            jnp.minimum(jnp.where(mask, jnp.roll(field, -1, axis), FAR), jnp.roll(jnp.where(mask, field, FAR), 1, axis))
            for axis, mask in enumerate(is_open)
        ]
        below = in_memory(below)
        level = functools.reduce(jnp.minimum, (one + slope * step for one, step in zip(below, spacing, strict=True)))
        for _step in range(_NEWTON_STEPS * (field.ndim > 1)):
            rises = [jnp.maximum(level - one, 0) / step for one, step in zip(below, spacing, strict=True)]
            steepness = jnp.sqrt(sum(rise**2 for rise in rises))
            level -= (steepness - slope) * steepness / (sum(map(jnp.divide, rises, spacing)) + 1e-30)
        return jnp.minimum(ceiling, level)

    return lax.fori_loop(0, rounds, lower, guess)


def corner_slopes(field: Array, spacing: Array, is_open: list[Values] | None = None) -> Array:
    """Of the multilinear interpolant at each corner of each cell, shape (corners, dim, ...).

    Every other way of taking a slope from neighbouring pixels averages these.
    """
    axes = range(field.ndim)
    steps = [(jnp.roll(field, -1, axis) - field) / spacing[axis] for axis in axes]
    steps = steps if is_open is None else [jnp.where(mask, step, 0) for mask, step in zip(is_open, steps, strict=True)]
    corners = itertools.product((0, 1), repeat=field.ndim)
    return jnp.array([[jnp.roll(steps[axis], ups[axis], axis) for axis in axes] for ups in corners])


def evened(ground: Ground, field: Array, slope: Number, rounds: Values) -> tuple[Array, Number]:
    """Still too steep a corner is worn down by gradient descent. Also gives the greatest slope that is left."""
    spacing, is_open = ground.cells.spacing(), [share > 0 for share in openings(ground.cells, ground.volumes)]

    def steepness(field: Array) -> Array:
        return jnp.sqrt(sum(row**2 for row in corner_slopes(field, spacing, is_open).swapaxes(0, 1)) + 1e-30)

    excess = jax.grad(lambda field: jnp.sum(jnp.maximum(steepness(field) - slope, 0) ** 2))
    rate = _STABLE / (2**field.ndim * 4 * jnp.sum(spacing**-2))

    def worn(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        change = _MOMENTUM * carry[1] - rate * excess(carry[0])
        return carry[0] + change, change

    field = lax.fori_loop(0, rounds, worn, (field, 0 * field))[0]
    return field, steepness(field).max()
