"""Hold the shape that a law in open space has made for one instant."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.compiling import program
from activejax.base.hardware import CHUNK
from activejax.base.progress import progress_bar
from activejax.base.pytree import pytree, replace
from activejax.base.shapes import Columns, Number, PerParticle
from activejax.base.threads import on_all_cores
from activejax.base.time_grids import subdivided
from activejax.densities.target import Target, check_target, concrete_extent
from activejax.engine.dynamics import Dynamics, Particles
from activejax.engine.planning import Setup, planned
from activejax.engine.scan import scanned
from activejax.laws.base import ForceLaw, Law
from activejax.laws.frames import Landscape
from activejax.laws.space import Space
from activejax.particles import Particle
from activejax.particles.equivalents import time_to_spread
from activejax.particles.noise import Noise
from activejax.pilots import journey
from activejax.pilots.ends import end_on, open_space
from activejax.pilots.route import Leg, Shape
from activejax.pilots.transporting import Task, convoy_for
from activejax.planners.base import Plan, Planner, Request
from activejax.planners.frames import held_for, stepped
from activejax.planners.starts import GivenStart
from activejax.solvers.adams import ExponentialAdams
from activejax.solvers.midpoint import Midpoint
from activejax.storage.registry import stored

_SEEDS = np.array([[0xC0AC29B7, 7], [0x3F84D5B5, 8]], np.uint32)
_FINER = 4  # steps of the midpoint rule for one of the exponential rule
_ROOM = 0.25  # round the target, in variances of its finest feature


@stored("held-law")
@pytree
class Held(ForceLaw):
    """One law until no time is left, and frames after that."""

    law: ForceLaw
    holding: Landscape

    has_frames = holds_on = True
    score_calls = None

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.law.name

    @property
    def target(self) -> Target | None:  # type: ignore[override]
        return self.law.target

    @property
    def drive(self) -> Number | None:
        return getattr(self.law, "drive", None)

    def space(self) -> Space:
        return self.law.space()

    def force(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return lax.cond(s >= 0, lambda: self.law.force(particle, x, s), lambda: self.holding.force(particle, x, s))

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        return lax.cond(
            s >= 0, lambda: self.law.potential(particle, x, s), lambda: self.holding.potential(particle, x, s)
        )


@pytree
class _HeldPlanner(Planner):
    own: Plan
    holding: journey.Journey

    has_own_duration = can_hold = True

    def plan(self, law: Law, particle: Particle, request: Request) -> Plan:
        times = np.asarray(self.own.time_left, float)
        hold = held_for(request, times[0])
        parts = _FINER if isinstance(self.own.solver, ExponentialAdams) else 1
        borders = np.concatenate([subdivided(times, parts)[:-1], self.holding.borders])
        longest = np.append(-np.diff(borders[: parts * (len(times) - 1) + 1]), self.holding.steps)
        longest = longest if request.steps is None else (times[0] + hold) / request.steps
        return replace(self.own, time_left=stepped(borders, longest, hold, 0.0), solver=Midpoint())


def held(setup: Setup) -> Setup:
    """Pilots go through the law's own run, and are then kept where they have come to."""
    target, particle = check_target(setup.law.target), setup.particle
    arriving, feature = planned(setup, particle, Request()), float(concrete_extent(target).feature)
    with progress_bar("Planning the hold", journey.SETTLING + journey.AVERAGED, False) as advance:
        chamber = open_space([target], particle, float(time_to_spread(particle, _ROOM * feature)), _SEEDS[0])
        end = end_on(target, chamber, _SEEDS[0])
        ground, convoy = convoy_for(Task(chamber, particle, GivenStart(end.points[:1]), end.points, [end]), _SEEDS[1])
        cloud = convoy.cloud
        compiled = program(_arrived, CHUNK, arriving, ~cloud.seed, cloud.ids[0]).result()
        cloud.chunks = on_all_cores(lambda ids: compiled(arriving, ~cloud.seed, ids), cloud.ids)
        leg = Leg.staying(
            ground,
            particle,
            Shape(ground.masses(end.points), end.feature, end.has_edges),
            float(arriving.plan.duration()),
        )
        found = journey.journey_of(convoy, [leg], advance)
    law = Held(arriving.law, found.law(chamber, None, setup.law.name))  # type: ignore[arg-type]
    return Setup(law, _HeldPlanner(setup.planner.plan(setup.law, particle, Request()), found), particle)


@jax.jit
def _arrived(dynamics: Dynamics, seed: Array, ids: Array) -> Particles:
    noise = Noise(seed, ids)
    last = scanned(dynamics, dynamics.placed(noise, noise), noise, {}).particles
    return last if dynamics.swimmer.is_heavy() else replace(last, memory=jnp.zeros_like(last.x))
