"""Fox's law as the paper prints it (Baule 2025, Eq. 16), by plain derivatives. It needs no heat equation.

Λ_F = A (S + α ∇²S + (α/2) ∇|S|²)
"""

import jax
import jax.numpy as jnp
from jax import Array

from activejax.base.fusion import in_memory
from activejax.base.pytree import Tree, pytree
from activejax.base.shapes import Columns
from activejax.laws.fox import Fox
from activejax.laws.score_law import ScoreLaw
from activejax.particles import Particle


@pytree
class FoxHessian(Fox):
    name = "fox-hessian"
    coefficients, precompute = ScoreLaw.coefficients, ScoreLaw.precompute

    def gradient(self, particle: Particle, x: Columns, coefficients: Tree) -> Columns:
        alpha = particle.D * particle.tau

        def score(x: Columns) -> Columns:
            return in_memory(self.target.precomputed_score(in_memory(x), coefficients))

        def second_derivative(axis: Array) -> Columns:
            """α ∂²S/∂xᵢ², one of the diagonal entries of `jax.hessian`."""
            along = jnp.broadcast_to(alpha**0.5 * axis[:, None], x.shape)
            return jax.jvp(lambda x: jax.jvp(score, (x,), (along,))[1], (x,), (along,))[1]

        laplacian = sum(jnp.unstack(jax.vmap(second_derivative)(jnp.eye(self.dim, dtype=x.dtype))))
        return score(x) + laplacian + jax.grad(lambda x: alpha / 2 * jnp.sum(score(x) ** 2))(x)

    @property
    def score_calls(self) -> int:  # type: ignore[override]
        return 3 * self.dim + 2
