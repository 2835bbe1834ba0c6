"""Find where a log-density in many dimensions has its mass."""

import functools
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.grid import in_batches
from activejax.base.pytree import float_type
from activejax.sources.tabulation.region import not_normalisable
from activejax.sources.tempering.hmc import LEAPFROGS, LogDensity

_SCOUTS = 256


def scout(key: Array, log_density: LogDensity, dim: int, box: np.ndarray | None) -> np.ndarray:
    """Where HMC chains settle that start at many scales: a first look at the modes, without their weights."""
    start_key, scale_key, run_key = jax.random.split(key, 3)
    tries = 64 * _SCOUTS
    if box is None:
        scales = 10 ** jax.random.uniform(scale_key, (tries, 1), minval=-2.0, maxval=2.0)
        starts = scales * jax.random.normal(start_key, (tries, dim))
        starts = jnp.where(jnp.arange(tries)[:, None] % 8 == 0, jnp.abs(starts), starts)  # for positive supports
        shape = np.ones(dim, float_type())
    else:
        starts = jax.random.uniform(start_key, (tries, dim), minval=box[0], maxval=box[1])
        shape = ((box[1] - box[0]) ** 2).astype(float_type())
    values_of = functools.partial(in_batches, jax.jit(jax.vmap(log_density)), batch=_SCOUTS)
    values = values_of(np.asarray(starts))
    usable = np.flatnonzero(np.isfinite(values))
    if not usable.size:
        raise ValueError("The log-density is -inf or NaN wherever it was tried. Give its limits as support.")
    kernel = blackjax.hmc.build_kernel()

    def chain(key: Array, start: Array) -> tuple[Array, Array]:
        def move(carry: tuple[Any, Array], key: Array) -> tuple[tuple[Any, Array], None]:
            state, info = kernel(key, carry[0], log_density, carry[1], shape, LEAPFROGS)
            return (state, carry[1] * jnp.where(info.is_accepted, 1.15, 0.6).astype(start.dtype)), None

        first = blackjax.hmc.init(start, log_density), jnp.full((), 0.01, start.dtype)
        state = lax.scan(move, first, jax.random.split(key, 400))[0][0]
        return state.position, state.logdensity

    ends, values = jax.device_get(
        jax.jit(jax.vmap(chain))(jax.random.split(run_key, _SCOUTS), starts[np.resize(usable, _SCOUTS)])
    )
    if not np.isfinite(values).all() or np.median(np.abs(ends).max(axis=1)) > 1e10:
        raise not_normalisable()
    # Chains only creep along an axis that is level, so look far out along each.
    far = ends[0] + 1e15 * np.concatenate([np.eye(dim), -np.eye(dim)]).astype(ends.dtype)
    far_values = np.asarray(values_of(far))
    if (np.isfinite(far_values) & (far_values > values[0] - 1)).any():
        raise not_normalisable()
    return ends[values > np.median(values) - 20 - 3 * dim].astype(np.float64)
