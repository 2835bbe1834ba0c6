"""Potentials on a chamber's cells whose slope stays within a limit."""

import functools
import itertools

import jax
import jax.numpy as jnp
from jax import Array, lax

from activejax.base.hardware import in_memory
from activejax.base.shapes import Number, Values
from activejax.pilots.fields import carrying_potential, on_faces, openings
from activejax.pilots.ground import Ground

FAR = 1e15  # a potential that is no bound
_UNBOUNDED = 10  # times the chamber's side, squared: a reach that hinders nothing
_NEWTON_STEPS, _ROUNDS_AT_ONCE = 2, 4  # for a cell's level, and between two tests of convergence
_SETTLED = 0.1  # of the rise over a cell: a change in those rounds that is too small to go on for
_STABLE, _MOMENTUM = 1.6, 0.85  # of the descent, which is stable up to one more than its momentum


def lowered(ground: Ground, ceiling: Array, guess: Array, slope: Number, rounds: Values = None) -> Array:
    """Towards the highest potential under `ceiling` that is nowhere steeper, by one cell a round from `guess`.

    Where it leaves the ceiling it solves |∇U| = slope along the free cells, by Rouy and Tourin's upwind rule (1992).
    Without `rounds` it goes on until it is there. What is left unfinished would be a cliff.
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

    if rounds is not None:
        return lax.fori_loop(0, rounds, lower, guess)

    def further(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        field = lax.fori_loop(0, _ROUNDS_AT_ONCE, lower, carry[0])
        return field, jnp.abs(field - carry[0]).max(), carry[2] + _ROUNDS_AT_ONCE

    def is_due(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] > _SETTLED * slope * spacing.min()) & (carry[2] < guess.size)

    return lax.while_loop(is_due, further, (guess, jnp.full((), FAR, guess.dtype), jnp.int32(0)))[0]


def relieved(ground: Ground, field: Array, slope: Number, weights: Array, iterations: int) -> Array:
    """The potential whose gradient is nearest, by these weights, to this one's with its excess cut off.

    Unlike `lowered`, it lets two basins shift against each other, so too steep a place leaves the rest as it is.
    """
    cells, spacing, axes = ground.cells, ground.cells.spacing(), range(field.ndim)
    shares = openings(cells, ground.volumes)
    rises = [jnp.where(shares[axis] > 0, jnp.roll(field, -1, axis) - field, 0) / spacing[axis] for axis in axes]
    central = [(rise + jnp.roll(rise, 1, axis)) / 2 for axis, rise in enumerate(rises)]
    source = 0 * field
    for axis, face in enumerate(on_faces(cells, weights, ground.volumes)):
        across = sum(
            ((central[other] + jnp.roll(central[other], -1, axis)) / 2) ** 2 for other in axes if other != axis
        )
        excess = rises[axis] * jnp.maximum(1 - slope * lax.rsqrt(rises[axis] ** 2 + across + 1e-30), 0)
        flux = in_memory(face * excess / spacing[axis])
        source += flux - jnp.roll(flux, 1, axis)
    reach = _UNBOUNDED * jnp.max(cells.high - cells.low) ** 2
    return field + carrying_potential(cells, source, weights, reach, ground.volumes, None, iterations)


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
