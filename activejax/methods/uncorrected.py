"""Λ = A S: the force that would be right for white noise."""

from jax import Array

from activejax._pytree import pytree
from activejax.methods.base import ForceLaw
from activejax.particles import Particle
from activejax.targets.base import Target


@pytree
class Uncorrected(ForceLaw):
    name = "uncorrected"

    def _force(self, target: Target, particle: Particle, x: Array, s: Array) -> Array:
        return particle._amplitude(s) * target._score(x, particle.variance(s))

    def _potential(self, target: Target, particle: Particle, x: Array, s: Array) -> Array:
        return -particle._amplitude(s) * target._log_density(x, particle.variance(s))
