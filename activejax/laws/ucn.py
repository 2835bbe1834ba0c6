"""The paper's unified coloured noise law, Λ_U (Baule 2025, arXiv:2508.08146, Eq. 33), with α = Dτ and A = 1 + γ.

    Λ_U = Λ_F − A γ (α/2) ∇|S|² − τ ∂ₜ(A S)

The time derivative is −τ ∂ₜ(A S) = (1 − γ) S + 2αAγ ∂S/∂v, and the heat equation gives ∂S/∂v = ½∇²S + ½∇|S|². So

    Λ_U = 2 S + A² (α ∇²S + (α/2) ∇|S|²)

which is Fox's correction with another weight.
"""

from activejax.base.pytree import pytree, surely
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.laws.fox import Expansion, Fox, correction_potential
from activejax.laws.notation import amplitude
from activejax.particles import Particle
from activejax.storage.registry import stored


@stored("ucn-law")
@pytree
class UCN(Fox):
    name = "ucn"

    def rate(self, particle: Particle, s: Values) -> Values:
        return 2 * particle.D + 0 * s

    def coefficients(self, particle: Particle, s: Values) -> Expansion:
        return Expansion(particle.free_variance(s), amplitude(particle, s) ** 2 / 2)

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        variance = particle.variance(s)
        correction = correction_potential(self.target, x, variance, particle.D * particle.tau)
        return -2 * self.target.column_log_density(x, variance) - amplitude(particle, s) ** 2 * correction

    def check(self, particle: Particle) -> None:
        if surely(particle.D_thermal > 0):
            raise ValueError("The ucn law is derived without thermal noise. Set D_thermal = 0, or use shifted.")
        super().check(particle)
