"""HMC moves that suit densities with many scales."""

import functools
from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base.pytree import float_type

LogDensity = Callable[[Array], Array]
LEAPFROGS = 8
_SIZE_SCATTER = 0.9  # of the log step size, so that no region's scale is left out


def hmc_move(key: Array, state: Any, log_density: LogDensity, step_size: Array, shape: Array) -> Any:
    """HMC with a random step size that is centred lower where the gradient is steep.

    A second Metropolis test, on the odds of drawing that size at either end, keeps the move exact.
    """
    size_key, move_key, test_key = jax.random.split(key, 3)

    def log_typical_size(state: Any) -> Array:
        gradient = state.logdensity_grad
        return jnp.log(step_size) - jnp.log(0.5 + gradient @ shape @ gradient / (2 * len(gradient))) / 2

    log_size = log_typical_size(state) + _SIZE_SCATTER * jax.random.laplace(size_key)
    moved, info = blackjax.hmc.build_kernel()(move_key, state, log_density, jnp.exp(log_size), shape, LEAPFROGS)
    before, after = (jnp.abs(log_size - log_typical_size(end)) / _SIZE_SCATTER for end in (state, moved))
    is_kept = after - before < jax.random.exponential(test_key)
    return jax.tree.map(functools.partial(jnp.where, is_kept), moved, state), info


def shape_of(points: np.ndarray) -> np.ndarray:
    """Tyler's scatter matrix: the covariance's shape, unswayed by heavy tails, with a median radius of √dim."""
    offsets = np.asarray(points[:: max(1, len(points) // (2000 + 20 * points.shape[1]))], np.float64)
    offsets = offsets - np.median(offsets, axis=0)
    dim, radii = offsets.shape[1], np.ones(len(offsets))
    for _ in range(6):
        shape = (offsets / radii[:, None]).T @ offsets / len(offsets)
        shape += np.diag(1e-5 * np.diag(shape) + 1e-30)
        radii = np.sum(offsets @ np.linalg.inv(shape) * offsets, axis=1) / dim + 1e-12
    return (shape * np.median(radii)).astype(float_type())
