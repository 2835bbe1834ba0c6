"""Non-centring: coordinates in which a funnel, such as a hierarchical model's, is straight."""

import itertools

import numpy as np
from scipy import linalg

from activejax.densities.coordinates import Affine, Funnel, Map, Then, chained
from activejax.sources.exploring.importance import Cloud

_MOST_FUNNELS = 4


def gaussian_mismatch(points: np.ndarray, values: np.ndarray) -> float:
    """Half the variance of log p − log q, for the Gaussian q of these draws."""
    offsets = (points - points.mean(axis=0)) / points.std(axis=0)
    gaps = values + np.sum(offsets @ np.linalg.pinv(np.cov(offsets.T), hermitian=True) * offsets, axis=1) / 2
    return float(np.var(np.clip(gaps, *np.quantile(gaps, [0.01, 0.99]))) / 2)


def non_centring(cloud: Cloud) -> Map | None:
    """For each funnel that it clearly helps to straighten."""
    rows, chart = cloud.resampled(4096), None
    points, values = cloud.points[rows], cloud.values[rows]
    for _ in range(_MOST_FUNNELS if cloud.effective_size() > 20 * points.shape[1] else 0):
        standard, before = (points - points.mean(axis=0)) / points.std(axis=0), gaussian_mismatch(points, values)
        # The pivot sets how high the density is, since it sets how narrow the other axes are.
        pulls = np.abs(standard.T @ (np.argsort(np.argsort(values)) / len(values) - 0.5)) * 12**0.5 / len(values)
        if before < 0.03 * points.shape[1] or pulls.max() < 0.3:
            break
        inner = _funnel_about(points, int(pulls.argmax()))
        y = inner.inward(points.T)
        points, values = y.T, values + inner.outward(y)[1]
        if not gaussian_mismatch(points, values) < 0.75 * before:
            break
        chart = chained(chart, inner)
    return chart


def _funnel_about(points: np.ndarray, pivot: int) -> Map:
    """The neck is where the other axes are narrowest. It tells which directions shrink, and onto what."""
    dim, others = points.shape[1], np.arange(points.shape[1]) != pivot
    level, rest = points[:, pivot] - points[:, pivot].mean(), points[:, others]
    low, high = np.quantile(level, [0.25, 0.75])
    spreads = [np.cov(rest[rows].T) for rows in (level < low, level > high)]
    sign = np.sign(np.linalg.slogdet(spreads[1])[1] - np.linalg.slogdet(spreads[0])[1])
    rate = sign * np.abs(np.log(linalg.eigvalsh(*spreads))).max() / (4 * (high - low))
    for _ in range(3):
        weights = np.exp(-2 * rate * level)
        weights = np.minimum(weights, np.sort(weights)[-4 * dim])  # a few draws must not decide it
        centre = np.average(rest, axis=0, weights=weights)
        directions = linalg.eigh(np.cov(rest.T, aweights=weights), np.cov(rest.T))[1]
        along = (rest - centre) @ directions
        rates, limits, widths = _scale_laws(along, level / level.std())
        rate = rates[np.abs(rates).argmax()] / level.std()
    matrix, whole_centre, laws = np.eye(dim) * level.std(), points.mean(axis=0), np.zeros((2, dim))
    matrix[np.ix_(others, others)] = np.linalg.inv(directions.T) * widths
    whole_centre[others], laws[:, others] = centre, (rates, limits)
    return Then(Affine.of(whole_centre, matrix), Funnel(1.0 * ~others, *laws))


def _scale_laws(along: np.ndarray, level: np.ndarray) -> np.ndarray:
    """For each column, the likeliest rate, limit and width of a Gaussian with precision exp(−2·rate·level) + limit."""
    sizes = np.geomspace(0.25, 5, 100)
    options = [(0.0, 0.0), *itertools.product([*sizes, *-sizes], [0.0, *np.geomspace(0.01, 3, 12)])]
    rates, limits = np.array(options).T
    groups = np.argsort(level).reshape(256, -1)
    precisions = np.exp(-2 * rates[:, None] * level[groups].mean(axis=1)) + limits[:, None]
    variances = precisions @ np.mean(along[groups] ** 2, axis=1) / len(groups)
    costs = np.log(variances) - np.log(precisions).mean(axis=1, keepdims=True) + 0.01 * (rates != 0)[:, None]
    best = (costs + 0.0005 * (limits > 0)[:, None]).argmin(axis=0)
    return np.array([rates[best], limits[best], np.sqrt(variances[best, np.arange(len(best))])])
