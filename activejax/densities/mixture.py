"""Gaussian mixtures, which stay Gaussian mixtures under blurring."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from activejax.base.checks import parameter_array
from activejax.base.compiling import LIKELY_CALLS, jit_for
from activejax.base.hardware import in_memory
from activejax.base.linalg import invert, product
from activejax.base.pytree import (
    Scalar,
    Tree,
    as_arrays,
    assemble,
    assign,
    is_traced,
    numpy_for,
    pytree,
    static,
    surely,
)
from activejax.base.shapes import Columns, Number, PerParticle, Rows, Values
from activejax.densities import small_mixture
from activejax.densities.extent import Extent
from activejax.densities.small_mixture import Components
from activejax.densities.target import Target
from activejax.storage.registry import stored

_MOST_INVERTED = 128  # dimensions, beyond which inverting at each step costs more than a second product
_MOST_WRITTEN_OUT = 16  # components, beyond which a matrix product is quicker


def log_shares(weights: Array) -> Array:
    """The logs of normalised weights, with a finite gradient at a weight of zero."""
    present = weights > 0
    return jnp.where(present, jnp.log(jnp.where(present, weights, 1) / weights.sum()), -jnp.inf)


def _spectrum(covariances: Values) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and axes. The last are kept, since planning asks again and again, and large ones take seconds."""
    return _spectrum_of(np.asarray(covariances, np.float64).tobytes(), covariances.shape)


