"""The paper's Fox law, Λ_F (Baule 2025, arXiv:2508.08146, Eq. 15), with α = Dτ and S at the noise variance σ².

    Λ_F = A (S + α ∇²S + (α/2) ∇|S|²)        𝒱_F = −A (ℓ + α ∇·S + (α/2) |S|²)

A noised density obeys the heat equation, so the correction α ∇²S + (α/2) ∇|S|² is one derivative of S(x, v), along
(−αS, 2α). A network obeys it only on the whole: its ripples in v are slight, but very steep.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from activejax.base import checks
from activejax.base.hardware import in_memory
from activejax.base.pytree import Scalar, Tree, pytree, replace
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.densities.target import Target
from activejax.laws.base import at_each_point
from activejax.laws.notation import amplitude
from activejax.laws.score_law import ScoreForce
from activejax.particles import Particle
from activejax.storage.registry import stored

_MOST_AXES = 3  # in which a network is differentiated along each, since that takes three calls for every one
_SPAN = 0.125  # of the narrowest variance. A difference over less sees the ripples, and this errs by 5% in a Gaussian


class Expansion(NamedTuple):
    variance: Values  # σ²
    weight: Values  # of the correction
    precomputed: Tree = None  # what the target made of σ²


@stored("fox-law")
@pytree
class Fox(ScoreForce):
    name = "fox"
    why_lost = "this law repels where Dτ exceeds the local variance. Use the shifted law, lower τ or raise steps"

    @classmethod
    def for_run(cls, target: Target, particle: Particle, drive: Scalar | None, T: Scalar | None) -> Self:
        return super().for_run(target.with_smooth_tails(), particle, drive, T)

    def coefficients(self, particle: Particle, s: Values) -> Expansion:
        return Expansion(particle.free_variance(s), 1 + 0 * s)

    def precompute(self, coefficients: Expansion) -> Expansion:
        return replace(coefficients, precomputed=self.target.precompute(coefficients.variance))

    def gradient(self, particle: Particle, x: Columns, coefficients: Expansion) -> Columns:
        score, correction = self.score_and_correction(x, coefficients, jnp.asarray(particle.D * particle.tau))
        return score + coefficients.weight * correction  # the rate is D·A

    def score_and_correction(self, x: Columns, at: Expansion, alpha: Number) -> tuple[Columns, Columns]:
        """S, and α ∇²S + (α/2) ∇|S|²."""
        if self.target.is_network:
            by_way = as_printed if self.dim <= _MOST_AXES else _by_differences
            return by_way(self.target, x, at, alpha)
        if (closed_form := self.target.fox_terms(x, at.precomputed, alpha)) is not None:
            return closed_form
        score, derivative_along = jax.linearize(self.target.column_score, x, at.variance)
        return score, derivative_along(in_memory(-alpha * score), 2 * alpha)

    @property
    def score_calls(self) -> int:  # type: ignore[override]
        return 2 if not self.target.is_network else 3 * self.dim + 2 if self.dim <= _MOST_AXES else 3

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


def as_printed(target: Target, x: Columns, at: Expansion, alpha: Number) -> tuple[Columns, Columns]:
    """By derivatives in x alone, which need no heat equation."""

    def score(x: Columns) -> Columns:
        return in_memory(target.precomputed_score(in_memory(x), at.precomputed))

    def second_derivative(axis: Array) -> Columns:
        """α ∂²S/∂xᵢ², one of the diagonal entries of `jax.hessian`."""
        along = jnp.broadcast_to(alpha**0.5 * axis[:, None], x.shape)
        return jax.jvp(lambda x: jax.jvp(score, (x,), (along,))[1], (x,), (along,))[1]

    laplacian = sum(jnp.unstack(jax.vmap(second_derivative)(jnp.eye(len(x), dtype=x.dtype))))
    return score(x), laplacian + jax.grad(lambda x: alpha / 2 * jnp.sum(score(x) ** 2))(x)


def _by_differences(target: Target, x: Columns, at: Expansion, alpha: Number) -> tuple[Columns, Columns]:
    """The derivative along (−S, 2), to second order, over a span that the ripples are lost in."""
    score, span = target.column_score(x, at.variance), _SPAN * (at.variance + target.compute_extent().feature)
    near, far = (target.column_score(x - b * score, at.variance + 2 * b) for b in (span, 2 * span))
    return score, alpha * (4 * near - far - 3 * score) / (2 * span)


def correction_potential(target: Target, x: Columns, variance: Number, alpha: Scalar) -> PerParticle:
    """α ∇·S + (α/2) |S|²."""

    def score(point: Array) -> Array:
        return target.column_score(point[:, None], variance)[:, 0]

    return at_each_point(
        lambda point: alpha * (jnp.trace(jax.jacfwd(score)(point)) + jnp.sum(score(point) ** 2) / 2), x
    )
