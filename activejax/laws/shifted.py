"""Fox's law to first order in τ, with the score's arguments moved where Fox adds derivatives. It is our own.

    𝒱 = −A (ℓ(x − b S₁, σ² + 2b) + (b/2) |S₁|²)        S₁ = S(x, σ² + b)        b = Dτ γ^1.5

A target that has only a score has no potential, and takes Λ = A S(x − b S₁, σ² + 2b), the same to that order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from activejax.base.hardware import in_memory
from activejax.base.pytree import Scalar, Tree, pytree
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.densities.target import Target
from activejax.laws.notation import amplitude, gamma
from activejax.laws.score_law import ScoreForce
from activejax.particles import Particle
from activejax.storage.registry import stored


class Shift(NamedTuple):
    b: Values
    inner: Tree  # the noise variance of S₁; once precomputed, what the target made of it
    outer: Tree


def shifted_score(target: Target, x: Columns, b: Number, inner: Tree, outer: Tree) -> Columns:
    """From what the target made of the two noise variances."""
    score = target.precomputed_score
    if not target.has_log_density:
        return score(in_memory(x - b * score(x, inner)), outer)
    # The potential's gradient by the chain rule: the Hessian is symmetric, so one JVP gives it.
    first, hessian_times = jax.linearize(lambda x: score(x, inner), x)
    second = score(in_memory(x - b * first), outer)
    return second + hessian_times(in_memory(b * (first - second)))


def shifted_log_density(target: Target, x: Columns, b: Number, inner: Number, outer: Number) -> PerParticle:
    first = target.column_score(x, inner)
    return target.column_log_density(x - b * first, outer) + jnp.sum(b / 2 * first**2, axis=0)


@stored("shifted-law")
@pytree
class Shifted(ScoreForce):
    name = "shifted"
    tolerance = 0.35

    def coefficients(self, particle: Particle, s: Values) -> Shift:
        variance, b = particle.free_variance(s), particle.D * particle.tau * gamma(particle, s) ** 1.5
        return Shift(b, variance + b, variance + 2 * b)

    def precompute(self, coefficients: Shift) -> Shift:
        return Shift(coefficients.b, *map(self.target.precompute, coefficients[1:]))

    def gradient(self, particle: Particle, x: Columns, coefficients: Shift) -> Columns:
        return shifted_score(self.target, x, *coefficients)

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        return -amplitude(particle, s) * shifted_log_density(self.target, x, *self.coefficients(particle, s))

    def narrowest_variance(self, particle: Particle, s: Values, finest: Scalar) -> Values:
        return self.coefficients(particle, s).inner + finest

    @property
    def score_calls(self) -> int:  # type: ignore[override]
        return 3 if self.target.has_log_density else 2


@stored("slightly-shifted-law")
@pytree
class SlightlyShifted(Shifted):
    """The same law in one score call, for a τ so small that the solver's forecast serves as S₁."""

    score_calls = 1

    def drift(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return Shifted(self.target).drift(particle, x, s)

    def evaluation_point(self, x: Columns, coefficients: Shift, forecast: Columns) -> Columns:
        return in_memory(x - coefficients.b * forecast)

    def gradient(self, particle: Particle, x: Columns, coefficients: Shift) -> Columns:
        return self.target.precomputed_score(x, coefficients.outer)
