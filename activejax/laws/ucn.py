"""The paper's unified coloured noise law.

By the heat equation it is Fox's law with α(1 + γ) in place of α, plus (1 − γ) S.
"""

from activejax.base.pytree import is_traced, pytree
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.laws.fox import Fox, correction_potential, score_and_correction
from activejax.particles import Particle


@pytree
class UCN(Fox):
    name = "ucn"

    def rate(self, particle: Particle, s: Values) -> Values:
        return 2 * particle.D + 0 * s

    def terms(self, particle: Particle, s: Values) -> tuple[Values, Values]:
        return particle._variance(s), particle._amplitude(s)

    def slope(self, particle: Particle, x: Columns, terms: tuple[Number, Number]) -> Columns:
        var, amplitude = terms
        score, correction = score_and_correction(self.target, x, var, particle.D * particle.tau * amplitude)
        return score + amplitude / 2 * correction

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        amplitude, var = 1 + particle._gamma(s), particle.variance(s)
        correction = correction_potential(self.target, x, var, particle.D * particle.tau * amplitude)
        return -2 * self.target._log_density(x, var) - amplitude * correction

    def check(self, particle: Particle) -> None:
        if not is_traced(particle.D_thermal) and particle.D_thermal > 0:
            raise ValueError("The ucn law is derived without thermal noise. Set D_thermal = 0, or use shifted.")
        super().check(particle)
