"""Steer pilots along a route, frame by frame, within the limits of what shows the frames."""

import copy
import math
import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base.compiling import program
from activejax.base.grid import along_axes
from activejax.base.hardware import CHUNK, in_memory
from activejax.base.pytree import as_arrays, float_type
from activejax.base.shapes import Number, Values
from activejax.particles.equivalents import averaged
from activejax.pilots.cloud import PilotCloud
from activejax.pilots.fields import carrying_potential, gaussian_kernel, on_faces
from activejax.pilots.ground import Ground
from activejax.pilots.route import Guess, Leg
from activejax.pilots.slopes import FAR, evened, lowered
from activejax.pilots.steering import carrying

_PROPORTIONAL, _INTEGRAL = float(os.environ.get("P", 0.9)), float(os.environ.get("I", 0.35))
_LEAK, _LS, _SW = 0.2, 4, 0.6
_ROUNDS = 12  # of each search for a potential within a slope. It goes on from the last frame's
_STRAIN = 0.5  # stiffness × step, for all but the stiffest hundredth of the cloud
_MOST_STEPS = 512  # in a frame
_THIN = 1e-3  # of the peak density, added to it so that the flow is cancelled a little way out too


class Limits(NamedTuple):
    max_drift: float | None = None
    blur: float | None = None


class _State(NamedTuple):
    guide: Array  # the guess, within its slope
    upstream: Array  # the potential whose gradient does to the cloud what the flow does
    integral: Array
    psi: Array


class _Stage(NamedTuple):
    guess: Guess
    wanted: Values  # counts, after the last frame
    found: Values
    detail: Values
    length: Values
    gains: Values  # proportional and integral, and the inertia over the length
    rounds: Values


class Convoy:
    """It begins to compile as soon as it is made."""

    def __init__(self, cloud: PilotCloud, limits: Limits, longest_step: float) -> None:
        self.cloud, self.limits, self.longest_step = cloud, as_arrays(limits), longest_step
        self.inertia = float(averaged(cloud.still.swimmer, lambda kind: kind.velocity_correlation().inertia))
        self.blank = np.zeros(cloud.ground.cells.shape, float_type())
        self.cells = jax.tree.map(lambda leaf: np.asarray(leaf, float), cloud.ground.cells)
        self._restart()
        stage = self._stage(Guess(self.blank, self.blank, 1.0, 1.0), 1.0, 1.0, 1.0)
        self._framing = program(_next_frame, CHUNK, cloud.ground, self.limits, self.state, stage)

    def _restart(self) -> None:
        self.state = _State(self.blank + FAR, self.blank, self.blank, self.blank)
        self.wanted = self.found = self.blank
        self.rounds = 2 * sum(self.blank.shape)

    def begin(self, share: float = 1.0) -> None:
        self._restart()
        self.cloud.begin(share)

    def copied(self) -> "Convoy":
        other = copy.copy(self)
        other.cloud = self.cloud.copied()
        return other

    def _stage(self, guess: Guess, detail: float, length: float, gain: float) -> _Stage:
        gains = np.array(
            [
                gain * _PROPORTIONAL,
                gain * _INTEGRAL,
                self.inertia / length,
                1 - _LEAK * min(guess.speed * length / float(self.cloud.ground.cells.spacing().max()) * _LS, 1),
            ]
        )
        guess = guess._replace(speed=_SW * guess.speed, potential=np.minimum(guess.potential, FAR))
        stage = _Stage(guess, self.wanted, self.found, detail, length, gains, None)
        return jax.tree.map(lambda leaf: np.asarray(leaf, float_type()), stage)._replace(rounds=np.int32(self.rounds))

    def shown(self, leg: Leg, start: float, end: float, gain: float = 1.0) -> tuple[np.ndarray, float]:
        """The frame that the pilots get between these times, and a step that resolves it."""
        guess, length = leg.guess((start + end) / 2), end - start
        stage = self._stage(guess, leg.steered_detail(guess.masses, start), length, gain)
        self.state, frame, felt, bends = self._framing.result()(self.cloud.ground, self.limits, self.state, stage)
        order = np.argsort(bends := np.asarray(bends).ravel())
        stiffness = bends[order[np.searchsorted(np.cumsum(guess.masses.ravel()[order]), 0.99)]]
        step = max(min(self.longest_step, _STRAIN / (stiffness + 1e-30)), length / _MOST_STEPS)
        self.found = self.cloud.show(felt, length, math.ceil(length / step - 1e-4))
        self.wanted, self.rounds = self.cloud.size * leg.masses(end), _ROUNDS
        return np.asarray(frame), float(step)


