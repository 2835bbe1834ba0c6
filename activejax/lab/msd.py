"""Fit the mean squared displacement σ²(t) + 2ε² on each axis, less a shutter's blur. Time is in frames.

For swimmers that circle, the mean cross product of two displacements in a row is fitted with it.
"""

import itertools
from typing import NamedTuple

import numpy as np

from activejax.base.linalg import gauss_legendre

_MISFIT = 0.002  # of each value: what is allowed for the model itself, so that no lag has the last word
_LEAST_TAU, _MOST_TAU = 0.1, 30  # in frames, and in longest lags. Beyond them the curve does not change


class Circling(NamedTuple):
    lag: int
    products: np.ndarray  # the size of that cross product, for the data and for each resampling
    anticlockwise: float  # the share of the swimmers that turn that way


def curve(lags: np.ndarray, fit: np.ndarray, exposure: float) -> np.ndarray:
    """`fit` is τ, the angular velocity, D, the thermal diffusivity and ε²."""
    return _terms(np.abs(lags), fit[None, :2], exposure)[0] @ fit[2:]


def _spreading(times: np.ndarray, rates: np.ndarray, exposure: float) -> np.ndarray:
    """Twice the double integral of exp(−zt)/τ, averaged over the gap between two instants of an exposure."""
    (nodes, weights), (tau, turning) = gauss_legendre(6), rates.T[:, :, None, None]
    z, gaps = 1 / tau - 1j * turning, exposure * nodes
    later, earlier = (z * np.abs(times[:, None] + gap) for gap in (gaps, -gaps))
    return (later + np.expm1(-later) + earlier + np.expm1(-earlier)) / (z**2 * tau) @ (2 * (1 - nodes) * weights)


def _terms(lags: np.ndarray, rates: np.ndarray, exposure: float, circling: Circling | None = None) -> np.ndarray:
    """Shape (rates, values, 3): what each value gets of the three amounts, for each pair of τ and angular velocity."""
    active = (_spreading(lags, rates, exposure) - _spreading(np.zeros(1), rates, exposure)).real
    terms = np.stack(np.broadcast_arrays(active, 2.0 * (lags - exposure / 3) * (lags > 0), 2.0 * (lags > 0)), axis=-1)
    if circling is None:
        return terms
    product = _spreading(circling.lag * np.array([1, 2]), rates, exposure).imag @ np.array([-2, 1])
    return np.concatenate([terms, product[:, None, None] * np.array([1, 0, 0])], axis=1)


def _covariance(lags: np.ndarray, counts: np.ndarray, length: int, fit: np.ndarray, exposure: float) -> np.ndarray:
    """Of the measured values, were displacements Gaussian and all tracks of this length. It only sets the weights."""
    length = max(length, int(lags.max()) + 2)
    shifts = np.arange(-length, length + 1)
    table = curve(np.arange(2 * length + 1), fit, exposure)
    a, b = lags[:, None, None], lags[None, :, None]
    between = table[abs(shifts + b)] + table[abs(shifts - a)] - table[abs(shifts)] - table[abs(shifts + b - a)]
    overlap = np.maximum(np.minimum(length - a, length - b - shifts) - np.maximum(0, -shifts), 0)
    pairs = np.sqrt((length - lags) * counts)
    return np.sum(overlap * between**2, axis=2) / (2 * np.outer(pairs, pairs)) + np.diag((_MISFIT * table[lags]) ** 2)


def _best(terms: np.ndarray, wanted: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The rates and the three amounts, none negative, for each column of whitened values. Shape (5, columns)."""
    costs, amounts = np.full((len(rates), wanted.shape[1]), np.inf), np.zeros((len(rates), 3, wanted.shape[1]))
    for used in map(np.array, itertools.product((True,), (True, False), (True, False))):
        solved = np.linalg.pinv(terms * used, 1e-12) @ wanted
        is_allowed = (solved >= -1e-14 * np.abs(solved).max(axis=1, keepdims=True)).all(axis=1)
        cost = np.where(is_allowed, np.sum((terms @ solved - wanted) ** 2, axis=1), np.inf)
        amounts, costs = np.where((cost < costs)[:, None], solved, amounts), np.minimum(cost, costs)
    best = costs.argmin(axis=0)
    return np.vstack([rates[best].T, np.maximum(amounts[best, :, np.arange(len(best))].T, 0)])


def is_on_bound(taus: np.ndarray, lags: np.ndarray) -> bool:
    """Whether most of these fits ran to an end of the range."""
    return bool(np.mean((taus <= _LEAST_TAU) | (taus >= _MOST_TAU * lags.max())) > 0.5)


def _pairs(taus: np.ndarray, turnings: np.ndarray) -> np.ndarray:
    return np.array(list(itertools.product(taus, turnings)))


def fitted(
    lags: np.ndarray, values: np.ndarray, counts: np.ndarray, length: int, circling: Circling | None, exposure: float
) -> np.ndarray:
    """By generalised least squares, with weights from the first column's own fit. Shape (5, columns)."""
    whitening = np.diag(np.sqrt(counts / lags) / values[:, 0])

    def best(rates: np.ndarray, columns: slice) -> np.ndarray:
        rows, wanted = whitening, values
        if circling is not None:
            error = np.hypot(circling.products[1:].std(), _MISFIT * circling.products[0])
            rows, wanted = np.pad(whitening, (0, 1)), np.vstack([values, circling.products])
            rows[-1, -1] = 1 / error
        return _best(rows @ _terms(lags, rates, exposure, circling), rows @ wanted[:, columns], rates)

    taus = np.geomspace(_LEAST_TAU, _MOST_TAU * lags.max(), 150 if circling is None else 60)
    turnings = np.zeros(1) if circling is None else np.geomspace(0.02 / lags.max(), np.pi / circling.lag, 80)
    rates = _pairs(taus, turnings)
    for _ in range(3):
        fit = best(rates, slice(1))[:, 0]
        if circling is not None:
            fit = best(_pairs(*(rate * np.geomspace(0.8, 1.25, 41) for rate in fit[:2])), slice(1))[:, 0]
        whitening = np.linalg.inv(np.linalg.cholesky(_covariance(lags, counts, length, fit, exposure)))
    if circling is None:
        return best(_pairs(np.union1d(taus, fit[0] * np.geomspace(0.7, 1 / 0.7, 281)), turnings), slice(None))
    near = np.exp(0.5 * np.sinh(np.linspace(-3, 3, 41)) / np.sinh(3))  # dense in the middle
    return best(_pairs(fit[0] * near, fit[1] * near), slice(None))
