"""A law, a plan and a solver joined into one step. `sample` and a user's own loop both take it."""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from activejax.base.hardware import in_memory
from activejax.base.pytree import Tree, pytree, replace
from activejax.base.shapes import Columns, Ids, Number
from activejax.densities.learned import Learned
from activejax.engine.gradient_grids import GradientGrids
from activejax.engine.step_table import Step, row_of
from activejax.laws.base import Law
from activejax.particles import Pairs, Particle
from activejax.particles.noise import Noise
from activejax.planners.base import Plan
from activejax.planners.starts import GaussianStart, LowRankStart
from activejax.solvers.base import Drift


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

    @property
    def steps(self) -> int:
        return len(self.plan.time_left) - 1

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
        state = propulsion.init(self.swimmer, x, T, noise.stream(1))
        x = propulsion.integrated(self.swimmer, state, x, T) if start.is_given else x
        first = row_of(self.table, 0)
        return Particles(x, self.plan.solver.memory(x, jnp.zeros_like(x), first.rates[-1], first.weights), state)

    def advanced(self, cloud: Particles, index: Array, step: Step, noise: Noise) -> tuple[Particles, Columns]:
        """The particles after this row of the table, and the drift that they felt."""
        propulsion, noise = self.law.propulsion(), noise.at_step(index + self.plan.skipped)
        state, increment = propulsion.step(self.swimmer, cloud.propulsion, cloud.x, step.interval, noise)
        drifts = self.drifts(index, step, state)
        x, memory, gradient = self.plan.solver.step(cloud.x, cloud.memory, increment, drifts, step.weights)
        state = propulsion.steered(self.swimmer, state, gradient, step.interval)
        return Particles(self.law.space().confined(x), memory, state), step.rates[-1] * gradient

    def drifts(self, index: Array, step: Step, state: Tree) -> list[Drift]:
        """At each of the solver's times, for a row that is `precomputed` and this state of the propulsion."""

        @jax.jit  # which keeps its constants inside the branch that needs them
        def off_grid(dynamics: Dynamics, index: Array, x: Columns) -> Columns:
            coefficients = dynamics.law.precompute(row_of(dynamics.table.coefficients[0], index))
            return dynamics.law.gradient(dynamics.particle, x, coefficients)

        def gradient(coefficients: Tree, x: Columns, forecast: Columns) -> Columns:
            x, exact = self.law.evaluation_point(x, coefficients, forecast), functools.partial(off_grid, self, index)
            if self.grids is None:
                found = in_memory(self.law.gradient(self.particle, x, coefficients))
            else:
                found = in_memory(self.grids.gradient(index, exact, x))
            return found if self.correction is None else in_memory(found + self.correction.gradient(0, exact, x))

        pair_drift = None if self.interaction is None else self.pair_drift
        others = pair_drift, self.law.propulsion().inertia(self.swimmer, state)
        times = zip(step.rates, step.coefficients, strict=True)
        return [Drift(rate, functools.partial(gradient, coefficients), *others) for rate, coefficients in times]

    def pair_drift(self, x: Columns) -> Columns:
        assert self.interaction is not None
        return self.interaction.drift(x, self.law.space().periodic_axes)

    def precomputed(self, step: Step) -> Step:
        return replace(step, coefficients=tuple(map(self.law.precompute, step.coefficients)))

    def observed(self, cloud: Particles, s: Number) -> tuple[Columns, Columns]:
        """Positions and self-propulsion velocities, in the space where particles move."""
        propulsion = self.law.propulsion()
        position = propulsion.position(self.swimmer, cloud.propulsion, cloud.x, s)
        return position, propulsion.velocity(self.swimmer, cloud.propulsion)
