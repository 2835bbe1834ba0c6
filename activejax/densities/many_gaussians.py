"""A mixture of thousands of Gaussians, whose exponents are one matrix product with the monomials of a point."""

import jax
import numpy as np
from jax import Array

from activejax.base.linalg import product
from activejax.base.pytree import numpy_for, pytree
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.densities.mixture import GaussianMixture
from activejax.storage.registry import stored


def monomials(x: Values) -> Values:
    """1, each x_i, and each x_i·x_j with i ≤ j, for columns."""
    xp, (first, second) = numpy_for(x), np.triu_indices(len(x))
    return xp.concatenate([xp.ones_like(x[:1]), x, x[first] * x[second]])


def exponents(means: Values, levels: Values, precisions: Values) -> Values:
    """The weight of each monomial in each component's log-density, which is `levels` at its mean. (k, monomials)"""
    xp, (first, second) = numpy_for(means, precisions), np.triu_indices(means.shape[1])
    pulls = xp.sum(precisions * means[:, None], axis=2)
    squares = -precisions[:, first, second] * np.where(first == second, 0.5, 1).astype(precisions.dtype)[None]
    return xp.concatenate([(levels - xp.sum(pulls * means, axis=1) / 2)[:, None], pulls, squares], axis=1)


@stored("many gaussians")
@pytree
class ManyGaussians(GaussianMixture):
    """The monomials cancel, so this keeps its digits only within a few hundred widths of the origin."""

    __init__ = GaussianMixture.__init__

    def precompute(self, var: Number) -> Array:  # type: ignore[override]
        return exponents(self.means, *super().precompute(var))

    def column_log_density(self, x: Columns, var: Number) -> PerParticle:
        return jax.nn.logsumexp(product(self.precompute(var), monomials(x)), axis=0)

    def precomputed_score(self, x: Columns, precomputed: Array) -> Columns:  # type: ignore[override]
        terms, pull = jax.vjp(monomials, x)
        logits = product(terms.T, precomputed.T)
        sizes = jax.numpy.exp(logits - jax.lax.stop_gradient(logits).max(axis=1, keepdims=True))
        return pull(product(sizes, precomputed).T / sizes.sum(axis=1)[None])[0]

    def floats_per_particle(self) -> int:
        return len(self.weights)
