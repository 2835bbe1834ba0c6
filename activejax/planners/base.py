"""The contract of a planner: it picks the duration, the start and the time grid, and hands over plain arrays."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from activejax.base import checks
from activejax.base.pytree import Scalar, held_fixed, is_traced, pytree, replace, static
from activejax.base.shapes import Values
from activejax.base.time_grids import resampled
from activejax.laws.base import Law
from activejax.laws.chamber import Chamber, checked_chamber
from activejax.particles import Pairs, Particle
from activejax.particles.pairs import checked_interaction
from activejax.planners.starts import Start
from activejax.solvers.base import Solver
from activejax.storage.registry import stored

MAX_STEPS = 10_000_000  # more would take hours and fill the memory with the table of steps
SCHEDULES = ("auto", "plain", "paper")  # "plain" is an older name for "auto"
_SIZES_IN_AN_OCTAVE = 2  # of the count of steps, once they are cut finer
ROUNDING = 1e-6  # by which a time in float32 may overshoot a run's duration, as a share of it


class Request(NamedTuple):
    """What the user fixed. None leaves the choice to the planner."""

    steps: int | None = None
    T: Scalar | None = None
    paper: bool = False
    drive: Scalar | None = None
    has_start: bool = False  # whether the user says where particles begin, so that T is the time left from there
    interaction: Pairs | None = None
    guidance: Scalar | None = None  # if each sample has a condition of its own
    start: Start | None = None  # that place, if the steps may depend on it
    progress: bool = False
    chamber: Chamber | None = None
    may_hold: bool = False  # whether the force may be asked for at a time left below 0


def checked_request(
    steps: object = None,
    T: object = None,
    schedule: object = "auto",
    drive: object = None,
    interaction: object = None,
    chamber: object = None,
) -> Request:
    return Request(
        steps=None if steps is None else checks.count("steps", steps, most=MAX_STEPS),
        T=None if T is None else 1.0 * checks.positive("T", T),
        paper=checks.choice("schedule", schedule, SCHEDULES) == "paper",
        drive=None if drive is None else 1.0 * checks.positive("drive", drive),
        interaction=checked_interaction(interaction),
        chamber=checked_chamber(chamber),
    )


@stored("plan")
@pytree
class Plan:
    time_left: Values  # (steps + 1,), from T down to 0. Below 0, a last frame is held
    start: Start
    solver: Solver
    finest: Values = None  # the least noise variance that the grid resolves, if the law is to be softened to it
    skipped: Values = 0  # steps that were cut off its beginning. The rest keep their random numbers
    needs_trial: bool = static(default=False)  # whether only a trial can tell that the steps are short enough
    is_guess: bool = static(default=False)  # whether we chose the steps while `jit` or `vmap` hid the forces
    core: Values = None  # if the steps are watched: the range of the pairs' hard core, or infinity

    def duration(self) -> Values:
        return self.time_left[0] - self.time_left[-1].clip(max=0)


class Planner:
    has_own_duration = False  # if so, a T that comes with a start picks the end of its run
    can_hold = False  # whether a longer T holds the shape

    def plan(self, law: Law, particle: Particle, request: Request) -> Plan:
        raise NotImplementedError

    def advise(self, law: Law, particle: Particle, plan: Plan, request: Request) -> None:
        """Warn of what the plan would do badly. The law and the particle are not traced, but the plan may be."""


def last_part(plan: Plan, T: Scalar) -> Plan:
    """The plan from this time left onwards. If that is traced, the steps before it stay, with no length."""
    if is_traced((plan.time_left, T)):
        return replace(plan, time_left=jnp.minimum(plan.time_left, T))
    times = np.asarray(plan.time_left)
    if times[0] * (1 + ROUNDING) < T:
        raise ValueError(f"This method lasts {times[0]:.6g}, so particles cannot start with {T:.6g} left. Lower T.")
    kept = np.append(times.dtype.type(min(T, times[0])), times[1:][times[1:] < T])
    return replace(plan, time_left=kept, skipped=plan.skipped + len(times) - len(kept))


def no_longer_than(plan: Plan, longest: Values, most: int) -> Plan:
    """With its steps cut to this length, or to each one's own, as far as about `most` steps allow."""
    needed = -np.diff(np.asarray(held_fixed(plan.time_left))) / longest
    return replace(plan, time_left=cut(plan.time_left, needed * min(most / (needed.sum() + 1e-30), 1)))


def cut(time_left: Values, needed: np.ndarray) -> Values:
    """The grid with each step cut into at least the needed equal parts. Few counts arise, so few sizes are compiled."""
    parts = np.maximum(np.ceil(needed - ROUNDING), 1).astype(int)
    if parts.max() == 1:
        return time_left
    unit = 2 ** max(int(np.log2(parts.sum())) - _SIZES_IN_AN_OCTAVE.bit_length() + 1, 0)
    total = unit * -(-parts.sum() // unit)
    parts = np.diff(np.cumulative_sum(parts, include_initial=True) * total // parts.sum())
    places = np.repeat(np.arange(len(parts)), parts) + np.concatenate([np.arange(count) / count for count in parts])
    return resampled(time_left, np.append(places, len(parts)))
