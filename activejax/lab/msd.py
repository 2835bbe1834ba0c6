"""Fit the mean squared displacement that all our swimmers share: σ²(t) + 2ε² on each axis, less a shutter's blur."""

import itertools

import numpy as np

from activejax.base.linalg import gauss_legendre

_MISFIT = 0.002  # of each value: what is allowed for the model itself, so that no lag has the last word


def curve(lags: np.ndarray, tau: float, amounts: np.ndarray, exposure: float) -> np.ndarray:
    """`amounts` are D, the thermal diffusivity and ε². Time is in frames."""
    return _terms(np.abs(lags), np.array([tau]), exposure)[0] @ amounts


def _terms(lags: np.ndarray, taus: np.ndarray, exposure: float) -> np.ndarray:
    """An open shutter gives ⟨σ²(t + u)⟩ − ⟨σ²(|u|)⟩, where u is the gap between two instants of an exposure."""
    nodes, weights = gauss_legendre(6)
    gaps, taus = exposure * nodes, taus[:, None, None]
    times = np.abs(lags[:, None] + gaps), np.abs(lags[:, None] - gaps), gaps
    later, earlier, within = (time + taus * np.expm1(-time / taus) for time in times)
    active = (later + earlier - 2 * within) @ (2 * (1 - nodes) * weights)
    return np.stack(np.broadcast_arrays(active, 2.0 * (lags - exposure / 3) * (lags > 0), 2.0 * (lags > 0)), axis=-1)


def _covariance(lags: np.ndarray, counts: np.ndarray, length: int, fit: np.ndarray, exposure: float) -> np.ndarray:
    """Of the measured values, were displacements Gaussian and all tracks of this length. It only sets the weights."""
    length = max(length, int(lags.max()) + 2)
    shifts = np.arange(-length, length + 1)
    table = curve(np.arange(2 * length + 1), fit[0], fit[1:], exposure)
    a, b = lags[:, None, None], lags[None, :, None]
    between = table[abs(shifts + b)] + table[abs(shifts - a)] - table[abs(shifts)] - table[abs(shifts + b - a)]
    overlap = np.maximum(np.minimum(length - a, length - b - shifts) - np.maximum(0, -shifts), 0)
    pairs = np.sqrt((length - lags) * counts)
    return np.sum(overlap * between**2, axis=2) / (2 * np.outer(pairs, pairs)) + np.diag((_MISFIT * table[lags]) ** 2)


def _best(lags: np.ndarray, values: np.ndarray, whitening: np.ndarray, taus: np.ndarray, exposure: float) -> np.ndarray:
    """τ and the three amounts, none negative, for each column of values. Shape (4, columns)."""
    terms, wanted = whitening @ _terms(lags, taus, exposure), whitening @ values
    costs, amounts = np.full((len(taus), values.shape[1]), np.inf), np.zeros((len(taus), 3, values.shape[1]))
    for used in map(np.array, itertools.product((True,), (True, False), (True, False))):
        solved = np.linalg.pinv(terms * used, 1e-12) @ wanted
        is_allowed = (solved >= -1e-14 * np.abs(solved).max(axis=1, keepdims=True)).all(axis=1)
        cost = np.where(is_allowed, np.sum((terms @ solved - wanted) ** 2, axis=1), np.inf)
        amounts, costs = np.where((cost < costs)[:, None], solved, amounts), np.minimum(cost, costs)
    best = costs.argmin(axis=0)
    return np.vstack([taus[best], np.maximum(amounts[best, :, np.arange(len(best))].T, 0)])


def fitted(lags: np.ndarray, values: np.ndarray, counts: np.ndarray, length: int, exposure: float) -> np.ndarray:
    """By generalised least squares, with weights from the first column's own fit. Shape (4, columns)."""
    taus, whitening = np.geomspace(0.1, 30 * lags.max(), 150), np.diag(np.sqrt(counts / lags) / values[:, 0])
    for _ in range(3):
        fit = _best(lags, values[:, :1], whitening, taus, exposure)[:, 0]
        whitening = np.linalg.inv(np.linalg.cholesky(_covariance(lags, counts, length, fit, exposure)))
    return _best(lags, values, whitening, np.union1d(taus, fit[0] * np.geomspace(0.7, 1 / 0.7, 281)), exposure)
