"""Fox's law to first order, with the score's arguments moved where Fox adds derivatives."""

import jax
import jax.numpy as jnp
from jax import Array

from activejax.base.pytree import Scalar, pytree
from activejax.base.shapes import Columns, Number, PerParticle, Times
from activejax.laws.guided import GuidedLaw
from activejax.particles import Particle


def _shift(particle: Particle, s: Array) -> Array:
    return particle.D * particle.tau * particle._gamma(s) ** 1.5


@pytree
class Shifted(GuidedLaw):
    name = "shifted"
    tolerance = 0.35

    def force(self, particle: Particle, x: Columns, s: Number) -> Columns:
        b, var = _shift(particle, s), particle.variance(s)
        if not self.target._has_log_density:
            first = self.target._score(x, var + b)
            return particle._amplitude(s) * self.target._score(x - b * first, var + 2 * b)
        # The potential's gradient by the chain rule: the Hessian is symmetric, so one JVP gives it.
        first, hessian_times = jax.linearize(lambda x: self.target._score(x, var + b), x)
        second = self.target._score(x - b * first, var + 2 * b)
        return particle._amplitude(s) * (second + hessian_times(b * (first - second)))

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        b, var = _shift(particle, s), particle.variance(s)
        first = self.target._score(x, var + b)
        moved = self.target._log_density(x - b * first, var + 2 * b)
        return -particle._amplitude(s) * (moved + jnp.sum(b / 2 * first**2, axis=0))

    def stiffness(self, particle: Particle, s: Times, finest: Scalar) -> Times:
        return super().stiffness(particle, s, finest + _shift(particle, s))
