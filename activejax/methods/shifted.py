"""Fox's law to first order, with the score's arguments moved where Fox adds derivatives."""

import jax
import jax.numpy as jnp
from jax import Array

from activejax._pytree import Scalar, pytree
from activejax.methods.base import ForceLaw
from activejax.particles import Particle
from activejax.targets.base import Target


def _shift(particle: Particle, s: Array) -> Array:
    return particle.D * particle.tau * particle._gamma(s) ** 1.5


@pytree
class Shifted(ForceLaw):
    name = "shifted"
    _tolerance = 0.35

    def _force(self, target: Target, particle: Particle, x: Array, s: Array) -> Array:
        b, var = _shift(particle, s), particle.variance(s)
        if not target._has_log_density:
            first = target._score(x, var + b)
            return particle._amplitude(s) * target._score(x - b * first, var + 2 * b)
        # The potential's gradient by the chain rule: the Hessian is symmetric, so one JVP gives it.
        first, hessian_times = jax.linearize(lambda x: target._score(x, var + b), x)
        second = target._score(x - b * first, var + 2 * b)
        return particle._amplitude(s) * (second + hessian_times(b * (first - second)))

    def _potential(self, target: Target, particle: Particle, x: Array, s: Array) -> Array:
        b, var = _shift(particle, s), particle.variance(s)
        first = target._score(x, var + b)
        moved = target._log_density(x - b * first, var + 2 * b)
        return -particle._amplitude(s) * (moved + jnp.sum(b / 2 * first**2, axis=0))

    def _stiffness(self, particle: Particle, s: Array, finest: Scalar) -> Array:
        return super()._stiffness(particle, s, finest + _shift(particle, s))
