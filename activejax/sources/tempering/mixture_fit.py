"""Fit a Gaussian mixture to draws, judge it against the known log-density, and improve both in turn."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn import mixture
from sklearn.exceptions import ConvergenceWarning

from activejax.base.grid import HostDensity
from activejax.densities.mixture import GaussianMixture

_GOOD_ENOUGH = 0.03
_MOST_SEARCHED = 16_000  # draws on which the number of components is chosen


class MixtureFit(NamedTuple):
    fit: GaussianMixture | None  # None if no mixture fits
    mismatch: float
    draws: np.ndarray


def best_mixture(
    draws: np.ndarray, density: HostDensity, generator: np.random.Generator, to_user: Callable[[np.ndarray], np.ndarray]
) -> MixtureFit:
    centre, scale = draws.mean(axis=0), draws.std(axis=0)
    points, values = (draws - centre) / scale, density(draws)
    tolerated = min(0.06 * draws.shape[1], 1.0)

    def keeps_spreads(model: mixture.GaussianMixture) -> bool:
        """EM matches them where it works, but a map to the user's coordinates can magnify the tails."""
        return spread_excess(to_user(centre + scale * model.sample(len(points))[0]), to_user(draws)).max() < 0.005

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the mismatch is the judge
        model, mismatch = _search(points[:_MOST_SEARCHED], values[:_MOST_SEARCHED], tolerated, keeps_spreads)
        if mismatch > 2 * tolerated:
            return MixtureFit(None, mismatch, draws)
        # Proposals from the fit jump between modes and scales, which HMC cannot. So the draws improve, then the fit.
        model.set_params(warm_start=True, max_iter=4, random_state=np.random.RandomState(generator.integers(2**31)))
        for _ in range(6):
            before = values.mean()
            points, values = _metropolis(model, points, values, lambda z: density(centre + scale * z), generator)
            model.fit(points)
            if abs(values.mean() - before) < 0.01 * values.std():
                break
    mismatch = _mismatch(model, points, values)
    fit = GaussianMixture(centre + scale * model.means_, model.covariances_ * np.outer(scale, scale), model.weights_)
    return MixtureFit(fit if mismatch < tolerated else None, mismatch, centre + scale * points)


def _mismatch(model: mixture.GaussianMixture, points: np.ndarray, values: np.ndarray) -> float:
    """Half the variance of log p − log q: about the KL divergence when small, whatever the normalisation."""
    gaps = values - model.score_samples(points)
    return float(np.var(np.clip(gaps, *np.quantile(gaps, [0.01, 0.99]))) / 2)


def _search(
    points: np.ndarray, values: np.ndarray, tolerated: float, is_faithful: Callable[[Any], bool]
) -> tuple[mixture.GaussianMixture, float]:
    split, dim = len(points) // 8, points.shape[1]
    best, least, before = None, np.inf, np.inf
    for components in (1, 2, 4, 8, 16, 32):
        too_few_draws = components * dim * (dim + 1) > 2 * len(points) and components > 1
        has_stalled = components > 4 and least > (0.7 if least > tolerated else 0.85) * before
        is_settled = least < _GOOD_ENOUGH * max(1, dim / 10) or has_stalled
        if too_few_draws or (is_settled and (least > tolerated or is_faithful(best))):
            break
        before = least
        for model in _candidates(points[split:], values[split:], components):
            mismatch = _mismatch(model, points[:split], values[:split])
            if mismatch < (1.1 if is_settled else 0.9) * least:
                best, least = model, mismatch
    return best, least


def _candidates(points: np.ndarray, values: np.ndarray, components: int) -> list[mixture.GaussianMixture]:
    """EM from two starts: clusters by place, for modes, and shells by density, for scales within scales."""
    starts: list[dict[str, object]] = [{}]
    if components > 1:
        shells = [points[rows] for rows in np.array_split(np.argsort(values), components)]
        ridge = 1e-8 * np.eye(points.shape[1])
        starts.append(
            {
                "means_init": np.array([shell.mean(axis=0) for shell in shells]),
                "precisions_init": np.array([np.linalg.inv(np.cov(shell.T) + ridge) for shell in shells]),
                "weights_init": np.full(components, 1 / components),
            }
        )
    options = {"reg_covar": 1e-8, "max_iter": 20, "tol": 3e-3, "random_state": 0}
    return [mixture.GaussianMixture(components, **options, **start).fit(points) for start in starts]


def _metropolis(
    model: mixture.GaussianMixture,
    points: np.ndarray,
    values: np.ndarray,
    density: HostDensity,
    generator: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Independence Metropolis-Hastings, which leaves the true density as it is however poor the fit."""
    gaps = values - model.score_samples(points)
    for _ in range(2):
        proposals = generator.permutation(model.sample(len(points))[0])
        proposed = density(proposals)
        proposed_gaps = proposed - model.score_samples(proposals)
        accepted = proposed_gaps > gaps - generator.exponential(size=len(points))
        points = np.where(accepted[:, None], proposals, points)
        values, gaps = np.where(accepted, proposed, values), np.where(accepted, proposed_gaps, gaps)
    return points, values


def spread_excess(made: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """On each axis, by what share the spreads differ beyond their noise. 0 where a few draws decide the spread."""
    with np.errstate(all="ignore"):
        standard = (draws - draws.mean(axis=0)) / draws.std(axis=0)
        kurtosis = np.mean(standard**4, axis=0)
        noise = np.sqrt((kurtosis - 1) / 4 * (2 / len(draws) + 1 / len(made)))
        return np.where(kurtosis < 100, np.abs(made.std(axis=0) / draws.std(axis=0) - 1) - 2.5 * noise, 0)
