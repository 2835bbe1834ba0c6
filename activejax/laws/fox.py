"""The paper's Fox law: Λ = A (S + α ∇²S + (α/2) ∇|S|²), with α = Dτ."""

import jax
import jax.numpy as jnp
from jax import Array

from activejax.base import checks
from activejax.base.pytree import Scalar, Tree, pytree
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.densities.extent import Extent
from activejax.densities.target import Target
from activejax.laws.base import at_each_point
from activejax.laws.guided import GuidedLaw
from activejax.particles import Particle


def score_and_correction(target: Target, x: Array, var: Array, alpha: Scalar) -> tuple[Array, Array]:
    """S and α(∇²S + ½∇|S|²). By the heat equation the latter is S's slope along (−αS, 2α)."""
    score, slope_along = jax.linearize(target._score, x, var)
    return score, slope_along(-alpha * score, 2 * alpha)


def correction_potential(target: Target, x: Array, var: Array, alpha: Scalar) -> Array:
    """α(∇·S + ½|S|²), whose gradient is the correction."""

    def at_point(point: Array) -> Array:
        def score(point: Array) -> Array:
            return target._score(point[:, None], var)[:, 0]

        return alpha * (jnp.trace(jax.jacfwd(score)(point)) + jnp.sum(score(point) ** 2) / 2)

    return at_each_point(at_point, x)


@pytree
class Fox(GuidedLaw):
    name = "fox"
    suits_grids = False  # it repels far from the target, which grids would hide
    score_calls = 2
    why_lost = "this law repels where Dτ exceeds the local variance. Use the shifted law, lower τ or raise steps"

    def terms(self, particle: Particle, s: Values) -> Values:
        return particle._variance(s)

    def slope(self, particle: Particle, x: Columns, terms: Tree) -> Columns:
        score, correction = score_and_correction(self.target, x, terms, particle.D * particle.tau)
        return score + correction

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        var = particle.variance(s)
        correction = correction_potential(self.target, x, var, particle.D * particle.tau)
        return -particle._amplitude(s) * (self.target._log_density(x, var) + correction)

    def check(self, particle: Particle) -> None:
        if not self.target._is_smooth:
            checks.warn(f"The {self.name} law needs a smooth network, and this is not smooth. Use shifted, or SiLU.")

    def advise_on_range(self, particle: Particle, extent: Extent) -> None:
        super().advise_on_range(particle, extent)
        if self.target._has_edges:
            checks.warn(f"The {self.name} law throws particles off a sharp edge, at any τ. Use the shifted law.")


@pytree
class FoxHessian(Fox):
    """The same law as printed, with `jax.grad` and `jax.hessian`: slower, and needs no heat equation."""

    name = "fox-hessian"

    @property
    def score_calls(self) -> int:  # type: ignore[override]
        return (self.dim + 1) ** 2

    def slope(self, particle: Particle, x: Columns, terms: Tree) -> Columns:
        var, alpha = terms, particle.D * particle.tau

        def score(point: Array) -> Array:
            return self.target._score(point[:, None], var)[:, 0]

        def at_point(point: Array) -> Array:
            laplacian = jnp.trace(jax.hessian(lambda point: alpha * score(point))(point), axis1=1, axis2=2)
            return score(point) + laplacian + jax.grad(lambda point: alpha / 2 * jnp.sum(score(point) ** 2))(point)

        return at_each_point(at_point, x)
