"""Starts that a known mode suggests: its images under swaps and flips of axes, and places that differ on one axis."""

import numpy as np
from numpy.random import Generator

_SCAN = 128  # places along each axis


def _swaps(dim: int, count: int, generator: Generator) -> np.ndarray:
    """Random orders of the axes that exchange a few pairs, as relabelling two parts of a model does. (k, dim)"""
    shuffled, half = generator.permuted(np.tile(np.arange(dim), (count, 1)), axis=1), dim // 2
    first, second = shuffled[:, :half], shuffled[:, half : 2 * half]
    is_swapped = np.arange(half) <= generator.integers(min(half, 5), size=(count, 1))
    orders, rows = np.tile(np.arange(dim), (count, 1)), np.arange(count)[:, None]
    orders[rows, first], orders[rows, second] = np.where(is_swapped, [second, first], [first, second])
    return np.unique(orders, axis=0)


def images(x: np.ndarray, count: int, generator: Generator) -> np.ndarray:
    """Of one point in the user's coordinates: at most about `count` rows."""
    dim = len(x)
    signs = np.vstack([-np.ones(dim), 1 - 2 * np.eye(dim), generator.choice([-1, 1], (count // 16, dim))])
    return np.unique(np.vstack([x[_swaps(dim, count, generator)], signs * x]), axis=0)


def scans(y: np.ndarray, centre: np.ndarray, widths: np.ndarray, most: int, generator: Generator) -> np.ndarray:
    """Copies of a point with one axis drawn anew from a wide Gaussian, for so many axes. (axes, places, dim)"""
    drawn = centre + widths * generator.standard_normal((_SCAN, len(y)))
    return np.where(np.eye(min(most, len(y)), len(y), dtype=bool)[:, None], drawn, y)
