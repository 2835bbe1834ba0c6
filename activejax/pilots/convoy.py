"""Steer pilots along a route, frame by frame, within the limits of what shows the frames."""

import copy
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.compiling import program
from activejax.base.grid import along_axes
from activejax.base.hardware import CHUNK, in_memory
from activejax.base.pytree import as_arrays, float_type
from activejax.base.shapes import Number, Values
from activejax.pilots.cloud import PilotCloud
from activejax.pilots.fields import carrying_potential, gaussian_kernel, on_faces, openings
from activejax.pilots.ground import Ground
from activejax.pilots.route import Guess, Leg, inertia_of
from activejax.pilots.slopes import FAR, evened, lowered, relieved
from activejax.pilots.steering import Sight, carrying

_LEAD = 0.4  # of the inertia, by which feedback looks ahead. With none the cloud swings, and with all the frames zigzag
_PROPORTIONAL, _INTEGRAL = 0.9, 0.35  # gains, for each frame. The rule is that of `steering.py`
_FADING = 0.2  # of the integral, in a frame that moves the cloud a quarter of a cell. It belongs to where that was
_SWEPT = 1.5  # times the way that the cloud moves in a frame: the finest that is steered
_WIDTHS, _LEAST_WIDTH = (1.5, 0.4, 0.08), 0.5  # finer than for one instant: a fixed speed needs a kink to be held
# Mass that is on the wrong side of a gap stays there, and short frames must not wind up against it any faster.
_REACH_RATE, _LEAST_REACH = 200, 4  # in variances of a feature: for each time in which swimmers cross one, and at least
_MOST_CHANGE = 0.6  # of the greatest slope, that the feedback asks for at once
_GUIDE_ROUNDS = 12  # which go on from the last frame's
_EVENING_ROUNDS = {1: 1, 2: 128, 3: 16}  # with these the limit costs under 1% of the force, and in 3-D a few
_EVEN_SHARE = 0.997  # of the limit on the force, to leave room for what evening does not finish
_AMPLE = 1.5  # times the slope that should be of use: the most that feedback may come to
_LEAST_WEIGHT = 0.01  # of an empty cell beside the fullest, where too steep a frame is relieved
_STRAIN, _STIFFEST = 0.4, 0.01  # stiffness × step, for all but this share of the cloud
_STRIDE = 0.25  # of the width of the cloud's features, that swimmers move in a step
_MOST_STEPS = 512  # in a frame
_THIN = 1e-3  # of the peak density, added to it so that the flow is cancelled a little way out too
_UNBOUNDED = 1e4  # the reach of that, squared, in variances of a feature


class Limits(NamedTuple):
    max_drift: Values = None
    blur: Values = None


class _State(NamedTuple):
    guide: Values  # the guess, within its slope
    upstream: Values  # the potential whose gradient does to the cloud what the flow does
    integral: Values
    psi: Values


class _Stage(NamedTuple):
    guess: Guess
    wanted: Values  # counts, after the last frame
    found: Values
    detail: Values
    length: Values
    reach: Values
    inertia: Values
    rounds: Values


class Convoy:
    """It begins to compile as soon as it is made."""

    def __init__(self, cloud: PilotCloud, limits: Limits, longest_step: float) -> None:
        self.cloud, self.limits, self.longest_step = cloud, as_arrays(limits), longest_step
        self.inertia = _LEAD * inertia_of(cloud.still.swimmer)
        self.cells = jax.tree.map(lambda leaf: np.asarray(leaf, float), cloud.ground.cells)
        self._restart()
        stage = self._stage(Guess(self.found, self.found, 1.0, 1.0), 1.0, 1.0, 1.0)
        self._framing = program(_next_frame, CHUNK, cloud.ground, self.limits, self.state, stage)

    def _restart(self) -> None:
        self.wanted = self.found = blank = np.zeros(self.cells.shape, float_type())
        self.state, self.last_length = _State(blank + FAR, blank, blank, blank), 0.0

    def begin(self, share: float = 1.0) -> None:
        self._restart()
        self.cloud.begin(share)

    def copied(self) -> "Convoy":
        other = copy.copy(self)
        other.cloud = self.cloud.copied()
        return other

    def _stage(self, guess: Guess, detail: float, length: float, reach: float) -> _Stage:
        guess = guess._replace(potential=np.minimum(guess.potential, FAR))
        stage = _Stage(guess, self.wanted, self.found, detail, length, reach, self.inertia, None)
        is_warm = self.last_length and len(self.cells.shape) > 1
        rounds = np.int32(_GUIDE_ROUNDS if is_warm else 2 * sum(self.cells.shape))
        return jax.tree.map(lambda leaf: np.asarray(leaf, float_type()), stage)._replace(rounds=rounds)

    def shown(self, leg: Leg, start: float, end: float) -> tuple[np.ndarray, float]:
        """The frame that the pilots get between these times, and a step that resolves it."""
        guess, length = leg.guess((start + end) / 2), end - start
        reach = np.clip(_REACH_RATE * length / leg.crossing_time(), _LEAST_REACH, Sight().reach)
        stage = self._stage(guess, leg.steered_detail(guess.masses, start), length, reach)
        self.state, frame, felt, bends = self._framing.result()(self.cloud.ground, self.limits, self.state, stage)
        self.wanted, self.last_length = self.cloud.size * leg.masses(end), length
        stiffness = np.quantile(np.asarray(bends), 1 - _STIFFEST, method="inverted_cdf", weights=guess.masses)
        step = min(self.longest_step, leg.crossing_time(guess.masses, _STRIDE), _STRAIN / (stiffness + 1e-30))
        step = max(step, length / _MOST_STEPS)
        self.found = self.cloud.show(felt, length, math.ceil(length / step - 1e-4))
        return np.asarray(frame), float(step)


