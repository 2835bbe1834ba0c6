"""Fox's law to first order, with the score's arguments moved where Fox adds derivatives."""

import jax
import jax.numpy as jnp

from activejax.base.pytree import Scalar, pytree
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.laws.base import State
from activejax.laws.guided import GuidedLaw, Score
from activejax.laws.stepping import Step
from activejax.particles import Particle


def _shift(particle: Particle, s: Values) -> Values:
    return particle.D * particle.tau * particle._gamma(s) ** 1.5


@pytree
class Shifted(GuidedLaw):
    name = "shifted"
    tolerance = 0.35

    def width(self, particle: Particle, s: Values, finest: Scalar) -> Values:
        return particle._variance(s) + _shift(particle, s) + finest

    def terms(self, particle: Particle, s: Values) -> tuple[Values, Values]:
        return particle._variance(s), _shift(particle, s)

    def slope(self, particle: Particle, x: Columns, terms: tuple[Number, Number]) -> Columns:
        var, b = terms
        if not self.target._has_log_density:
            return self.target._score(x - b * self.target._score(x, var + b), var + 2 * b)
        # The potential's gradient by the chain rule: the Hessian is symmetric, so one JVP gives it.
        first, hessian_times = jax.linearize(lambda x: self.target._score(x, var + b), x)
        second = self.target._score(x - b * first, var + 2 * b)
        return second + hessian_times(b * (first - second))

    @property
    def score_calls(self) -> int:  # type: ignore[override]
        return 3 if self.target._has_log_density else 2

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        var, b = Shifted.terms(self, particle, s)
        first = self.target._score(x, var + b)
        moved = self.target._log_density(x - b * first, var + 2 * b)
        return -particle._amplitude(s) * (moved + jnp.sum(b / 2 * first**2, axis=0))


@pytree
class SlightlyShifted(Shifted):
    """The same law in one score call, for runs at a τ so small that the inner score can come from the last aim."""

    slope, score_calls = GuidedLaw.slope, GuidedLaw.score_calls

    def drift(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return Shifted(self.target).drift(particle, x, s)

    def terms(self, particle: Particle, s: Values) -> Score:
        return Score(particle._variance(s) + 2 * _shift(particle, s), _shift(particle, s))

    def probed(self, x: Columns, state: State, step: Step) -> Columns:
        return x - step.terms.lean / step.width * (state.aim - x)
