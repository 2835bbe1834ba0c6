"""Draw from a log-density, fit a target to the draws, and say how far to trust it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import spatial

from activejax import _checks
from activejax._progress import progress_bar
from activejax._pytree import float_type
from activejax.metrics.distances import total_variation
from activejax.particles import AOUP
from activejax.sampling import sample
from activejax.schedule import suitable_tau
from activejax.targets.base import Target
from activejax.targets.fitted import Fitted
from activejax.tempering import smc
from activejax.tempering.mixture_fit import best_mixture

RUNS = 4
DRAWS_PER_RUN = 16_384


def fit_log_density(key: Array, unbounded: smc.LogDensity, dim: int, box: np.ndarray | None, progress: bool) -> Target:
    def log_density(x: Array) -> Array:
        return (
            unbounded(x) if box is None else jnp.where(jnp.all((x >= box[0]) & (x <= box[1])), unbounded(x), -jnp.inf)
        )

    batched = jax.jit(jax.vmap(jax.value_and_grad(log_density)))

    def on_host(points: np.ndarray) -> np.ndarray:
        return np.asarray(batched(points.astype(float_type()))[0], np.float64)

    scout_key, run_key, fit_key, check_key = jax.random.split(key, 4)
    scouts = smc.scout(scout_key, log_density, dim, box)
    with progress_bar("Tempering", RUNS, progress) as advance:
        runs = smc.independent_runs(run_key, log_density, scouts, RUNS, DRAWS_PER_RUN, advance)
    draws = np.random.default_rng(0).permutation(np.concatenate([run.draws for run in runs]))
    if not all(run.finished for run in runs) or not np.isfinite(on_host(draws)).all():
        raise ValueError("Tempering did not reach this log-density. Check that it can be normalised, or give bounds.")
    diagnostics = _agreement(runs, scouts[on_host(scouts) > np.quantile(on_host(draws), 0.25)], draws)
    _warn_of_search(diagnostics)

    fit: Target | None
    fit, diagnostics["mixture_mismatch"], draws = best_mixture(draws, on_host, _checks.host_generator(fit_key))
    diagnostics["components"] = 0.0 if fit is None else float(len(fit.weights))
    if fit is None:
        fit = _network(fit_key, draws, np.asarray(batched(draws.astype(float_type()))[1], np.float64), progress)
    diagnostics.update(_fidelity(check_key, fit, draws))
    return Fitted(fit, diagnostics, dim, fit._has_log_density)


def _network(key: Array, draws: np.ndarray, gradients: np.ndarray, progress: bool) -> Target:
    from activejax.learning import training
    from activejax.learning.data import Data

    # The gradients teach the score only if the density has no jumps, and then Stein's identity holds.
    stein = np.mean(gradients * (draws - draws.mean(axis=0)), axis=0)
    usable = gradients if np.allclose(stein, -1, atol=0.25) else None
    return training.fit(key, Data(draws, None, None, np.ones(draws.shape[1])), usable, show_progress=progress)


def _agreement(runs: list[smc.Run], high_scouts: np.ndarray, draws: np.ndarray) -> dict[str, float]:
    size, scale = len(runs[0].draws), draws.std(axis=0)
    # Independent draws would give run means with a variance of 1/size, in standard units.
    scatter = np.var([run.draws.mean(axis=0) / scale for run in runs], axis=0, ddof=1).mean()
    halves = [np.concatenate([run.draws for run in part]) for part in (runs[::2], runs[1::2])]
    nearest = spatial.distance.cdist(draws[-500:] / scale, draws[:8000] / scale).min(axis=1)
    unseen = spatial.distance.cdist(high_scouts / scale, draws[:8000] / scale).min(axis=1) > 1.5 * nearest.max()
    return {
        "effective_sample_size": float(min(len(runs) / scatter, len(runs) * size)),
        "least_weight_share": min(run.least_ess for run in runs),
        "log_normaliser": float(np.mean([run.log_normaliser for run in runs])),
        "log_normaliser_spread": float(np.std([run.log_normaliser for run in runs], ddof=1)),
        "run_disagreement": total_variation(halves[0] / scale, halves[1] / scale),
        "run_disagreement_floor": total_variation(*np.split(draws / scale, 2)),
        "missed_scouts": float(unseen.sum()),
    }


def _warn_of_search(figures: dict[str, float]) -> None:
    signs = {
        f"the effective sample size is {figures['effective_sample_size']:.0f}": figures["effective_sample_size"] < 400,
        f"independent runs differ by a total variation of {figures['run_disagreement']:.2f}": figures[
            "run_disagreement"
        ]
        > figures["run_disagreement_floor"] + 0.1,
        f"their log-normalisers scatter by {figures['log_normaliser_spread']:.2g}": figures["log_normaliser_spread"]
        > 0.3,
        f"{figures['missed_scouts']:.0f} trial chains found high density where no draw lies": figures["missed_scouts"]
        > 0,
    }
    if any(signs.values()):
        _checks.warn(
            f"Modes may be missed or wrongly weighted: {'; '.join(sign for sign, seen in signs.items() if seen)}. "
            "Give tighter bounds, change variables, or train on draws from a sampler made for this density."
        )


def _fidelity(key: Array, fit: Target, draws: np.ndarray) -> dict[str, float]:
    """Compare active particles on the fit with the SMC draws."""
    n, scale = len(draws) // 16, draws.std(axis=0)
    with warnings.catch_warnings(action="ignore", category=_checks.ActivejaxWarning):  # losses show in the figure
        result = sample(key, fit, AOUP(suitable_tau(fit, 1) / 10), n)
    positions = np.where(np.asarray(result.lost)[:, None], 1e6, np.asarray(result.positions) / scale)
    error, floor = (total_variation(points, draws[n:] / scale) for points in (positions, draws[:n] / scale))
    if error > floor + 0.07:
        _checks.warn(
            f"The fit is poor: samples differ from the SMC draws by a total variation of {error:.2f}, where "
            f"{floor:.2f} is the floor. Change variables to make the density simpler."
        )
    return {"sample_error": error, "sample_error_floor": floor}
