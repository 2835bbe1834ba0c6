"""Find the narrowest part of a user's potential that particles could meet. A step may pass over it and feel nothing.

The force is looked at along short lines through pilots. A bump in it that could hold a swimmer up sets the longest
step. A slope or a jump sets none: a step cannot miss those, so the strain tells of them.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.compiling import as_numpy, jit_for
from activejax.base.pytree import as_arrays
from activejax.base.shapes import Columns, Values
from activejax.engine.dynamics import Dynamics, Particles
from activejax.engine.scan import Moment, Observer
from activejax.laws.base import Law
from activejax.particles import Particle
from activejax.particles.equivalents import aoup_of, plain_equivalent, time_to_move

_LINES, _POINTS = 16, 1024  # there are as many times as lines
_SPANS = [2**power for power in range(1, 9)]  # in points: the half-widths of the bumps that are looked for
_REACH = 3  # of a line to each side, in the distances that a free particle goes from one of the times to the next
_ZOOMS, _ZOOMED_SPAN = 2, 32  # how often the narrowest bumps are looked at again, and with how many points in a span
_FELT, _MOST_FELT = 0.5, 8  # of the speed at which free particles cover a span. A stronger force is as good as a wall
_LEVELLED = 0.7  # of the height over twice the span. A bump that has reached this is no wider than the span
_MOVES_IN_A_SPAN = 4  # so that a particle lands on a bump several times as it crosses
_CHANGE_OF_PACE, _STEPS_IN_A_RUN = 0.2, 16  # across a sharp change of the speed, steps must be short against τ


class Sightings(NamedTuple):
    """For each step, of the pilot whose drift changed most, and of one other."""

    places: Values  # (2, dim)
    directions: Values  # of that change, and of the other's move
    change: Values


class DriftChanges(Observer):
    """Records where the drift changes most. Its state is the last drift."""

    def begun(self, dynamics: Dynamics, particles: Particles) -> Columns:
        return jnp.zeros_like(particles.x)

    def seen(self, dynamics: Dynamics, state: Columns, moment: Moment) -> tuple[Columns, Sightings]:
        change, x = moment.drift - state, moment.after.x
        sizes = jnp.nan_to_num(jnp.sum(change**2, axis=0), posinf=0)
        most, other = jnp.argmax(sizes), (moment.row + dynamics.plan.skipped) % x.shape[1]
        directions = jnp.stack([change[:, most], moment.increment[:, other]])
        return moment.drift, Sightings(jnp.stack([x[:, most], x[:, other]]), directions, sizes[most])


class _Lines(NamedTuple):
    """Each leaf starts with the axes (times, lines)."""

    centres: np.ndarray
    directions: np.ndarray
    spacings: np.ndarray


def longest_steps(trial: Dynamics, times: np.ndarray, sightings: Sightings) -> np.ndarray:
    """For each step between these times left."""
    plain = as_numpy(plain_equivalent(trial.swimmer))
    borders = np.linspace(0, len(times) - 1, _LINES + 1)
    rows = [np.arange(int(first), int(np.ceil(last))) for first, last in itertools.pairwise(borders)]
    middles = np.array([times[some[len(some) // 2] : some[len(some) // 2] + 2].mean() for some in rows])
    reaches = [_REACH * plain.free_variance(times[some[0]] - times[some[-1] + 1]) ** 0.5 for some in rows]
    lines = jax.tree.map(
        lambda *parts: np.stack(parts), *(_through(sightings, *one) for one in zip(rows, reaches, strict=True))
    )
    longest = np.full(_LINES, np.inf)
    for _ in range(_ZOOMS + 1):
        along, gains = jax.device_get(jit_for(0, _profiles)(trial.law, trial.particle, *as_arrays((lines, middles))))
        steps, points, spans = _narrowest(along.astype(float), gains.astype(float), lines.spacings, plain)
        longest, best = np.minimum(longest, steps.min(axis=1)), (np.arange(_LINES), steps.argmin(axis=1))
        if np.isinf(steps).all():
            break
        # What was found at one time is looked for at all.
        centres, directions, spacings = (leaf[best] for leaf in lines)
        centres = centres + ((points[best] - _POINTS / 2) * spacings)[:, None] * directions
        zoomed = _Lines(centres, directions, spacings * spans[best] / _ZOOMED_SPAN)
        lines = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (_LINES, *leaf.shape)), zoomed)
    return longest[np.minimum(np.arange(len(times) - 1) * _LINES // (len(times) - 1), _LINES - 1)]


def _through(sightings: Sightings, rows: np.ndarray, reach: float) -> _Lines:
    kicked = np.resize(rows[np.argsort(-sightings.change[rows])], _LINES // 2)
    others = rows[np.linspace(0, len(rows) - 1, _LINES // 2).astype(int)]
    centres, directions = (
        np.nan_to_num(np.concatenate([one[kicked, 0], one[others, 1]]).astype(float)) for one in sightings[:2]
    )
    directions = directions / (np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300)
    return _Lines(centres, directions, np.full(_LINES, 2 * reach / _POINTS + 1e-30))


def _profiles(law: Law, particle: Particle, lines: _Lines, times: Array) -> tuple[Array, Array]:
    """The drift along each line, and the factor on the swimming speed."""

    def on(one: tuple[_Lines, Array]) -> tuple[Array, Array]:
        (centre, direction, spacing), s = one
        x = (
            centre[:, None]
            + direction[:, None] * (spacing * (jnp.arange(_POINTS) - _POINTS // 2).astype(s.dtype))[None]
        )
        along = jnp.sum(direction[:, None] * law.drift(particle, x, s), axis=0)
        return along, jnp.broadcast_to(law.propulsion().gain_at(x, s), (1, _POINTS))[0]

    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), lines), jnp.repeat(times, _LINES)
    return jax.tree.map(lambda leaf: leaf.reshape(_LINES, _LINES, _POINTS), lax.map(on, flat))


def _narrowest(along: np.ndarray, gains: np.ndarray, spacings: np.ndarray, plain: Particle) -> np.ndarray:
    """For each line the longest step, and the point and the span that set it."""
    along, gains = np.nan_to_num(along), abs(np.nan_to_num(gains))
    top = gains.max(axis=-1, keepdims=True) + 1e-6
    plain = aoup_of(plain.tau, plain.D * top**2, plain.D_thermal)
    found = np.stack(np.broadcast_arrays(np.inf, _POINTS / 2, _ZOOMED_SPAN + 0 * spacings))
    for span in _SPANS:
        width = span * spacings[..., None]
        speed = width / time_to_move(plain, width)
        felt = np.clip(along, -_MOST_FELT * speed, _MOST_FELT * speed)
        height, wider = _bumps(felt, span), _bumps(felt, 2 * span)
        steps = np.minimum(time_to_move(plain, width / _MOVES_IN_A_SPAN), width / (height + 1e-30))
        steps = np.where((height > _FELT * speed) & (height >= _LEVELLED * wider), steps, np.inf)
        is_sharp = abs(np.subtract(*_beside(gains, span))) > _CHANGE_OF_PACE * top
        steps = np.minimum(steps, np.where(is_sharp, np.maximum(width / speed, plain.tau / _STEPS_IN_A_RUN), np.inf))
        here = np.stack(np.broadcast_arrays(steps.min(axis=-1), steps.argmin(axis=-1), span))
        found = np.where(here[0] < found[0], here, found)
    return found


def _bumps(values: np.ndarray, span: int) -> np.ndarray:
    """By how much each value is above both of those a span away, or below both."""
    left, right = _beside(values, span)
    return np.maximum(np.maximum(values - np.maximum(left, right), np.minimum(left, right) - values), 0)


def _beside(values: np.ndarray, span: int) -> tuple[np.ndarray, np.ndarray]:
    padded = np.pad(values, [(0, 0), (0, 0), (span, span)], mode="edge")
    return padded[..., : -2 * span], padded[..., 2 * span :]