@jax.jit
def _next_frame(ground: Ground, limits: Limits, state: _State, stage: _Stage) -> tuple[_State, Array, Array, Array]:
    """And that frame as it is felt, with its ghost pixels; and its stiffness in each cell."""
    cells, guess, (proportional, integral, lead, kept) = ground.cells, stage.guess, stage.gains
    slope = guess.slope + ground.chamber.fastest_flow()
    slope = slope if limits.max_drift is None else jnp.minimum(slope, limits.max_drift)
    guide = lowered(
        ground, guess.potential, jnp.where(guess.potential < FAR, guess.potential, state.guide), slope, stage.rounds
    )
    # A part of the chamber that the cloud never enters is level.
    frame = jnp.where(guide < FAR / 2, guide, 0)
    upstream = _upstream(ground, guess.masses, state.upstream, stage.detail)

    psi = in_memory(
        carrying(
            cells, stage.wanted + 1e-6, stage.found + 1e-6, stage.detail, ground.volumes, guess.speed * stage.length
        )
    )
    heading = (psi + lead * (psi - state.psi)) / stage.length  # heavy pilots answer late
    summed = kept * state.integral - integral * heading
    frame = in_memory(frame)
    frame += upstream + summed - proportional * heading
    if limits.max_drift is not None:
        within, steepest = evened(
            ground, lowered(ground, frame, frame, limits.max_drift, _ROUNDS), 0.99 * limits.max_drift, _ROUNDS
        )
        summed += within - frame  # so that nothing winds up against the limit
        frame = within * jnp.minimum(limits.max_drift / steepest, 1)
    frame = in_memory(ground.filled(in_memory(frame - jnp.sum(guess.masses * frame))))
    felt = frame if limits.blur is None else along_axes(gaussian_kernel(cells, limits.blur), frame)
    return _State(guide, upstream, summed, psi), frame, cells.padded(felt[None]), _bends(ground, felt)


def _upstream(ground: Ground, masses: Array, last: Array, detail: Number) -> Array:
    cells, chamber = ground.cells, ground.chamber
    if chamber.velocities is None:
        return last
    spacing, places = cells.spacing(), np.indices(cells.shape).reshape(chamber.dim, -1) + 0.5
    masses += _THIN * masses.max() * (1 if ground.volumes is None else jnp.where(ground.volumes > 0, ground.volumes, 1))
    source = 0 * masses
    for axis, face in enumerate(on_faces(cells, masses, ground.volumes)):
        middles = cells.low[:, None] + spacing[:, None] * (places + np.eye(chamber.dim)[:, axis, None] / 2).astype(
            spacing.dtype
        )
        flux = face * chamber.flow_at(middles)[axis].reshape(cells.shape) / spacing[axis]
        source += jnp.roll(flux, 1, axis) - flux
    return carrying_potential(cells, source, masses, 1e4 * detail, ground.volumes, last)


def _bends(ground: Ground, frame: Array) -> Array:
    from activejax.pilots.fields import openings

    bends = 0 * frame
    for axis, (share, step) in enumerate(
        zip(openings(ground.cells, ground.volumes), ground.cells.spacing(), strict=True)
    ):
        rises, is_open = jnp.roll(frame, -1, axis) - frame, jnp.broadcast_to(share > 0, frame.shape)
        bend = jnp.where(is_open & jnp.roll(is_open, 1, axis), rises - jnp.roll(rises, 1, axis), 0)
        bends = jnp.maximum(bends, bend / step**2)
    return bends
