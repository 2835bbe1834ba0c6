"""What drift the pilots need at one moment, for the cloud to stay on its path.

Three estimates are blended. Each is `along`·S − `velocity`, less the flow that unequal white noise makes.

    a step that is short beside τ:     (r + D_t) S − V − pair drift
    a long one, where V is noise:      (r + D_t + c) S − pair drift,        with c the diffusivity in a trap
    a short one beside the inertia:    guess + (r S − U)/β

U is the velocity that the guess would give, and β the share of a drift that it takes up in a step.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp

from activejax.base.pytree import Tree
from activejax.base.shapes import Columns, Number, Values
from activejax.engine.dynamics import Dynamics
from activejax.engine.step_table import Step
from activejax.laws.projected import Projected
from activejax.particles import Particle
from activejax.solvers.base import Drift
from activejax.solvers.inertial import momentum_after, responses

_TRUSTED_STEP = 2.0  # in units of τ: a step over which the velocities at its end are believed by half
_INERTIAL_STEP = 10.0  # in units of the inertia: a step over which that counts by half
_USUAL_STEP = 0.15  # over the time in which the narrowest feature relaxes


class Need(NamedTuple):
    velocity_weight: Number  # the weight of the estimates that look at velocities
    along: Number
    velocity: Columns
    excess: Values  # (1, n) each pilot's white diffusivity less the mean, or None if all have the same


class Moment(NamedTuple):
    """The pilots at the end of a step, where the solver asks for the gradient."""

    dynamics: Dynamics
    x: Columns
    state: Tree  # of the propulsion
    memory: Tree  # the solver's, from before the step
    pushed: Values  # the pair drift, or 0
    drift: Drift  # of the law as it stands
    step: Step
    h: Number  # the length of the steps around it

    def need(self, guess: Callable[[], Columns]) -> Need:
        """The guess is of the drift. It is asked for only with inertia."""
        dynamics, rate, swimmer = self.dynamics, self.drift.rate, self.dynamics.swimmer
        path_rate = cast(Projected, dynamics.law).path_rate(dynamics.particle, self.step.interval.s1)
        own = dynamics.law.propulsion().velocity(swimmer, self.state)
        velocity_weight = 1 / (1 + (self.h / (_TRUSTED_STEP * swimmer.memory_time())) ** 2)
        stiffness = rate / self.step.coefficients[0].narrowest
        thermal = self._of_each(lambda kind: kind.D_thermal)
        if (inertia := self.drift.inertia) is None:
            along, velocity, white = path_rate, own + self.pushed, thermal
        else:
            weight = 1 / (1 + (self.h / (_INERTIAL_STEP * jnp.mean(inertia))) ** 2)
            gain, guessed = weight / jnp.mean(responses(self.h, inertia)[0]), guess()
            h, is_heavy = (
                self.step.interval.s0 - self.step.interval.s1,
                self._of_each(lambda kind: 1.0 * kind.is_heavy()),
            )
            momentum = self.state.momentum + momentum_after(self.memory, guessed + self.pushed, h, inertia)
            moving = jnp.where(is_heavy > 0, momentum / inertia, own + guessed + self.pushed)
            unseen = (1 - is_heavy) * thermal  # in the velocity
            along = gain * (path_rate - swimmer.D_thermal + jnp.mean(unseen)) + (1 - weight) * path_rate
            velocity = gain * moving - weight * guessed + (1 - weight) * (own + self.pushed)
            white = gain * unseen + (1 - weight) * thermal
        excess = None
        if self.state.kinds is not None:
            settled = self._of_each(lambda kind: kind.velocity_correlation().diffusivity(stiffness))
            white = velocity_weight * white + (1 - velocity_weight) * (thermal + settled)
            excess = white - white.mean()
        return Need(
            velocity_weight,
            velocity_weight * along + (1 - velocity_weight) * rate,
            velocity_weight * velocity + (1 - velocity_weight) * self.pushed,
            excess,
        )

    def _of_each(self, fn: Callable[[Particle], Values]) -> Values:
        return self.dynamics.swimmer.for_each(self.state.kinds, lambda kind, _: jnp.asarray(fn(kind), self.x.dtype))

    def feedback_time(self) -> Number:
        """In which the pull back to the path acts. Steps that were cut finer for pair forces do not shorten it."""
        if self.dynamics.interaction is None:
            return self.h
        return jnp.maximum(self.h, _USUAL_STEP * self.step.coefficients[0].narrowest / self.drift.rate)