@jax.jit
def _next_frame(ground: Ground, limits: Limits, state: _State, stage: _Stage) -> tuple[_State, Array, Array, Array]:
    """And that frame as it is felt, with its ghost pixels; and its stiffness in each cell."""
    cells, guess, cap = ground.cells, stage.guess, limits.max_drift
    useful, swept = guess.slope + ground.chamber.fastest_flow(), guess.speed * stage.length
    slope = useful if cap is None else jnp.minimum(useful, cap)
    begun = jnp.where(guess.potential < FAR, guess.potential, state.guide)
    guide = lowered(ground, guess.potential, begun, slope, stage.rounds)
    upstream = _upstream(ground, guess.masses, state.upstream, stage.detail)

    present = jnp.maximum(stage.wanted, stage.found) + 1e-6
    sight = Sight(_WIDTHS, _LEAST_WIDTH, _iterations(ground), stage.reach)
    psi = carrying(cells, stage.wanted, stage.found, present, stage.detail, sight, ground.volumes, _SWEPT * swept)
    psi = in_memory(psi)
    heading = (psi + stage.inertia / stage.length * (psi - state.psi)) / stage.length  # heavy pilots answer late
    heading *= jnp.minimum(1, _MOST_CHANGE * slope * lax.rsqrt(_mean_square_slope(ground, heading, present) + 1e-30))
    kept = 1 - _FADING * jnp.minimum(4 * swept / cells.spacing().max(), 1)
    integral = kept * state.integral - _INTEGRAL * heading
    # A part of the chamber that the cloud never enters is level.
    frame = in_memory(jnp.where(guide < FAR / 2, guide, 0) + upstream + integral - _PROPORTIONAL * heading)
    weights = present + _LEAST_WEIGHT * present.max() * _room(ground)
    steepest, scale = _AMPLE * useful if cap is None else jnp.minimum(cap, _AMPLE * useful), jnp.ones_like(slope)
    within = in_memory(relieved(ground, frame, steepest, weights, sight.iterations))
    if cap is not None:
        within = lowered(ground, within, within, cap)
        within, steepest = evened(ground, within, _EVEN_SHARE * cap, _EVENING_ROUNDS[frame.ndim])
        scale = jnp.minimum(cap / steepest, 1)
    integral += within - frame  # so that nothing winds up against the limit
    frame = scale * within
    frame = in_memory(ground.filled(in_memory(frame - jnp.sum(guess.masses * frame))))
    felt = frame if limits.blur is None else along_axes(gaussian_kernel(cells, limits.blur), frame)
    return _State(guide, upstream, integral, psi), frame, cells.padded(felt[None]), _bends(ground, felt)


def _room(ground: Ground) -> Values:
    """With 1 in a solid cell, which is joined to no other."""
    return 1 if ground.volumes is None else jnp.where(ground.volumes > 0, ground.volumes, 1)


def _iterations(ground: Ground) -> int:
    """Of conjugate gradients, each of which reaches one cell farther. In 1-D they cost nothing."""
    return max(ground.cells.shape) * (2 if ground.chamber.dim == 1 else 1) // ground.chamber.dim


def _mean_square_slope(ground: Ground, field: Array, counts: Array) -> Number:
    faces = zip(on_faces(ground.cells, counts / counts.sum(), ground.volumes), ground.cells.spacing(), strict=True)
    squares = (face * ((jnp.roll(field, -1, axis) - field) / step) ** 2 for axis, (face, step) in enumerate(faces))
    return jnp.sum(sum(squares))


def _upstream(ground: Ground, masses: Array, last: Array, detail: Number) -> Array:
    cells, chamber = ground.cells, ground.chamber
    if chamber.velocities is None:
        return last
    spacing, centres = cells.spacing(), np.indices(cells.shape).reshape(chamber.dim, -1) + 0.5
    masses += _THIN * masses.max() * _room(ground)
    source = 0 * masses
    for axis, face in enumerate(on_faces(cells, masses, ground.volumes)):
        middles = (centres + np.eye(chamber.dim)[:, axis, None] / 2).astype(spacing.dtype)
        flow = chamber.flow_at(cells.low[:, None] + spacing[:, None] * middles)[axis]
        flux = face * flow.reshape(cells.shape) / spacing[axis]
        source += jnp.roll(flux, 1, axis) - flux
    return carrying_potential(cells, source, masses, _UNBOUNDED * detail, ground.volumes, last, _iterations(ground))


def _bends(ground: Ground, frame: Array) -> Array:
    bends, faces = 0 * frame, zip(openings(ground.cells, ground.volumes), ground.cells.spacing(), strict=True)
    for axis, (share, step) in enumerate(faces):
        rises, is_open = jnp.roll(frame, -1, axis) - frame, jnp.broadcast_to(share > 0, frame.shape)
        bend = jnp.where(is_open & jnp.roll(is_open, 1, axis), rises - jnp.roll(rises, 1, axis), 0)
        bends = jnp.maximum(bends, bend / step**2)
    return bends
