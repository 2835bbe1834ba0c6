"""Metrics that are sharper than max F1."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import spatial

from activejax.base.shapes import Points, Values
from activejax.judging.point_sets import at_most, checked_pair, cluster_centres, shares_by_centre

_POINTS_PER_CELL = 50  # with fewer, counting noise would swamp the distance
_MOST_PAIRED = 4000  # points, since the cost grows as their square


def total_variation(generated: Points, reference: Points, *, cell: ArrayLike | None = None) -> float:
    """The share of mass that lies in the wrong cell, from 0 to 1.

    Args:
        generated, reference: points (n, dim), or a `Result`. The sets may differ in size.
        cell: the side of the cells, one number or one per axis; they are aligned to the origin. By default
            they hold about 50 points of the smaller set each, and above 3-D they are k-means cells.
    """
    generated, reference = checked_pair(generated, reference, on_rings=False)
    kept, n = generated.kept(), len(generated.lost)
    wanted_cells = max(2, min(n, len(reference)) // _POINTS_PER_CELL)
    generator = np.random.default_rng(0)
    if cell is None and reference.shape[1] > 3:
        centres = cluster_centres(at_most(reference, 20_000, generator), min(wanted_cells, 100), generator)
        made, wanted = (shares_by_centre(kept, centres, n), shares_by_centre(reference, centres, len(reference)))
    else:
        if cell is None:
            cell = _cell_for(at_most(reference, min(n, 200_000), generator), wanted_cells)
        elif np.shape(cell) not in ((), reference.shape[1:]) or not np.all(np.asarray(cell) > 0):
            raise ValueError(f"cell must be a positive number, or one for each axis, not {cell!r}.")
        labels = _cell_labels(np.concatenate([kept, reference]), cell)
        made = np.bincount(labels[: len(kept)], minlength=labels.max() + 1) / n
        wanted = np.bincount(labels[len(kept) :], minlength=labels.max() + 1) / len(reference)
    return float(np.abs(made - wanted).sum() + generated.lost.mean()) / 2


def _cell_labels(points: np.ndarray, cell: Values) -> np.ndarray:
    labels = np.zeros(len(points), np.int64)
    for column in np.floor(points / cell).T:
        values, ranks = np.unique(column, return_inverse=True)
        labels = np.unique(labels * len(values) + ranks, return_inverse=True)[1]
    return labels


def _cell_for(points: np.ndarray, wanted_cells: int) -> np.ndarray:
    spread = points.std(axis=0)
    cell = 2 * np.where(spread > 0, spread, 1)
    for _ in range(30):
        if _cell_labels(points, cell).max() + 1 >= wanted_cells:
            break
        cell = cell / 1.3
    return cell


def sliced_wasserstein(generated: Points, reference: Points, *, seed: int = 0) -> float:
    """The 1-Wasserstein distance along 64 random directions, averaged, in units of length.

    Args:
        generated, reference: points (n, dim), or a `Result`. The sets may differ in size.
        seed: of the random choices that it makes.
    """
    generated, reference = checked_pair(generated, reference)
    points, generator = generated.with_lost_far_from(reference), np.random.default_rng(seed)
    directions = generator.standard_normal((64, reference.shape[1]))
    sets = [at_most(both, 200_000, generator) for both in (points, reference)]
    # Both quantile functions are steps, so their gap is constant between these levels.
    levels = np.union1d(*(np.arange(len(both) + 1) / len(both) for both in sets))
    ranks = [((levels[1:] + levels[:-1]) / 2 * len(both)).astype(int) for both in sets]

    def along(direction: np.ndarray) -> float:
        first, second = (np.sort(both @ direction)[rank] for both, rank in zip(sets, ranks, strict=True))
        return float(np.abs(first - second) @ np.diff(levels) / np.linalg.norm(direction))

    return float(np.mean([along(direction) for direction in directions]))


def energy_distance(generated: Points, reference: Points, *, seed: int = 0) -> float:
    """2E|X − Y| − E|X − X′| − E|Y − Y′|, in units of length, on at most 4,000 points of each set.

    Args:
        generated, reference: points (n, dim), or a `Result`. The sets may differ in size.
        seed: of the random choices that it makes.

    Examples:
        >>> round(aj.metrics.energy_distance(np.zeros((9, 1)), np.ones((9, 1))), 3)
        2.0
    """
    generated, reference = checked_pair(generated, reference)
    generator = np.random.default_rng(seed)
    x, y = (at_most(both, _MOST_PAIRED, generator) for both in (generated.with_lost_far_from(reference), reference))
    cross, within_x, within_y = (spatial.distance.cdist(a, b).mean() for a, b in ((x, y), (x, x), (y, y)))
    return float(max(2 * cross - within_x - within_y, 0))


def mode_weights(generated: Points, centres: ArrayLike) -> np.ndarray:
    """The share of points nearest to each of `centres` (k, dim). Lost particles leave the sum below 1.

    Args:
        generated: points (n, dim), or a `Result`.
        centres: shape (k, dim).
    """
    generated, centres = checked_pair(generated, centres)
    return shares_by_centre(generated.kept(), centres, len(generated.lost))
