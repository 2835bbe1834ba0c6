"""Draws from a log-density, by BlackJAX's adaptive tempered SMC with HMC moves."""

import functools
import itertools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import resampling
from jax import Array

from activejax.base.pytree import float_type
from activejax.base.threads import on_all_cores
from activejax.sources.tempering.hmc import LogDensity, hmc_move, shape_of

_MOVES = 4  # HMC moves at each temperature
_MOST_STAGES = 300


class Run(NamedTuple):
    draws: np.ndarray  # (n, dim)
    log_normaliser: float
    least_ess: float  # the least effective share of the weights at any stage
    finished: bool


def independent_runs(
    key: Array, log_density: LogDensity, scouts: np.ndarray, runs: int, size: int, advance: Callable[[float], None]
) -> list[Run]:
    """Temper from a Gaussian that covers all the scouts."""
    dtype = float_type()
    centre = scouts.mean(axis=0).astype(dtype)
    width = np.maximum(2 * scouts.std(axis=0), np.abs(scouts - centre).max(axis=0) / 2).astype(dtype)
    if not (width > 0).all():
        raise ValueError("No chain could move on this log-density. Check that its gradient is finite, or give bounds.")

    def log_prior(x: Array) -> Array:
        return jax.scipy.stats.norm.logpdf(x, centre, width).sum()

    def log_likelihood(x: Array) -> Array:
        # BlackJAX multiplies this by a temperature that starts at 0, so it has to be finite.
        value = log_density(x)
        return jnp.where(jnp.isfinite(value), value - log_prior(x), -1e30)

    @jax.jit
    def stage(key: Array, state: Any, step_size: Array, shape: Array) -> tuple[Any, Array, Array]:
        move = functools.partial(hmc_move, step_size=step_size, shape=shape)
        sampler = blackjax.adaptive_tempered_smc(
            log_prior, log_likelihood, move, blackjax.hmc.init, {}, resampling.systematic, 0.7, num_mcmc_steps=_MOVES
        )
        state, info = sampler.step(key, state)
        return state, info.log_likelihood_increment, info.update_info.is_accepted.mean()

    values_of = jax.jit(jax.vmap(log_density))

    abandoned = threading.Event()

    def run(key: Array) -> Run:
        # The keys run out when the caller has left, so that Ctrl-C need not wait for a whole run.
        keys = itertools.takewhile(lambda _: not abandoned.is_set(), jax.random.split(key, 2 * _MOST_STAGES))
        points, log_normaliser = _inside_support(next(keys), values_of, centre, width, size)
        state = blackjax.adaptive_tempered_smc.init(jnp.asarray(points))
        step_size, least_ess = 0.3, 1.0
        for _ in range(_MOST_STAGES):
            shape = shape_of(np.asarray(state.particles))
            state, increment, accepted = stage(next(keys), state, dtype.type(step_size), shape)
            step_size *= np.exp(2 * (float(accepted) - 0.7))
            log_normaliser += float(increment)
            least_ess = min(least_ess, 1 / float(np.sum(np.square(state.weights))) / size)
            if float(state.tempering_param) >= 1:
                break
        advance(1)
        points = state.particles[resampling.systematic(next(keys), state.weights, size)]
        return Run(np.asarray(points, np.float64), log_normaliser, least_ess, float(state.tempering_param) >= 1)

    try:
        return on_all_cores(run, jax.random.split(key, runs))
    finally:
        abandoned.set()


def _inside_support(
    key: Array, values_of: Any, centre: np.ndarray, width: np.ndarray, size: int
) -> tuple[np.ndarray, float]:
    """Draws of the starting Gaussian where the density is not zero, and the log of that region's share."""
    kept = np.empty((0, len(centre)), centre.dtype)
    for attempt in range(1, 1001):
        points = centre + width * np.asarray(jax.random.normal(jax.random.fold_in(key, attempt), (size, len(centre))))
        kept = np.concatenate([kept, points[np.isfinite(values_of(points))]])
        if len(kept) >= size or (attempt == 1000 and len(kept) > 100):
            return np.resize(kept, (size, len(centre))), float(np.log(len(kept) / (attempt * size)))
    raise ValueError("The support is too thin to draw from. Change variables so that the density has no constraints.")
