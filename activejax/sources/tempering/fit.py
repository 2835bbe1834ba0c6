"""Draw from a log-density, fit a target to the draws, and say how far to trust it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.grid import in_batches
from activejax.base.progress import progress_bar
from activejax.base.pytree import as_arrays, float_type
from activejax.densities.coordinates import Map, chained
from activejax.densities.fitted import Fitted
from activejax.densities.target import Target
from activejax.sources.domain import Domain
from activejax.sources.functions import Function
from activejax.sources.tempering import charting, smc
from activejax.sources.tempering.chains import Chains
from activejax.sources.tempering.diagnostics import agreement, check_rounding, fidelity, warn_of_search
from activejax.sources.tempering.mixture_fit import best_mixture
from activejax.sources.tempering.scouts import scout

RUNS = 4
DRAWS_PER_RUN = 16_384
_MOST_FUNNELS = 4


def fit_log_density(key: Array, function: Function, domain: Domain, is_free: bool, progress: bool) -> Target:
    dim = len(domain.low)

    def charted(chart: Map | None, y: Array) -> Array:
        x, log_stretch = (y[:, None], jnp.zeros(1, y.dtype)) if chart is None else chart.outward(y[:, None])
        value = function.traced(x[:, 0]) + log_stretch[0]  # type: ignore[misc]
        return jnp.where(domain.holds(x[:, 0]) & ~jnp.isnan(value), value, -jnp.inf)

    def in_jax(chart: Map | None) -> Any:
        return jax.tree_util.Partial(charted, as_arrays(chart))

    def on_host(chart: Map | None) -> Callable[[np.ndarray], np.ndarray]:
        def evaluate(points: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                x, log_stretch = (points.T, 0) if chart is None else chart.outward(points.T)
                values = function.on_host(x.T) + log_stretch
                return np.where(domain.holds(x.T) & np.isfinite(values), values, -np.inf)

        return evaluate

    scout_key, run_key, chain_key, fit_key, check_key = jax.random.split(key, 5)
    chart = domain.unconstraining()
    size = min(DRAWS_PER_RUN, 1024 if function.work > 5000 else 2048)
    with progress_bar("Drawing", RUNS + 2, progress) as advance:
        scouts = scout(scout_key, in_jax(chart), dim, _scouted_box(domain, chart))
        runs = smc.independent_runs(run_key, in_jax(chart), scouts, RUNS, size, advance)
        points = np.concatenate([run.draws for run in runs])
        if not all(run.finished for run in runs) or np.isfinite(on_host(chart)(points)).mean() < 0.99:
            raise ValueError(
                "Tempering did not reach this log-density. Check that it can be normalised, or give bounds."
            )
        check_rounding(points, on_host(chart), jax.jit(jax.vmap(in_jax(chart))))
        scout_values, scouts = on_host(chart)(scouts), _outward(chart, scouts)
        high_scouts = scouts[scout_values > np.quantile(on_host(chart)(points), 0.25)]
        chart, chains = _eased(chain_key, chart, points, in_jax, on_host)
        advance(1)
        history = chains.advance(DRAWS_PER_RUN // size)
        advance(1)
    by_run = [part.reshape(-1, dim) for part in np.split(history, RUNS, axis=1)]
    draws = np.random.default_rng(0).permutation(np.concatenate(by_run))
    with np.errstate(all="ignore"):
        high_scouts = high_scouts if chart is None else chart.inward(high_scouts.T).T
    runs = [run._replace(draws=own) for run, own in zip(runs, by_run, strict=True)]
    diagnostics = agreement(runs, high_scouts[np.isfinite(high_scouts).all(axis=1)], draws)
    warn_of_search(diagnostics)

    if not is_free:
        chart, draws = None, _outward(chart, draws)
    for propose in (charting.straightening, charting.whitening)[chart is None :] if is_free else ():
        if (last := propose(draws)) is not None:
            chart, draws = chained(chart, last), last.inward(draws.T).T
    to_user = functools.partial(_outward, chart)
    fit: Target | None
    fit, diagnostics["mixture_mismatch"], draws = best_mixture(
        draws, on_host(chart), checks.host_generator(fit_key), to_user
    )
    diagnostics["components"] = 0.0 if fit is None else float(len(fit.weights))
    if fit is None:
        gradient = jax.jit(jax.vmap(jax.grad(in_jax(chart))))
        fit = _network(
            fit_key, draws, in_batches(gradient, draws.astype(float_type()), 1024).astype(np.float64), progress
        )
    diagnostics.update(fidelity(check_key, fit, draws, to_user))
    return Fitted(fit, diagnostics, dim, fit._has_log_density, _map=chart)


def _outward(chart: Map | None, points: np.ndarray) -> np.ndarray:
    return points if chart is None else chart.outward(points.T)[0].T


def _scouted_box(domain: Domain, chart: Map | None) -> np.ndarray | None:
    if not np.isfinite(domain.bounds).all():
        return None
    if chart is None:
        return domain.bounds
    low, high = domain.box()
    with np.errstate(all="ignore"):
        ends = chart.inward(np.stack([low + 1e-3 * (high - low), high - 1e-3 * (high - low)], axis=1)).T
    return ends if np.isfinite(ends).all() else None


def _eased(key: Array, chart: Map | None, points: np.ndarray, in_jax: Any, on_host: Any) -> tuple[Map | None, Chains]:
    """Coordinates in which chains mix, and chains that have mixed in them."""
    if (logs := charting.positive_axes(points, on_host(chart))) is not None:
        chart, points = chained(chart, logs), logs.inward(points.T).T
    for _ in range(_MOST_FUNNELS):
        found = charting.funnel(points, on_host(chart)(points))
        if found is None:
            break
        inner, pivot = found
        for is_last in (False, False, True):  # chains reach further down the neck, which then fixes the map better
            points = inner.inward(points.T).T
            if is_last:
                break
            key, own = jax.random.split(key)
            points = _outward(inner, Chains(own, in_jax(chained(chart, inner)), points).advance(5)[-1])
            inner = charting.funnel_about(points, pivot)
        chart = chained(chart, inner)
    chains = Chains(key, in_jax(chart), points)
    first, memory = on_host(chart)(points), 1.0
    for _ in range(24):  # separates the copies that resampling made, and fills out the tails
        with np.errstate(invalid="ignore", divide="ignore"):
            before, memory = memory, np.corrcoef(first, on_host(chart)(chains.advance(4)[-1]))[0, 1]
        if not 0.05 < memory < before - 0.01:  # forgotten, or held for good by separate modes
            break
    return chart, chains


def _network(key: Array, draws: np.ndarray, gradients: np.ndarray, progress: bool) -> Target:
    from activejax.sources.learning import training
    from activejax.sources.learning.data import Data

    # The gradients teach the score only if the density has no jumps, and then Stein's identity holds.
    stein = np.mean(gradients * (draws - draws.mean(axis=0)), axis=0)
    usable = gradients if np.allclose(stein, -1, atol=0.25) else None
    data = Data(draws, None, None, np.ones(draws.shape[1]))
    return training.fit(key, data, usable, steps=6000, batch_size=256, progress=progress)
