"""Gaussian blur of a log-density on a grid, exact where there is mass and stable far from it."""

import functools

import numpy as np

from activejax.base.grid import Grid

_FLUSH = -345.0  # the product of two factors above exp of this is still a normal float64
_BLOCK = 512  # cells at once, so that each meets only those near it


def log_blur(log_masses: np.ndarray, source: Grid, destination: Grid, variances: np.ndarray) -> np.ndarray:
    """log Σ mass·N(x − node; variances) at the destination's nodes, one axis at a time."""
    values = log_masses
    periods = source.wraps() * source.spacing * source.shape
    for before, after, variance, period in zip(source.axes(), destination.axes(), variances, periods, strict=True):
        rows, width = np.moveaxis(values, 0, -1), variance**0.5
        blur = functools.partial(_blur_periodic, period=period / width) if period else _blur_rows
        blurred = blur(rows.reshape(-1, len(before)), before / width, after / width)
        values = blurred.reshape(*rows.shape[:-1], len(after)) - np.log(2 * np.pi * variance) / 2
    return values


def _exp(values: np.ndarray) -> np.ndarray:
    return np.exp(np.maximum(values, _FLUSH)) * (values > _FLUSH)


def _blur_periodic(rows: np.ndarray, before: np.ndarray, after: np.ndarray, period: float) -> np.ndarray:
    after = before[0] + (after - before[0]) % period
    if period > 12:  # the nearest image of each node is all that counts
        images = np.concatenate([before - period, before, before + period])
        near = np.abs(images - before.mean()) < period + 1
        order = np.argsort(after)
        return _blur_rows(np.tile(rows, 3)[:, near], images[near], after[order])[:, np.argsort(order)]
    waves = 2 * np.pi / period * np.arange(1, 20)[:, None]
    peaks = np.nan_to_num(rows.max(axis=1, keepdims=True), neginf=0)
    weights = _exp(rows - peaks)
    harmonics = (weights @ np.exp(-1j * waves * before).T) @ np.exp(1j * waves * after - waves**2 / 2)
    with np.errstate(divide="ignore"):
        return peaks + np.log((weights.sum(axis=1, keepdims=True) + 2 * harmonics.real) * (2 * np.pi) ** 0.5 / period)


def _blur_rows(rows: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    peaks = rows.max(axis=1, keepdims=True)
    occupied = np.isfinite(peaks[:, 0])
    result = np.full((len(rows), len(after)), -np.inf)
    result[occupied] = peaks[occupied] + _log_sums(rows[occupied] - peaks[occupied], before, after)
    return result


def _log_sums(rows: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """log Σ exp(row − distance²/2) as a matrix product, for rows that peak at 0.

    Where that underflows, the sum is taken again with its exponents divided by 16, and the log multiplied
    back. This tends to the largest term, which is all that matters so far out.
    """
    weights, sums = _exp(rows), np.empty((len(rows), len(after)))
    reach = (-2 * _FLUSH) ** 0.5
    for start in range(0, len(after), _BLOCK):
        block = after[start : start + _BLOCK]
        near = slice(*np.searchsorted(before, [block[0] - reach, block[-1] + reach]))
        sums[:, start : start + _BLOCK] = weights[:, near] @ _exp(-((before[near, None] - block) ** 2) / 2)
    logs = np.log(np.maximum(sums, 1e-300))
    deep = logs.min(axis=1) < -150
    if deep.any():
        rows = rows[deep]
        if len(before) > 2048:  # a long axis costs its length squared, and a far point cannot tell neighbours apart
            starts = np.arange(0, len(before), 4)
            rows, before = np.maximum.reduceat(rows, starts, axis=1), before[starts] + 1.5 * (before[1] - before[0])
        tempered = 16 * _log_sums(rows / 16, before / 4, after / 4)
        blend = np.clip(-logs[deep] / 150 - 1, 0, 1)
        logs[deep] += blend**2 * (3 - 2 * blend) * (tempered - logs[deep])
    return logs
