"""A law, a plan and a solver joined into one step. `sample` and a user's own loop both take it."""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.hardware import in_memory
from activejax.base.pytree import Tree, pytree, replace
from activejax.base.shapes import Columns, Ids, Number, Values
from activejax.densities.learned import Learned
from activejax.engine.gradient_grids import GradientGrids
from activejax.engine.step_table import Step, row_of
from activejax.laws.base import Law
from activejax.laws.chamber import Chamber
from activejax.laws.space import Space
from activejax.particles import Pairs, Particle
from activejax.particles.integrals import safe_ratio
from activejax.particles.noise import Noise
from activejax.particles.pairs import Pushed
from activejax.planners.base import Plan
from activejax.planners.starts import GaussianStart, LowRankStart
from activejax.solvers.base import Drift

_WALL_STREAM = 102  # apart from any that the propulsion draws from
_MANY_STEPS = 1024  # from which a step may move a particle by less than its position can show
_UNTOUCHED = 1e-3  # of a move. A smaller push is rounding


class Particles(NamedTuple):
    """Particles are on the last axis of each leaf."""

    x: Columns
    memory: Tree  # the solver's
    propulsion: Tree
    pushed: Pushed | None = None
    rounding: Columns | None = None  # of the moves so far, what x has no digits for


class Felt(NamedTuple):
    """What moved particles in one step."""

    drift: Columns  # the law's, at the last of the solver's times
    increment: Columns  # the swimming and the noise
    stopped: Values  # what walls and obstacles added to the move


