"""Draw from a log-density, fit a target to the draws, and say how far to trust it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.progress import progress_bar
from activejax.base.pytree import float_type
from activejax.densities.fitted import Fitted
from activejax.densities.target import Target
from activejax.sources.tempering import smc
from activejax.sources.tempering.diagnostics import agreement, fidelity, warn_of_search
from activejax.sources.tempering.hmc import LogDensity
from activejax.sources.tempering.mixture_fit import best_mixture
from activejax.sources.tempering.scouts import scout

RUNS = 4
DRAWS_PER_RUN = 16_384


def fit_log_density(key: Array, unbounded: LogDensity, dim: int, box: np.ndarray | None, progress: bool) -> Target:
    def log_density(x: Array) -> Array:
        is_inside = True if box is None else jnp.all((x >= box[0]) & (x <= box[1]))
        return jnp.where(is_inside, unbounded(x), -jnp.inf)

    batched = jax.jit(jax.vmap(jax.value_and_grad(log_density)))

    def on_host(points: np.ndarray) -> np.ndarray:
        return np.asarray(batched(points.astype(float_type()))[0], np.float64)

    scout_key, run_key, fit_key, check_key = jax.random.split(key, 4)
    scouts = scout(scout_key, log_density, dim, box)
    with progress_bar("Tempering", RUNS, progress) as advance:
        runs = smc.independent_runs(run_key, log_density, scouts, RUNS, DRAWS_PER_RUN, advance)
    draws = np.random.default_rng(0).permutation(np.concatenate([run.draws for run in runs]))
    if not all(run.finished for run in runs) or not np.isfinite(on_host(draws)).all():
        raise ValueError("Tempering did not reach this log-density. Check that it can be normalised, or give bounds.")
    diagnostics = agreement(runs, scouts[on_host(scouts) > np.quantile(on_host(draws), 0.25)], draws)
    warn_of_search(diagnostics)

    fit: Target | None
    fit, diagnostics["mixture_mismatch"], draws = best_mixture(draws, on_host, checks.host_generator(fit_key))
    diagnostics["components"] = 0.0 if fit is None else float(len(fit.weights))
    if fit is None:
        fit = _network(fit_key, draws, np.asarray(batched(draws.astype(float_type()))[1], np.float64), progress)
    diagnostics.update(fidelity(check_key, fit, draws))
    return Fitted(fit, diagnostics, dim, fit._has_log_density)


def _network(key: Array, draws: np.ndarray, gradients: np.ndarray, progress: bool) -> Target:
    from activejax.sources.learning import training
    from activejax.sources.learning.data import Data

    # The gradients teach the score only if the density has no jumps, and then Stein's identity holds.
    stein = np.mean(gradients * (draws - draws.mean(axis=0)), axis=0)
    usable = gradients if np.allclose(stein, -1, atol=0.25) else None
    return training.fit(key, Data(draws, None, None, np.ones(draws.shape[1])), usable, progress=progress)
