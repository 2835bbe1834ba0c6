"""Coordinates for a funnel or a hierarchy: the axes are made standard, given the few that govern them."""

import numpy as np
from scipy import linalg

from activejax.densities.conditional_map import Conditional
from activejax.densities.coordinates import Affine, Map, Then, chained
from activejax.sources.exploring.draws import WeightedDraws
from activejax.sources.exploring.modes import WithGradient

_MOST_PIVOTS = 3  # axes that govern the others. Each costs a regression for every axis
_LEAST_PULL = (
    0.08  # the correlation of a pivot with the distance of the other axes from their centre. Later ones need more
)
_LEAST_DRAWS = 20  # for each axis
_MOST_DRAWS, _PASSES, _NEWTON_STEPS = 4096, 3, 2  # a rough chart will do, since the mixture mends it
_SMOOTH = 0.7  # the correlation of a residual with its gradient, from which the gradient is trusted
_HINGES = np.array([-4, -2.5, -1, 0.5, 2])  # in standard deviations of the pivot
_STIFFNESS = 3.0  # draws' worth of belief that a curve does not bend at a hinge. Without it, the last slope is wild


def conditioning(cloud: WeightedDraws, with_gradient: WithGradient) -> Map | None:
    """None if no axis governs the others."""
    dim, chart, pivots = cloud.points.shape[1], None, list[int]()
    x = cloud.typical(min(len(cloud.points), max(_MOST_DRAWS, 2 * _LEAST_DRAWS * dim))).T
    for _ in range(_MOST_PIVOTS if cloud.effective_size() > _LEAST_DRAWS * dim else 0):
        by_level, by_size = _pulls(x.T)
        if (pulls := np.hypot(by_level, by_size)).max() < _LEAST_PULL * (1 + len(pivots) / 2):
            break
        pivots.append(int(pulls.argmax()))
        is_apart = np.abs(by_level) >= max(np.sort(np.abs(by_level))[-_MOST_PIVOTS:][0], _LEAST_PULL / 2)
        if chart is None:
            gradient = with_gradient(x.T)[1].T
        standard = Affine.of(x.mean(axis=1), np.diag(x.std(axis=1)))
        inner = Then(standard, _given(standard.inward(x), standard.pulled(x, gradient), pivots, is_apart))
        chart, x = chained(chart, inner), inner.inward(x)
        gradient = inner.pulled(x, gradient)
    return chart


def _pulls(points: np.ndarray) -> tuple[np.ndarray, ...]:
    """How each axis, and its size, go with the distance of the others from their centre."""
    z = (points - points.mean(axis=0)) / points.std(axis=0)
    radii = np.vecdot(z @ np.linalg.pinv(z.T @ z / len(z), hermitian=True), z)
    log_radii = np.log(np.maximum(radii[:, None] - z**2, 1e-12))
    log_radii = (log_radii - log_radii.mean(axis=0)) / log_radii.std(axis=0)
    return tuple(np.mean(term * log_radii, axis=0) / term.std(axis=0) for term in (z, np.abs(z)))


def _given(x: np.ndarray, gradient: np.ndarray, pivots: list[int], is_apart: np.ndarray) -> Conditional:
    """The directions are those in which the residuals' covariance and its change with the pivot are both diagonal.

    In a Gaussian the gradient is minus the residual over the variance. So the two together give the curves with none
    of the draws' noise, which would otherwise bar the way down a neck. So would a direction that mixed the axes that
    shrink with one that may be the next pivot, so such axes are kept apart.
    """
    is_pivot = np.isin(np.arange(len(x)), pivots)  # the earlier ones stay as they are, and so keep their marginals
    t, rest, gradient = x[pivots[-1]], x[~is_pivot], gradient[~is_pivot]
    terms, centres = Conditional.terms(t, _HINGES), rest
    log_scales = -_log_scales(gradient**2 + 1e-30, terms)
    may_mix = np.outer(*[~is_apart[~is_pivot]] * 2) | np.eye(len(rest), dtype=bool)
    for _ in range(_PASSES):
        weights = np.exp(-2 * log_scales.mean(axis=0) @ terms)  # draws in the neck are nearer to the curve
        weights = np.minimum(weights, np.quantile(weights, 0.998))
        shifts = centres @ _regression(terms, weights)
        residuals = rest - shifts @ terms
        directions = linalg.eigh(*(may_mix * (residuals * one @ residuals.T) for one in (weights * t, weights)))[1].T
        back = np.linalg.inv(directions)
        along, pulls = directions @ residuals, back.T @ gradient
        log_scales, log_pulls = _log_scales(along**2, terms), _log_scales(pulls**2 + 1e-30, terms)
        is_smooth = -np.mean(along * pulls * np.exp(-(log_scales + log_pulls) @ terms), axis=1)[:, None] > _SMOOTH
        log_scales = np.where(is_smooth, (log_scales - log_pulls) / 2, log_scales)
        centres = rest + back @ (is_smooth * np.exp(2 * log_scales @ terms) * pulls)
    curves, inverse = np.zeros((2, len(x), len(terms))), np.eye(len(x))
    curves[:, ~is_pivot], inverse[np.ix_(~is_pivot, ~is_pivot)] = (shifts, log_scales), directions
    matrices = np.linalg.inv(inverse), inverse, -np.linalg.slogdet(inverse)[1]
    return Conditional(np.eye(len(x))[pivots[-1]], curves[0], curves[1], *matrices, _HINGES)


def _regression(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From values at the draws to the weights of the terms. (n, terms)"""
    near = np.exp(-(terms[2:] - terms[2:].min(axis=1, keepdims=True)))
    stiffness = np.diag(np.append([0, 0], _STIFFNESS * (near @ weights) / near.sum(axis=1)))
    return np.linalg.solve(terms * weights @ terms.T + stiffness, terms * weights).T


def _log_scales(squares: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The likeliest curves for the log of each row's standard deviation, by Fisher scoring."""
    regression = _regression(terms, np.ones(terms.shape[1]))
    log_variances = (np.log(squares + 1e-12 * squares.mean()) + 1.27) @ regression  # the log of χ² has a mean of −1.27
    for _ in range(_NEWTON_STEPS):
        levels = log_variances @ terms
        log_variances = (levels + np.minimum(squares * np.exp(-levels) - 1, 30)) @ regression
    return log_variances / 2