@pytree
class Dynamics:
    """All that defines a run, apart from its key and its particles."""

    law: Law
    particle: Particle  # that the law is worked out for
    swimmer: Particle  # that it acts on, which is usually the same
    plan: Plan
    table: Step
    grids: GradientGrids | None = None  # to look a costly gradient up in
    interaction: Pairs | None = None
    correction: GradientGrids | None = None  # that pilots feel besides, in units of the law's rate
    chamber: Chamber | None = None  # in place of the law's own, if it has one

    @property
    def steps(self) -> int:
        return len(self.plan.time_left) - 1

    def space(self) -> Space:
        return self.law.space().within(self.chamber)

    def for_particles(self, ids: Ids) -> "Dynamics":
        """As the particles with these numbers see it."""
        model = self._conditional_model()
        return self if model is None else replace(self, law=replace(self.law, target=model.for_particles(ids)))

    def _conditional_model(self) -> Learned | None:
        """The target, if each particle has a condition of its own."""
        return cast(Learned, self.law.target) if getattr(self.law.target, "differs_by_particle", False) else None

    def placed(self, start_noise: Noise, noise: Noise) -> Particles:
        """The particles before row 0, which fills the solver's memory."""
        start, propulsion, T = self.plan.start, self.law.propulsion(), self.plan.time_left[0]
        x = start.place(start_noise.stream(0))
        if start.is_given:
            x = self.law.space().from_user(x)
        elif isinstance(start, GaussianStart | LowRankStart) and (model := self._conditional_model()) is not None:
            x += model.start_offsets()
        if (chamber := self.space().chamber) is not None:
            x = chamber.admitted(x)
        state = propulsion.init(self.swimmer, x, T, noise.stream(1))
        x = propulsion.integrated(self.swimmer, state, x, T) if start.is_given else x
        first = row_of(self.table, 0)
        memory = self.plan.solver.memory(x, jnp.zeros_like(x), first.rates[-1], first.weights)
        pushed = None if self.interaction is None else self.interaction.at_rest(x)
        keeps_rounding = self.plan.solver.adds_move and (self.plan.core is not None or self.steps >= _MANY_STEPS)
        return Particles(x, memory, state, pushed, jnp.zeros_like(x) if keeps_rounding else None)

    def advanced(self, cloud: Particles, index: Array, step: Step, noise: Noise) -> tuple[Particles, Felt]:
        """The particles after this row of the table."""
        propulsion, noise = self.law.propulsion(), noise.at_step(index + self.plan.skipped)
        state, increment = propulsion.step(self.swimmer, cloud.propulsion, cloud.x, step.interval, noise)
        # The solver may sum the move alone, so that what adding it to x rounds off is kept (Kahan 1965).
        origin, first = (None, cloud.x) if cloud.rounding is None else (cloud.x, cloud.rounding)
        drifts = self.drifts(index, step, cloud._replace(propulsion=state), origin)
        x, memory, gradient, pushed = self.plan.solver.step(first, cloud.memory, increment, drifts, step.weights)
        rounding = None
        if origin is not None:
            move = in_memory(x)
            x = in_memory(origin + move)
            rounding = lax.stop_gradient(move - (x - origin))
        state = propulsion.steered(self.swimmer, state, x, gradient)
        after = self._stopped(cloud.x, Particles(x, memory, state, pushed, rounding), step, noise)
        return after, Felt(step.rates[-1] * gradient, increment, after.x - x)

    def _stopped(self, before: Columns, free: Particles, step: Step, noise: Noise) -> Particles:
        """By the walls and the obstacles."""
        space, propulsion = self.space(), self.law.propulsion()
        if space.chamber is None:
            return free if space.pixels is None else replace(free, x=space.pixels.confined(free.x))
        if all(space.chamber.periodic) and space.chamber.solids is None:
            return free
        roughness = propulsion.roughness(self.swimmer, free.propulsion, step.interval.s0 - step.interval.s1)
        chance = noise.stream(_WALL_STREAM).uniform(1)
        x = space.chamber.slid(before, free.x, jnp.reshape(roughness, (1, -1)), chance)
        if not self.swimmer.is_heavy():
            return replace(free, x=x)
        # A heavy particle loses the momentum that it had into the surface.
        push, momentum = x - free.x, free.propulsion.momentum + free.memory.momentum
        push = jnp.where(abs(push) > _UNTOUCHED * abs(free.x - before) + 4 * np.finfo(x.dtype).eps * abs(x), push, 0)
        into = safe_ratio(jnp.minimum(jnp.sum(momentum * push, axis=0), 0), jnp.sum(push**2, axis=0))
        return replace(free, x=x, memory=replace(free.memory, momentum=free.memory.momentum - into[None] * push))

    def drifts(self, index: Array, step: Step, cloud: Particles, origin: Columns | None = None) -> list[Drift]:
        """At each of the solver's times, for a row that is `precomputed`. Places count from `origin`, if given."""

        @jax.jit  # which keeps its constants inside the branch that needs them
        def off_grid(dynamics: Dynamics, index: Array, x: Columns) -> Columns:
            coefficients = dynamics.law.precompute(row_of(dynamics.table.coefficients[0], index))
            return dynamics.law.gradient(dynamics.particle, x, coefficients)

        def gradient(coefficients: Tree, x: Columns, forecast: Columns) -> Columns:
            x = x if origin is None else in_memory(origin + x)
            if self.chamber is not None:
                x = self.chamber.wrapped(self.chamber.kept_clear(x))
            x, exact = self.law.evaluation_point(x, coefficients, forecast), functools.partial(off_grid, self, index)
            if self.grids is None:
                sensed = self.law.propulsion().sensed(cloud.propulsion, x)
                found = in_memory(self.law.gradient(self.particle, sensed, coefficients))
            else:
                found = in_memory(self.grids.gradient(index, exact, x))
            return found if self.correction is None else in_memory(found + self.correction.gradient(0, exact, x))

        def other_drift(x: Columns) -> tuple[Columns, Pushed | None]:
            x, pushed = x if origin is None else in_memory(origin + x), cloud.pushed
            if self.interaction is not None and pushed is not None:
                pushed = self.interaction.pushed(x, self.space().periodic_axes, pushed.listed)
            return self.other_drift(x, pushed), pushed

        chamber = self.space().chamber
        is_alone = self.interaction is None and (chamber is None or chamber.velocities is None)
        others = None if is_alone else other_drift, self.law.propulsion().inertia(self.swimmer, cloud.propulsion)
        times = zip(step.rates, step.coefficients, strict=True)
        return [Drift(rate, functools.partial(gradient, coefficients), *others) for rate, coefficients in times]

    def other_drift(self, x: Columns, pushed: Pushed | None) -> Columns:
        """Of pair forces and the flow."""
        chamber, drift = self.space().chamber, 0 * x if pushed is None else pushed.drift
        return drift if chamber is None or chamber.velocities is None else drift + chamber.flow_at(x)

    def precomputed(self, step: Step) -> Step:
        return replace(step, coefficients=tuple(map(self.law.precompute, step.coefficients)))

    def observed(self, cloud: Particles, s: Number) -> tuple[Columns, Columns]:
        """Positions and self-propulsion velocities, in the space where particles move."""
        propulsion = self.law.propulsion()
        position = propulsion.position(self.swimmer, cloud.propulsion, cloud.x, s)
        velocity = propulsion.velocity(self.swimmer, cloud.propulsion)
        return position, velocity * propulsion.gain_at(position, s) if propulsion.has_gain else velocity
