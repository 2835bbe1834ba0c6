"""Coordinates that make a density in many dimensions nearly Gaussian, from draws of it."""

import itertools

import numpy as np
from scipy import integrate, linalg, special

from activejax.base.grid import HostDensity
from activejax.densities.coordinates import Affine, Funnel, Limits, Map, Stretch, chained

_UNEQUAL = 100.0  # the ratio of principal widths that one blur can serve


def gaussian_mismatch(points: np.ndarray, values: np.ndarray) -> float:
    """Half the variance of log p − log q, for the Gaussian q of these draws."""
    offsets = (points - points.mean(axis=0)) / points.std(axis=0)
    gaps = values + np.sum(offsets @ np.linalg.pinv(np.cov(offsets.T), hermitian=True) * offsets, axis=1) / 2
    return float(np.var(np.clip(gaps, *np.quantile(gaps, [0.01, 0.99]))) / 2)


def positive_axes(points: np.ndarray, density: HostDensity) -> Map | None:
    """A log for each axis whose mass reaches down to a wall at zero."""
    is_walled = (points.min(axis=0) > 0) & (points.min(axis=0) < 0.3 * points.std(axis=0))
    for axis in np.flatnonzero(is_walled):
        beyond = points[np.argsort(points[:, axis])[:16]]
        beyond[:, axis] *= -1e-3
        is_walled[axis] = not np.isfinite(density(beyond)).any()
    return Limits(np.where(is_walled, 0.0, -np.inf), np.full(len(is_walled), np.inf)) if is_walled.any() else None


def whitening(points: np.ndarray) -> Map | None:
    units = points.std(axis=0)
    root = units[:, None] * np.linalg.cholesky(np.corrcoef(points.T) + 1e-12 * np.eye(len(units)))
    widths = np.linalg.svd(root)[1]
    is_far = (np.abs(points.mean(axis=0)) > 3000 * units).any()
    return Affine.of(points.mean(axis=0), root) if widths[0] > _UNEQUAL * widths[-1] or is_far else None


def straightening(points: np.ndarray) -> Map | None:
    """Make each plainly skewed marginal Gaussian. A mixture would fit its long tail with a wide component, whose other
    tail an exponential in the user's coordinates then magnifies."""
    scores, knots = np.linspace(-3.3, 3.3, 12), np.linspace(-8, 8, 257)
    marks = np.quantile(points, special.ndtr(scores), axis=0).T
    coarse = np.log(np.maximum(np.diff(marks), 1e-300) / np.diff(scores))
    is_chosen = (np.ptp(coarse, axis=1) > 0.7) & (np.abs(np.diff(coarse)).max(axis=1) < 0.7)  # and has one mode
    if not is_chosen.any():
        return None
    log_slopes = np.array([np.interp(knots, (scores[1:] + scores[:-1]) / 2, row) for row in coarse])
    values = integrate.cumulative_trapezoid(np.exp(log_slopes), knots, initial=0)
    values += (np.median(points, axis=0) - values[:, len(knots) // 2])[:, None]
    return Stretch(np.full(len(values), knots[0]), is_chosen * (knots[1] - knots[0]), values, log_slopes)


def funnel(points: np.ndarray, values: np.ndarray) -> tuple[Map, int] | None:
    """The non-centring that helps most, and its pivot, if one helps clearly."""
    before, (n, dim) = gaussian_mismatch(points, values), points.shape
    if before < 0.03 * dim or n < 20 * dim:
        return None
    standard = (points - points.mean(axis=0)) / points.std(axis=0)

    def narrowing(axis: int) -> float:
        ends = np.array_split(np.delete(standard, axis, 1)[np.argsort(standard[:, axis])], 4)[::3]
        return abs(np.subtract(*(np.linalg.slogdet(np.cov(end.T) + 1e-9 * np.eye(dim - 1))[1] for end in ends)))

    pivot = max(range(dim), key=narrowing)
    chart = funnel_about(points, pivot)
    y = chart.inward(points.T)
    return (chart, pivot) if gaussian_mismatch(y.T, values + chart.outward(y)[1]) < 0.65 * before else None


def funnel_about(points: np.ndarray, pivot: int) -> Map:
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
    chart = chained(Affine.of(whole_centre, matrix), Funnel(1.0 * ~others, *laws))
    assert chart is not None
    return chart


def _scale_laws(along: np.ndarray, level: np.ndarray) -> np.ndarray:
    """For each column, the likeliest rate, limit and width of a Gaussian with precision exp(−2·rate·level) + limit."""
    sizes = np.geomspace(0.25, 5, 100)
    options = [(0.0, 0.0), *itertools.product([*sizes, *-sizes], [0.0, *np.geomspace(0.01, 3, 12)])]
    rates, limits = np.array(options).T
    precisions = np.exp(-2 * rates[:, None] * level[None, :4096]) + limits[:, None]
    variances = precisions @ along[:4096] ** 2 / precisions.shape[1]
    costs = np.log(variances) - np.log(precisions).mean(axis=1, keepdims=True) + 0.01 * (rates != 0)[:, None]
    best = (costs + 0.0005 * (limits > 0)[:, None]).argmin(axis=0)
    return np.array([rates[best], limits[best], np.sqrt(variances[best, np.arange(len(best))])])
