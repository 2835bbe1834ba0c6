"""How far to trust the SMC draws, and the target that was fitted to them."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import spatial, stats

from activejax.base import checks
from activejax.base.grid import HostDensity
from activejax.base.pytree import float_type
from activejax.densities.target import Target
from activejax.engine.sampling import sample
from activejax.judging.distances import total_variation
from activejax.laws.schedule import suitable_tau
from activejax.particles import AOUP
from activejax.sources.tempering import smc
from activejax.sources.tempering.mixture_fit import spread_excess


def agreement(runs: list[smc.Run], high_scouts: np.ndarray, draws: np.ndarray) -> dict[str, float]:
    size, scale = len(runs[0].draws), draws.std(axis=0)
    # Independent draws would give run means with a variance of 1/size, in standard units.
    scatter = np.var([run.draws.mean(axis=0) / scale for run in runs], axis=0, ddof=1).mean()
    halves = [np.concatenate([run.draws for run in part]) for part in (runs[::2], runs[1::2])]
    nearest = spatial.distance.cdist(draws[-500:] / scale, draws[:-500][:8000] / scale).min(axis=1)
    unseen = spatial.distance.cdist(high_scouts / scale, draws[:-500][:8000] / scale).min(axis=1) > 1.5 * nearest.max()
    return {
        "effective_sample_size": float(min(len(runs) / scatter, len(runs) * size)),
        "least_weight_share": min(run.least_ess for run in runs),
        "log_normaliser": float(np.mean([run.log_normaliser for run in runs])),
        "log_normaliser_spread": float(np.std([run.log_normaliser for run in runs], ddof=1)),
        "run_disagreement": total_variation(halves[0] / scale, halves[1] / scale),
        "run_disagreement_floor": total_variation(*np.split(draws / scale, 2)),
        "missed_scouts": float(unseen.sum()),
    }


def warn_of_search(figures: dict[str, float]) -> None:
    size, gap = figures["effective_sample_size"], figures["run_disagreement"]
    scatter, missed = figures["log_normaliser_spread"], figures["missed_scouts"]
    tests = (
        (size < 400, f"the effective sample size is {size:.0f}"),
        (gap > figures["run_disagreement_floor"] + 0.1, f"independent runs differ by a total variation of {gap:.2f}"),
        (scatter > 0.3, f"the runs' log-normalisers scatter by {scatter:.2g}"),
        (missed > 0, f"{missed:.0f} trial chains found high density where no draw lies"),
    )
    if signs := [sign for is_seen, sign in tests if is_seen]:
        checks.warn(
            f"Modes may be missed or wrongly weighted: {'; '.join(signs)}. "
            "Give tighter bounds, change variables, or train on draws from a sampler made for this density."
        )


def check_rounding(points: np.ndarray, exact: HostDensity, working: Callable[[Any], Any]) -> None:
    """Chains run in the working precision, and the host in float64 if the function allows."""
    points = points[:: max(len(points) // 256, 1)].astype(float_type())
    values, rounded = exact(points.astype(np.float64)), np.asarray(working(points))
    kept = np.isfinite(values) & np.isfinite(rounded)
    error = max(np.std(values[kept] - rounded[kept]), np.spacing(np.abs(rounded[kept]).max()) / 3)
    if error > 0.1:
        checks.warn(
            f"{float_type()} rounds this log-density by about {error:.2g}, so the draws may be wrong. "
            "Subtract its constant, or set JAX_ENABLE_X64=1."
        )


def fidelity(
    key: Array, fit: Target, draws: np.ndarray, to_user: Callable[[np.ndarray], np.ndarray]
) -> dict[str, float]:
    """Compare the fit with the draws: as a whole, and axis by axis in the user's coordinates."""
    n, scale = len(draws) // 16, draws.std(axis=0)
    made = fit._draw(key, len(draws))
    if made is None:
        with warnings.catch_warnings(action="ignore", category=checks.ActivejaxWarning):  # losses show in the figure
            result = sample(key, fit, AOUP(suitable_tau(fit, 1) / 10), n)
        made = jnp.where(result.lost[:, None], 1e6, result.positions)
    positions = np.asarray(made, np.float64)
    error, floor = (total_variation(points[:n] / scale, draws[n:] / scale) for points in (positions, draws))
    with np.errstate(over="ignore"):
        ours, theirs = to_user(positions), to_user(draws)
    shifts = stats.ks_2samp(ours, theirs, method="asymp").statistic
    noise = 2.2 * (1 / len(ours) + 2 / len(theirs)) ** 0.5
    if error > floor + 0.07 or shifts.max() > 0.01 + noise:
        checks.warn(
            f"The fit is poor: its samples differ from the draws by a total variation of {error:.2f}, where "
            f"{floor:.2f} is the floor, and by {shifts.max():.1%} of the mass on axis {shifts.argmax()}. "
            "Give the limits of its support, or change variables to make the density simpler."
        )
    elif (excess := spread_excess(ours, theirs)).max() > 0.035:
        axis = excess.argmax()
        checks.warn(
            f"The fit is poor in the tails: the spread on axis {axis} is {ours[:, axis].std():.3g}, and that of the "
            f"draws {theirs[:, axis].std():.3g}. Change variables to make the density simpler."
        )
    return {"sample_error": error, "sample_error_floor": floor, "marginal_error": float(shifts.max())}
