"""A law, a plan and a solver joined into one step. `sample` and a user's own loop both take it."""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base.hardware import in_memory
from activejax.base.pytree import Tree, pytree, replace
from activejax.base.shapes import Columns, Ids, Number
from activejax.densities.learned import Learned
from activejax.engine.gradient_grids import GradientGrids
from activejax.engine.step_table import Step, row_of
from activejax.laws.base import Law
from activejax.laws.chamber import Chamber
from activejax.laws.space import Space
from activejax.particles import Pairs, Particle
from activejax.particles.integrals import safe_ratio
from activejax.particles.noise import Noise
from activejax.planners.base import Plan
from activejax.planners.starts import GaussianStart, LowRankStart
from activejax.solvers.base import Drift

_WALL_STREAM = 102  # apart from any that the propulsion draws from
_UNTOUCHED = 1e-3  # of a move. A smaller push is rounding


class Particles(NamedTuple):
    """Particles are on the last axis of each leaf."""

    x: Columns
    memory: Tree  # the solver's
    propulsion: Tree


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
        return Particles(x, self.plan.solver.memory(x, jnp.zeros_like(x), first.rates[-1], first.weights), state)

    def advanced(self, cloud: Particles, index: Array, step: Step, noise: Noise) -> tuple[Particles, Columns, Columns]:
        """The particles after this row of the table, the drift that they felt, and how far walls pushed them."""
        propulsion, noise = self.law.propulsion(), noise.at_step(index + self.plan.skipped)
        state, increment = propulsion.step(self.swimmer, cloud.propulsion, cloud.x, step.interval, noise)
        drifts = self.drifts(index, step, state)
        x, memory, gradient = self.plan.solver.step(cloud.x, cloud.memory, increment, drifts, step.weights)
        state = propulsion.steered(self.swimmer, state, gradient, step.interval)
        after = self._stopped(cloud.x, Particles(x, memory, state), step, noise)
        return after, step.rates[-1] * gradient, after.x - x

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
        return Particles(x, replace(free.memory, momentum=free.memory.momentum - into[None] * push), free.propulsion)

    def drifts(self, index: Array, step: Step, state: Tree) -> list[Drift]:
        """At each of the solver's times, for a row that is `precomputed` and this state of the propulsion."""

        @jax.jit  # which keeps its constants inside the branch that needs them
        def off_grid(dynamics: Dynamics, index: Array, x: Columns) -> Columns:
            coefficients = dynamics.law.precompute(row_of(dynamics.table.coefficients[0], index))
            return dynamics.law.gradient(dynamics.particle, x, coefficients)

        def gradient(coefficients: Tree, x: Columns, forecast: Columns) -> Columns:
            if self.chamber is not None:
                x = self.chamber.wrapped(self.chamber.kept_clear(x))
            x, exact = self.law.evaluation_point(x, coefficients, forecast), functools.partial(off_grid, self, index)
            if self.grids is None:
                found = in_memory(self.law.gradient(self.particle, x, coefficients))
            else:
                found = in_memory(self.grids.gradient(index, exact, x))
            return found if self.correction is None else in_memory(found + self.correction.gradient(0, exact, x))

        chamber = self.space().chamber
        is_alone = self.interaction is None and (chamber is None or chamber.velocities is None)
        others = None if is_alone else self.other_drift, self.law.propulsion().inertia(self.swimmer, state)
        times = zip(step.rates, step.coefficients, strict=True)
        return [Drift(rate, functools.partial(gradient, coefficients), *others) for rate, coefficients in times]

    def other_drift(self, x: Columns) -> Columns:
        """Of pair forces and the flow."""
        space = self.space()
        drift = 0 * x if self.interaction is None else self.interaction.drift(x, space.periodic_axes)
        return drift if space.chamber is None or space.chamber.velocities is None else drift + space.chamber.flow_at(x)

    def precomputed(self, step: Step) -> Step:
        return replace(step, coefficients=tuple(map(self.law.precompute, step.coefficients)))

    def observed(self, cloud: Particles, s: Number) -> tuple[Columns, Columns]:
        """Positions and self-propulsion velocities, in the space where particles move."""
        propulsion = self.law.propulsion()
        position = propulsion.position(self.swimmer, cloud.propulsion, cloud.x, s)
        return position, propulsion.velocity(self.swimmer, cloud.propulsion)