@functools.lru_cache(2)
def _spectrum_of(content: bytes, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    return np.linalg.eigh(np.frombuffer(content).reshape(shape))


def _precision_powers(covariances: Values) -> tuple[Values, Values, Values]:
    """Each precision's trace; and over that, the traces of its eighth and ninth powers.

    They serve for its top eigenvalue, whose gradient jumps where two tie.
    """
    if numpy_for(covariances) is np and covariances.shape[-1] > _MOST_INVERTED:
        traces = np.sum(precisions := 1 / _spectrum(covariances)[0], axis=1)
        return traces, *(np.sum((precisions / traces[:, None]) ** power, axis=1) for power in (8, 9))  # type: ignore[return-value]
    xp = numpy_for(covariances)
    precisions = np.linalg.inv(covariances) if xp is np else invert(covariances)[0]
    traces = xp.trace(precisions, axis1=1, axis2=2)
    power = unit = precisions / traces[:, None, None]
    for _ in range(2):
        power = product(power, power)
    return traces, xp.sum(power**2, axis=(1, 2)), xp.sum(power * product(power, unit), axis=(1, 2))


@stored("mixture")
@pytree
class GaussianMixture(Target):
    """A weighted sum of Gaussians. `sample` is differentiable in all three arguments.

    Args:
        means: shape (k, dim), in units of length.
        covariances: shape (k, dim, dim), symmetric and positive definite, in length².
        weights: shape (k,), any normalisation. Equal by default.

    Examples:
        >>> mixture = aj.targets.GaussianMixture([[-1.0], [1.0]], [[[0.1]], [[0.1]]], [0.3, 0.7])
        >>> mixture.draw(jax.random.key(0), 5).shape
        (5, 1)
    """

    means: Values
    covariances: Values
    weights: Values
    dim: int = static()

    has_exact_extent = True

    def __init__(self, means: ArrayLike, covariances: ArrayLike, weights: ArrayLike | None = None) -> None:
        means, covariances = parameter_array("means", means), parameter_array("covariances", covariances)
        if means.ndim != 2 or 0 in means.shape:
            raise ValueError(f"means must have shape (components, dim), not {means.shape}.")
        k, dim = means.shape
        if covariances.shape != (k, dim, dim):
            raise ValueError(f"covariances must have shape {(k, dim, dim)}, not {covariances.shape}.")
        if not is_traced(covariances):
            skew = np.abs(covariances - covariances.mT).max((1, 2)) > 1e-3 * np.abs(covariances).max((1, 2))
            bad = np.flatnonzero(skew | (np.linalg.eigvalsh(covariances)[:, 0] <= 0))
            if bad.size:
                raise ValueError(f"covariances[{bad[0]}] must be symmetric and positive definite.")
        weights = parameter_array("weights", np.ones(k) / k if weights is None else weights)
        if weights.shape != (k,):
            raise ValueError(f"weights must have shape ({k},), one a component, not {weights.shape}.")
        if surely((weights.min() < 0) | (weights.sum() == 0)):
            raise ValueError("weights must be zero or more, and not all zero.")
        assign(self, means=means, covariances=covariances, weights=weights, dim=dim)

    def precompute(self, var: Number) -> tuple[Array, Array]:
        """Each component's weighted log-density at its mean (k,), and its precision (k, dim, dim)."""
        precisions, log_determinants = invert(self.covariances + var * jnp.eye(self.dim, dtype=var.dtype)[None])
        return log_shares(self.weights) - (log_determinants + self.dim * math.log(2 * math.pi)) / 2, precisions

    def _components(self, x: Array, levels: Array, precisions: Array) -> tuple[Array, Values]:
        """Weighted log-densities (k, n) and, above 3-D, scores (k, dim, n)."""
        if self.dim <= 3:
            return small_mixture.logits(Components(self.means, levels, precisions), x), None
        offsets = self.means[:, :, None] - x[None]
        scores = product(precisions, offsets)
        return levels[:, None] - jnp.sum(offsets * scores, axis=1) / 2, scores

    def column_log_density(self, x: Columns, var: Number) -> PerParticle:
        return jax.nn.logsumexp(self._components(x, *self.precompute(var))[0], axis=0)

    @jax.jit  # traced once, however many calls a law makes
    def column_score(self, x: Columns, var: Number) -> Columns:
        return self.precomputed_score(in_memory(x), self.precompute(var))

    def precomputed_score(self, x: Columns, precomputed: tuple[Array, Array]) -> Columns:
        if self._is_small():
            return small_mixture.score(Components(self.means, *precomputed), x)
        (logits, scores), precisions = self._components(x, *precomputed), precomputed[1]
        responsibilities = jnp.exp(logits - lax.stop_gradient(logits).max(axis=0, keepdims=True))
        if self.dim > 3:
            return jnp.sum(responsibilities[:, None] * scores, axis=0) / responsibilities.sum(axis=0, keepdims=True)
        # S = Σ r·P·(mean − x) / Σ r, with all the sums over components in one product.
        dim, centre = self.dim, lax.stop_gradient(self.means[0])
        pulls = jnp.sum(precisions * (self.means - centre[None])[:, None], axis=2)
        terms = jnp.concatenate([jnp.ones_like(pulls[:, :1]), pulls, precisions.reshape(-1, dim * dim)], axis=1)
        sums = product(terms.T, responsibilities)
        # Slices, not a stack of rows: a concatenation keeps XLA from vectorising all that it is fused with.
        pull, *stiffness = (sums[1 + j * dim : 1 + (j + 1) * dim] for j in range(dim + 1))
        return (pull - sum(stiffness[j] * (x[j] - centre[j])[None] for j in range(dim))) / sums[:1]

    def fox_terms(self, x: Columns, precomputed: Tree, alpha: Number) -> tuple[Columns, Columns] | None:
        return small_mixture.fox_terms(Components(self.means, *precomputed), x, alpha) if self._is_small() else None

    def softened(self, finest: Scalar) -> Target:
        if self.dim <= _MOST_INVERTED or is_traced(self.covariances):
            return self
        variances, axes = as_arrays(tuple(_spectrum(self.covariances)))
        return assemble(_Diagonalised, **vars(self) | {"variances": variances, "axes": axes})

    def _is_small(self) -> bool:
        return self.dim <= 3 and len(self.weights) <= _MOST_WRITTEN_OUT

    def compute_extent(self) -> Extent:
        xp, shares = numpy_for(self), self.weights / self.weights.sum()
        mean = xp.sum(shares[:, None] * self.means, axis=0)
        offsets = self.means - mean[None]
        covariance = product(shares[None] * offsets.T, offsets) + xp.sum(shares[:, None, None] * self.covariances, 0)
        reach = 5 * xp.sqrt(xp.diagonal(self.covariances, axis1=1, axis2=2))
        traces, eighth, ninth = _precision_powers(self.covariances)
        finest = xp.sum(eighth * (traces / traces.max()) ** 8) ** -0.125 / traces.max()
        feature = xp.where(shares > 0, eighth / (ninth * traces), np.inf).min()
        return Extent(mean, covariance, (self.means - reach).min(0), (self.means + reach).max(0), finest, feature)

    def exact_draws(self, key: Array, n: int) -> Rows:
        return jit_for(LIKELY_CALLS * n * self.dim, GaussianMixture._drawn, 2)(as_arrays(self), key, n)

    def _drawn(self, key: Array, n: int) -> Array:
        which_key, normal_key = jax.random.split(key)
        which = jax.random.choice(which_key, len(self.weights), (n,), p=self.weights / self.weights.sum())
        factors = jnp.linalg.cholesky(self.covariances)

        def place(draw: tuple[Array, Array]) -> Array:
            return self.means[draw[0]] + jnp.sum(factors[draw[0]] * draw[1][None], axis=1)

        normal = jax.random.normal(normal_key, (n, self.dim), self.means.dtype)
        return lax.map(place, (which, normal), batch_size=max(1, 2**22 // self.dim**2))

    def floats_per_particle(self) -> int:
        return len(self.weights) * (self.dim if self.dim > 3 else 1)


@stored("diagonalised mixture")
@pytree
class _Diagonalised(GaussianMixture):
    """Noise adds to the variance along each principal axis, so no step needs to invert a matrix."""

    variances: Values  # (k, dim)
    axes: Values  # (k, dim, dim), as columns

    def precompute(self, var: Number) -> tuple[Array, Array]:
        log_determinants = jnp.log(2 * math.pi * (self.variances + var)).sum(axis=1)
        return log_shares(self.weights) - log_determinants / 2, 1 / (self.variances + var)

    def _components(self, x: Array, levels: Array, precisions: Array) -> tuple[Array, Values]:
        offsets = product(self.axes.mT, self.means[:, :, None] - x[None])
        pulls = precisions[:, :, None] * offsets
        return levels[:, None] - jnp.sum(offsets * pulls, axis=1) / 2, product(self.axes, pulls)

    def softened(self, finest: Scalar) -> Target:
        return self
