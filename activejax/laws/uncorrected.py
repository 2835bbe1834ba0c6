"""Λ = A S: the force that would be right for white noise."""

from activejax.base.pytree import pytree
from activejax.base.shapes import Columns, Number, PerParticle
from activejax.laws.guided import GuidedLaw
from activejax.particles import Particle


@pytree
class Uncorrected(GuidedLaw):
    name = "uncorrected"

    def force(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return particle._amplitude(s) * self.target._score(x, particle.variance(s))

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        return -particle._amplitude(s) * self.target._log_density(x, particle.variance(s))
