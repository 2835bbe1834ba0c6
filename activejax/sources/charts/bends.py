"""Coordinates in which a curved ridge, such as Rosenbrock's, is straight."""

import numpy as np
from scipy import special

from activejax.densities.coordinates import Bend
from activejax.sources.exploring.draws import WeightedDraws

_MOST_AXES = 128  # since every pair of axes is fitted
_LEAST_GAIN = 0.03  # in nats, for which an axis is made to follow another
_CLEAR_GAIN = 0.08  # in nats, at which a bend is kept with no further test
_TRIED = 8  # ties for each axis, whose entropies are worked out
_BUMPS_GAIN = 0.02  # by which bumps must beat a parabola


def gaussian_mismatch(points: np.ndarray, values: np.ndarray) -> float:
    """Half the variance of log p − log q, for the Gaussian q of these draws."""
    offsets = (points - points.mean(axis=0)) / points.std(axis=0)
    gaps = values + np.sum(offsets @ np.linalg.pinv(np.cov(offsets.T), hermitian=True) * offsets, axis=1) / 2
    return float(np.var(np.clip(gaps, *np.quantile(gaps, [0.01, 0.99]))) / 2)


def unbending(cloud: WeightedDraws) -> Bend | None:
    """Each axis follows the one that tells most of it, as far as that makes no circle."""
    rows, dim = cloud.resampled(4096), cloud.points.shape[1]
    points, values = cloud.points[rows], cloud.values[rows]
    if dim > _MOST_AXES or cloud.effective_size() < 20 * dim or (before := gaussian_mismatch(points, values)) < 0.1:
        return None
    centre, unit = points.mean(axis=0), points.std(axis=0)
    z, left = (points - centre) / unit, np.empty((2, dim, dim))
    terms = np.stack([np.ones_like(z), *Bend.terms(z)]).T
    fits = np.zeros((2, dim, terms.shape[2], dim))  # a parabola, and a line with bumps, by parent, term and child
    for parent, own in enumerate(terms):
        for kind, used in enumerate((own * (np.arange(len(own.T)) < 3), own * (np.arange(len(own.T)) != 2))):
            fits[kind, parent] = np.linalg.solve(used.T @ used + 1e-3 * np.eye(len(own.T)), used.T @ z)
            left[kind, parent] = np.var(z - used @ fits[kind, parent], axis=0)
    narrowings = -np.log(left + 1e-30) / 2 - np.array([0, _BUMPS_GAIN])[:, None, None] - np.diag(np.full(dim, np.inf))
    best = np.argsort(-narrowings, axis=None)[: _TRIED * dim]
    ties = [tie for tie in zip(*np.unravel_index(best, left.shape), strict=True) if narrowings[tie] > _LEAST_GAIN]
    # Entropies, unlike variances, tell that a partner follows its double well, and not the well its partner.
    entropies = list(map(_entropy, z.T))
    rests = (z[:, child] - terms[parent] @ fits[kind, parent, :, child] for kind, parent, child in ties)
    gains = [
        entropies[child] - _entropy(rest) - kind * _BUMPS_GAIN
        for rest, (kind, _, child) in zip(rests, ties, strict=True)
    ]
    correlations = np.corrcoef(special.ndtri((np.argsort(np.argsort(z.T)) + 1) / (len(z) + 1)))
    parents, roots, curves = list(range(dim)), np.arange(dim), np.zeros((dim, terms.shape[2] - 1))
    beyond_marginals = 0.0  # the greatest gain over making both axes Gaussian, with a correlation
    for gain, (kind, parent, child) in sorted(zip(gains, ties, strict=True), reverse=True):
        beyond = gain + np.log1p(1e-12 - correlations[parent, child] ** 2) / 2
        if beyond > _LEAST_GAIN and parents[child] == child != roots[parent]:
            parents[child], curves[child] = int(parent), unit[child] * fits[kind, parent, 1:, child]
            roots[roots == child], beyond_marginals = roots[parent], max(beyond_marginals, beyond)
    bend = Bend(centre[parents], unit[parents], curves, tuple(parents))
    is_better = beyond_marginals > _CLEAR_GAIN or gaussian_mismatch(bend.inward(points.T).T, values) < 0.6 * before
    return bend if is_better else None


def _entropy(column: np.ndarray) -> float:
    """Up to a constant, from the gaps between quantiles."""
    return float(
        np.log(np.diff(np.sort(column)[(len(column) * np.linspace(0.002, 0.998, 49)).astype(int)]) + 1e-300).mean()
    )
