"""The paper's unified coloured noise law.

By the heat equation it is Fox's law with α(1 + γ) in place of α, plus (1 − γ) S.
"""

from jax import Array

from activejax._pytree import is_traced, pytree
from activejax.methods.fox import Fox, correction_potential, score_and_correction
from activejax.particles import Particle
from activejax.targets.base import Target


@pytree
class UCN(Fox):
    name = "ucn"

    def _force(self, target: Target, particle: Particle, x: Array, s: Array) -> Array:
        amplitude = 1 + particle._gamma(s)
        alpha = particle.D * particle.tau * amplitude
        score, correction = score_and_correction(target, x, particle.variance(s), alpha)
        return 2 * score + amplitude * correction

    def _potential(self, target: Target, particle: Particle, x: Array, s: Array) -> Array:
        amplitude, var = 1 + particle._gamma(s), particle.variance(s)
        correction = correction_potential(target, x, var, particle.D * particle.tau * amplitude)
        return -2 * target._log_density(x, var) - amplitude * correction

    def _check(self, target: Target, particle: Particle) -> None:
        if not is_traced(particle.D_thermal) and particle.D_thermal > 0:
            raise ValueError("The ucn law is derived without thermal noise. Set D_thermal = 0, or use shifted.")
        super()._check(target, particle)
