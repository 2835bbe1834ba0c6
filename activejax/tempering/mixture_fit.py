"""Fit a Gaussian mixture to draws, and judge it against the known log-density."""

import warnings

import jax
import numpy as np
from jax import Array
from scipy import special
from sklearn import mixture
from sklearn.exceptions import ConvergenceWarning

from activejax.tabulation.grid import HostDensity
from activejax.targets import GaussianMixture

_GOOD_ENOUGH = 0.03


def best_mixture(key: Array, draws: np.ndarray, density: HostDensity) -> tuple[GaussianMixture | None, float]:
    """The mixture, or None if none fits, and its mismatch.

    The mismatch is half the variance of log p − log q on held-out draws: about the KL divergence when small,
    and blind to the unknown normalisation.
    """
    dim = draws.shape[1]
    centre, scale = draws.mean(axis=0), draws.std(axis=0)
    standard, values = (draws - centre) / scale, density(draws)
    held, kept = slice(len(draws) // 8), slice(len(draws) // 8, None)
    tolerated, best, least = min(0.06 * dim, 1.0), None, np.inf
    for components in (1, 2, 4, 8, 16, 32):
        too_few_draws = components * dim * (dim + 1) > len(draws) and components > 1
        if least < _GOOD_ENOUGH or too_few_draws or (components > 4 and least > 4 * tolerated):
            break
        for model in _candidates(standard[kept], values[kept], components):
            mismatch = float(np.var(values[held] - model.score_samples(standard[held])) / 2)
            if mismatch < 0.9 * least:
                best, least = model, mismatch
    if best is None or least > tolerated:
        return None, least
    fit = GaussianMixture(centre + scale * best.means_, best.covariances_ * np.outer(scale, scale), best.weights_)
    # Importance sampling from the fit gives the modes' weights far more exactly than the draws do.
    proposals = np.asarray(fit.draw(jax.random.fold_in(key, 0), len(draws)), np.float64)
    standard = (proposals - centre) / scale
    shares = special.softmax(np.nan_to_num(density(proposals), nan=-np.inf) - best.score_samples(standard))
    if 1 / np.sum(shares**2) > 0.3 * len(shares):
        fit = GaussianMixture(fit.means, fit.covariances, shares @ best.predict_proba(standard))
    return fit, least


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
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the mismatch is the judge
        return [
            mixture.GaussianMixture(components, reg_covar=1e-7, max_iter=40, tol=3e-3, random_state=0, **start).fit(
                points
            )
            for start in starts
        ]
