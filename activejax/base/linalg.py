"""Linear algebra that is safe and quick inside a scan."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.pytree import numpy_for
from activejax.base.shapes import Values

HIGHEST = lax.Precision.HIGHEST  # GPUs otherwise multiply matrices with ten bits


def product(first: Values, second: Values) -> Values:
    """A matrix product at full precision, in NumPy or JAX."""
    return first @ second if numpy_for(first, second) is np else jnp.matmul(first, second, precision=HIGHEST)


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on the interval from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def invert(matrices: Array) -> tuple[Array, Array]:
    """Inverses and log-determinants of positive definite matrices (k, dim, dim), by Gauss-Jordan sweeps.

    Not by LAPACK: on CPU, two of its batched calls at once can each wait for the other's thread, for ever.
    """
    dim = matrices.shape[-1]

    def sweep(matrices: Array, index: Array) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(matrices, index, axis=1)
        pivot = lax.dynamic_index_in_dim(row, index, axis=2)
        at_index = (jnp.arange(dim) == index)[None, None]
        row = jnp.where(at_index, -1, row)
        return jnp.where(at_index | at_index.mT, 0, matrices) - row.mT * (row / pivot), jnp.log(pivot[:, 0, 0])

    swept, log_pivots = lax.scan(sweep, (matrices + matrices.mT) / 2, jnp.arange(dim), unroll=dim <= 3)
    return -swept, log_pivots.sum(axis=0)


def solve_positive(matrices: Values, vectors: Values) -> Values:
    """For small positive definite matrices (..., k, k) and vectors (..., k), in NumPy or JAX."""
    if numpy_for(matrices, vectors) is np:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    inverses = invert(matrices.reshape(-1, *matrices.shape[-2:]))[0].reshape(matrices.shape)
    return jnp.sum(inverses * vectors[..., None, :], axis=-1)
