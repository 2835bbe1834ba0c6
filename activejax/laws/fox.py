"""The paper's Fox law, Λ_F (Baule 2025, arXiv:2508.08146, Eqs. 16 and 17), with α = Dτ and S at the noise variance σ².

Λ_F = A (S + α ∇²S + (α/2) ∇|S|²)        𝒱_F = −A (ℓ + α ∇·S + (α/2) |S|²)
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from activejax.base import checks
from activejax.base.pytree import Scalar, Tree, pytree, replace
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.densities.target import Target
from activejax.laws.base import at_each_point
from activejax.laws.notation import amplitude
from activejax.laws.score_law import ScoreForce
from activejax.particles import Particle


class Expansion(NamedTuple):
    variance: Values  # σ²
    weight: Values  # of the correction
    precomputed: Tree = None  # what the target made of σ²


@pytree
class Fox(ScoreForce):
    name = "fox"
    score_calls = 2
    why_lost = "this law repels where Dτ exceeds the local variance. Use the shifted law, lower τ or raise steps"

    @classmethod
    def for_run(cls, target: Target, particle: Particle, drive: Scalar | None, T: Scalar | None) -> Self:
        return super().for_run(target.with_smooth_tails(), particle, drive, T)

    def coefficients(self, particle: Particle, s: Values) -> Expansion:
        return Expansion(particle.free_variance(s), 1 + 0 * s)

    def precompute(self, coefficients: Expansion) -> Expansion:
        return replace(coefficients, precomputed=self.target.precompute(coefficients.variance))

    def gradient(self, particle: Particle, x: Columns, coefficients: Expansion) -> Columns:
        (variance, weight, precomputed), alpha = coefficients, jnp.asarray(particle.D * particle.tau)
        score, correction = self.target.score_and_correction(x, variance, precomputed, alpha)
        return score + weight * correction  # the correction is α ∇²S + (α/2) ∇|S|², and the rate is D·A

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        variance = particle.variance(s)
        correction = correction_potential(self.target, x, variance, particle.D * particle.tau)
        return -amplitude(particle, s) * (self.target.column_log_density(x, variance) + correction)

    def is_worth_tabulating(self) -> bool:
        return False  # it repels far from the target, which a table would hide

    def check(self, particle: Particle) -> None:
        if not self.target.is_smooth:
            checks.warn(f"The {self.name} law needs a smooth network, and this is not smooth. Use shifted, or SiLU.")

    def advise(self, particle: Particle) -> None:
        super().advise(particle)
        if self.target.has_edges:
            checks.warn(f"The {self.name} law throws particles off a sharp edge, at any τ. Use the shifted law.")


def correction_potential(target: Target, x: Columns, variance: Number, alpha: Scalar) -> PerParticle:
    """α ∇·S + (α/2) |S|²."""

    def score(point: Array) -> Array:
        return target.column_score(point[:, None], variance)[:, 0]

    return at_each_point(
        lambda point: alpha * (jnp.trace(jax.jacfwd(score)(point)) + jnp.sum(score(point) ** 2) / 2), x
    )
