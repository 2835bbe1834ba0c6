"""How far one cloud is from another, in any direction. It is all NumPy, so nothing is compiled.

Both are cut in two across their principal axis, again and again. So the cells follow the modes, whatever their widths
and however they are turned. Counts then give the weights of modes, and in few dimensions their shapes. In many, each of
the larger cells has its mean and its widths compared, along its own principal axes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_MOST_CUTS, _PER_CELL = 8, 256  # levels of cuts, and the fewest points of one cloud in a cell on average
_FOR_CUTS = 2**14  # points that place them
_MOST_SHAPE_CUTS, _PER_AXIS = 4, 8  # and the fewest points for each axis of a cell whose shape is judged
_POWER_STEPS = 6  # towards a principal axis. Any axis near it cuts as well
_STANDARD_ERRORS = 2.5  # that are allowed for, so that chance seldom fails a check


class Misfit(NamedTuple):
    size: float
    allowance: float  # for the check's own noise

    def beyond_chance(self) -> float:
        return max(self.size - self.allowance, 0.0)


class Misfits(NamedTuple):
    density: Misfit  # in χ², the mean square of the relative error. The total variation is about 0.4 √χ²
    shape: Misfit  # of the worst cell: the square of its mean's error in widths, or of a width's relative error


def misfits(points: np.ndarray, reference: np.ndarray) -> Misfits:
    """For clouds of one size, as rows. Those that are not finite have a cell of their own."""
    n, dim = points.shape
    pooled = np.stack([points, reference], axis=1).reshape(2 * n, dim).astype(np.float64)
    is_sound = np.isfinite(pooled).all(axis=1) & (np.abs(pooled) < 1e30).all(axis=1)
    is_reference, is_late = np.tile([False, True], n), np.arange(2 * n) >= n
    groups, pooled = is_reference * (1 + is_late), pooled[is_sound]
    cuts, shapes = int(np.clip(np.log2(n / _PER_CELL), 1, _MOST_CUTS)), [Misfit(0.0, 0.0)]
    for level, cells in enumerate(_partitions(pooled, cuts)):
        if dim > 3 and level <= _MOST_SHAPE_CUTS:
            shapes += [
                _by_shape(pooled[cells == cell], is_reference[is_sound][cells == cell]) for cell in range(2**level)
            ]
    numbers = np.full(2 * n, 2**cuts)
    numbers[is_sound] = cells
    counts = np.bincount(3 * numbers + groups, minlength=3 * (2**cuts + 1)).reshape(-1, 3).T
    return Misfits(_by_counts(*counts), max(shapes, key=lambda one: one.size - one.allowance))


def _partitions(points: np.ndarray, cuts: int) -> Iterator[np.ndarray]:
    """Each point's cell, after no cut, after one, and so on."""
    columns, cells = np.ascontiguousarray(points.T), np.zeros(len(points), np.intp)
    yield cells
    for level in range(cuts):
        some, numbers = columns[:, :_FOR_CUTS], cells[:_FOR_CUTS]

        def sums(rows: np.ndarray, numbers: np.ndarray = numbers, count: int = 2**level) -> np.ndarray:
            return np.stack([np.bincount(numbers, row, count) for row in rows])

        means = sums(some) / np.maximum(sums(np.ones_like(some[:1])), 1)
        centred, axes = some - means[:, numbers], np.random.default_rng(level).normal(size=means.shape)
        for _ in range(_POWER_STEPS):
            axes = sums(centred * np.einsum("an,an->n", centred, axes.take(numbers, axis=1)))
            axes = axes / (np.abs(axes).max(axis=0) + 1e-300)
        cells = 2 * cells + (
            np.einsum("an,an->n", columns, axes.take(cells, axis=1)) > (means * axes).sum(axis=0)[cells]
        )
        yield cells


def _by_counts(ours: np.ndarray, early: np.ndarray, late: np.ndarray) -> Misfit:
    """The reference may be more even than chance, so its noise is measured from its two halves."""
    theirs, n = early + late, ours.sum()
    excess = np.sum(((ours - theirs) ** 2 - ours - (early - late) ** 2) / np.maximum(ours + theirs, 1))
    return Misfit(2 * excess / n, _STANDARD_ERRORS * 2 * (2 * len(ours)) ** 0.5 / n)


def _by_shape(pooled: np.ndarray, is_reference: np.ndarray) -> Misfit:
    dim, counts = pooled.shape[1], np.bincount(is_reference, minlength=2)
    if counts.min() < max(_PER_AXIS * dim, _PER_CELL) // 2:
        return Misfit(0.0, 0.0)
    centred = pooled - pooled.mean(axis=0)
    along = centred @ np.linalg.eigh(centred.T @ centred)[1]
    along /= along.std(axis=0) + 1e-300
    ours, theirs, chance = along[~is_reference], along[is_reference], float(np.sum(1 / counts))
    shift = np.sum((ours.mean(axis=0) - theirs.mean(axis=0)) ** 2) - dim * chance
    by_mean = Misfit(shift, (_STANDARD_ERRORS * (2 * dim) ** 0.5 + 2 * _STANDARD_ERRORS) * chance)
    logs = np.log((ours.std(axis=0) + 1e-9) / (theirs.std(axis=0) + 1e-9))
    allowances = (2 * np.log(dim) + 2 * _STANDARD_ERRORS**2) * chance * (np.mean(np.square(along**2), axis=0) - 1) / 4
    # The allowance is for the variances' gap over their sum. A few points of another mode can make any logarithm.
    errors = np.where(np.tanh(logs) ** 2 > allowances, logs, np.tanh(logs)) ** 2
    worst = np.argmax(errors - allowances)
    return max(by_mean, Misfit(errors[worst], allowances[worst]), key=lambda one: one.size - one.allowance)
