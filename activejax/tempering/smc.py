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
from jax import Array, lax

from activejax._pytree import float_type
from activejax.execution import on_all_cores
from activejax.tabulation.region import not_normalisable, refuse_bad_values

LogDensity = Callable[[Array], Array]
_LEAPFROGS = 8
_SIZE_SCATTER = 0.9  # of the log step size, so that no region's scale is left out
_MOVES = 6  # HMC moves at each temperature
_MOST_STAGES = 300
_SCOUTS = 512


class Run(NamedTuple):
    draws: np.ndarray  # (n, dim)
    log_normaliser: float
    least_ess: float  # the least effective share of the weights at any stage
    finished: bool


def _hmc_move(key: Array, state: Any, log_density: LogDensity, step_size: Array, shape: Array) -> Any:
    """HMC with a random step size that is centred lower where the gradient is steep.

    A second Metropolis test, on the odds of drawing that size at either end, keeps the move exact.
    """
    size_key, move_key, test_key = jax.random.split(key, 3)

    def log_typical_size(state: Any) -> Array:
        gradient = state.logdensity_grad
        return jnp.log(step_size) - jnp.log(0.5 + gradient @ shape @ gradient / (2 * len(gradient))) / 2

    log_size = log_typical_size(state) + _SIZE_SCATTER * jax.random.laplace(size_key)
    moved, info = blackjax.hmc.build_kernel()(move_key, state, log_density, jnp.exp(log_size), shape, _LEAPFROGS)
    before, after = (jnp.abs(log_size - log_typical_size(end)) / _SIZE_SCATTER for end in (state, moved))
    is_kept = after - before < jax.random.exponential(test_key)
    return jax.tree.map(functools.partial(jnp.where, is_kept), moved, state), info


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
    values_of = jax.jit(jax.vmap(log_density))
    values = np.asarray(values_of(starts))
    usable = np.flatnonzero(np.isfinite(values))
    if np.isnan(values).mean() > 0.5 or not usable.size:
        refuse_bad_values(values, np.asarray(starts))
        raise ValueError("The log-density is -inf wherever it was tried. Give bounds that fit its support closely.")
    kernel = blackjax.hmc.build_kernel()

    def chain(key: Array, start: Array) -> tuple[Array, Array]:
        def move(carry: tuple[Any, Array], key: Array) -> tuple[tuple[Any, Array], None]:
            state, info = kernel(key, carry[0], log_density, carry[1], shape, _LEAPFROGS)
            return (state, carry[1] * jnp.where(info.is_accepted, 1.15, 0.6).astype(start.dtype)), None

        first = blackjax.hmc.init(start, log_density), jnp.full((), 0.01, start.dtype)
        state = lax.scan(move, first, jax.random.split(key, 600))[0][0]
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


def _shape_of(points: np.ndarray) -> np.ndarray:
    """Tyler's scatter matrix: the covariance's shape, unswayed by heavy tails, with a median radius of √dim."""
    offsets = np.asarray(points[:: max(1, len(points) // (2000 + 20 * points.shape[1]))], np.float64)
    offsets = offsets - np.median(offsets, axis=0)
    dim, radii = offsets.shape[1], np.ones(len(offsets))
    for _ in range(6):
        shape = (offsets / radii[:, None]).T @ offsets / len(offsets)
        shape += np.diag(1e-5 * np.diag(shape) + 1e-30)
        radii = np.sum(offsets @ np.linalg.inv(shape) * offsets, axis=1) / dim + 1e-12
    return (shape * np.median(radii)).astype(float_type())


def independent_runs(
    key: Array,
    log_density: LogDensity,
    scouts: np.ndarray,
    runs: int,
    size: int,
    advance: Callable[[float], None],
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
        move = functools.partial(_hmc_move, step_size=step_size, shape=shape)
        sampler = blackjax.adaptive_tempered_smc(
            log_prior,
            log_likelihood,
            move,
            blackjax.hmc.init,
            {},
            resampling.systematic,
            0.7,
            num_mcmc_steps=_MOVES,
        )
        state, info = sampler.step(key, state)
        return state, info.log_likelihood_increment, info.update_info.is_accepted.mean()

    @jax.jit
    def mix(key: Array, points: Array, step_size: Array, shape: Array) -> tuple[Array, Array]:
        def chain(key: Array, start: Array) -> tuple[Array, Array]:
            def move(state: Any, key: Array) -> tuple[Any, Array]:
                state, info = _hmc_move(key, state, log_density, step_size, shape)
                return state, info.is_accepted

            state, accepted = lax.scan(move, blackjax.hmc.init(start, log_density), jax.random.split(key, 25))
            return state.position, accepted.mean()

        moved, accepted = lax.map(
            lambda pair: chain(*pair), (jax.random.split(key, len(points)), points), batch_size=1024
        )
        return moved, accepted.mean()

    values_of = jax.jit(jax.vmap(log_density))

    abandoned = threading.Event()

    def run(key: Array) -> Run:
        # The keys run out when the caller has left, so that Ctrl-C need not wait for a whole run.
        keys = itertools.takewhile(lambda _: not abandoned.is_set(), jax.random.split(key, 2 * _MOST_STAGES))
        points, log_normaliser = _inside_support(next(keys), values_of, centre, width, size)
        state = blackjax.adaptive_tempered_smc.init(jnp.asarray(points))
        step_size, least_ess = 0.3, 1.0
        for _ in range(_MOST_STAGES):
            shape = _shape_of(np.asarray(state.particles))
            state, increment, accepted = stage(next(keys), state, dtype.type(step_size), shape)
            step_size *= np.exp(2 * (float(accepted) - 0.7))
            log_normaliser += float(increment)
            least_ess = min(least_ess, 1 / float(np.sum(np.square(state.weights))) / size)
            if float(state.tempering_param) >= 1:
                break
        advance(0.5)
        points = state.particles[resampling.systematic(next(keys), state.weights, size)]
        first, memory = np.asarray(values_of(points)), 1.0
        for _ in range(16):  # separates the copies that resampling made, and fills out the tails
            points, accepted = mix(next(keys), points, dtype.type(step_size), _shape_of(np.asarray(points)))
            step_size *= np.exp(2 * (float(accepted) - 0.7))
            with np.errstate(invalid="ignore", divide="ignore"):
                before, memory = memory, np.corrcoef(first, values_of(points))[0, 1]
            if not 0.05 < memory < before - 0.01:  # forgotten, or held for good by separate modes
                break
        advance(0.5)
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
