"""Coordinates for a hierarchy with many groups: the axes are made standard, given the few that govern them."""

import numpy as np
from scipy import linalg

from activejax.densities.conditional_map import Conditional
from activejax.densities.coordinates import Affine, Map, Then, chained
from activejax.sources.charts.marginals import gaussianising
from activejax.sources.exploring.importance import Cloud

_MOST_PIVOTS = 3
_LEAST_PULL = 0.12  # the correlation of a pivot with the distance of the other axes from their centre
_LEAST_DRAWS = 20  # for each axis
_NEWTON_STEPS = 6


def conditioning(cloud: Cloud) -> Map | None:
    """None if no axis governs the others' scale."""
    chart, dim = None, cloud.points.shape[1]
    for _ in range(_MOST_PIVOTS if cloud.effective_size() > _LEAST_DRAWS * dim else 0):
        if (pivot := _pivot(cloud.typical(len(cloud.points)))) is None:
            break
        is_pivot = np.arange(dim) == pivot
        stretch = gaussianising(cloud, is_pivot)
        points = cloud.within(stretch).typical(len(cloud.points))
        standard = Affine.of(points.mean(axis=0), np.diag(points.std(axis=0)))
        inner = chained(stretch, standard, _given(standard.inward(points.T), is_pivot))
        chart, cloud = chained(chart, inner), cloud.within(inner)
    return chart


def rough_conditioning(cloud: Cloud) -> Map:
    """On one pivot, or on none. The map always has the same form, so that chains in it compile once."""
    (n, dim), points = cloud.points.shape, cloud.points
    standard = Affine.of(points.mean(axis=0), np.diag(points.std(axis=0)))
    if n > _LEAST_DRAWS * dim and (pivot := _pivot(points)) is not None:
        return Then(standard, _given(standard.inward(points.T), np.arange(dim) == pivot))
    level = np.zeros((dim, len(Conditional.terms(np.zeros(1)))))
    return Then(standard, Conditional(np.zeros(dim), level, level, np.eye(dim), np.eye(dim), np.float64(0)))


def _pivot(points: np.ndarray) -> int | None:
    z = (points - points.mean(axis=0)) / points.std(axis=0)
    log_radii = np.log(np.vecdot(z @ np.linalg.pinv(z.T @ z / len(z), hermitian=True), z))
    pulls = np.abs(z.T @ (log_radii - log_radii.mean())) / len(z) / log_radii.std()
    return int(pulls.argmax()) if pulls.max() > _LEAST_PULL else None


def _given(x: np.ndarray, is_pivot: np.ndarray) -> Conditional:
    """The directions are those in which the residuals' covariance and its change with the pivot are both diagonal."""
    (t,), rest = x[is_pivot], x[~is_pivot]
    terms, weights = Conditional.terms(t), np.ones(len(t))
    for _ in range(2):  # the second time, draws in the neck count for more, since they are nearer to the curve
        shifts = np.linalg.solve(terms * weights @ terms.T, terms * weights @ rest.T).T
        residuals = rest - shifts @ terms
        directions = linalg.eigh(residuals * (weights * t) @ residuals.T, residuals * weights @ residuals.T)[1].T
        log_scales = _log_scales((directions @ residuals) ** 2, terms)
        weights = np.exp(-2 * log_scales.mean(axis=0) @ terms)
        weights = np.minimum(weights, np.quantile(weights, 0.95))
    curves, inverse = np.zeros((2, len(x), len(terms))), np.eye(len(x))
    curves[:, ~is_pivot], inverse[np.ix_(~is_pivot, ~is_pivot)] = (shifts, log_scales), directions
    return Conditional(
        1.0 * is_pivot, curves[0], curves[1], np.linalg.inv(inverse), inverse, -np.linalg.slogdet(inverse)[1]
    )


def _log_scales(squares: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The likeliest curves for the log of each row's standard deviation, by Fisher scoring."""
    regression = np.linalg.pinv(terms)
    log_variances = (np.log(squares + 1e-12 * squares.mean()) + 1.27) @ regression  # the log of χ² has a mean of −1.27
    for _ in range(_NEWTON_STEPS):
        log_variances += np.minimum(squares * np.exp(-log_variances @ terms) - 1, 30) @ regression
    return log_variances / 2
