"""From what a camera saw to the excess of particles in each cell of a pattern's grid."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.grid import along_axes
from activejax.control.design.pattern import Pattern, counts_in
from activejax.densities.extent import wrapped

_FULL_SCALES = (255, 1023, 4095, 16_383, 65_535)


class Sight(NamedTuple):
    excess: np.ndarray  # the share of the particles in each cell, less the wanted one
    cell: float  # the finest length that was resolved
    frames: int  # that were averaged, if that is known


def _rebinned(masses: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Each old cell shares its mass among the new ones that it overlaps."""
    sizes = zip(shape, masses.shape, strict=True)
    reached = (np.clip(np.linspace(0, old, new + 1)[:, None] - np.arange(old), 0, 1) for new, old in sizes)
    return along_axes([np.diff(parts, axis=0) for parts in reached], masses)


def _unusable(cause: str) -> Sight | None:
    checks.warn(f"{cause}, so the frame was left as it was. Check the camera.")
    return None


def _numbers(name: str, given: ArrayLike | None) -> np.ndarray:
    try:
        return np.asarray(given, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a rectangular array of numbers. Fill up short frames with NaN.") from None


def of_positions(pattern: Pattern, given: ArrayLike) -> Sight | None:
    positions, chamber, dim = _numbers("positions", given), pattern.chamber, pattern.dim
    positions = positions.reshape(-1, dim) if not positions.size or positions.ndim == dim == 1 else positions
    if positions.ndim not in (2, 3) or positions.shape[-1] != dim:
        raise ValueError(f"positions must have shape (n, {dim}) or (frames, n, {dim}), not {positions.shape}.")
    points, slack = positions[np.isfinite(positions).all(axis=-1)], 0.02 * (chamber.high - chamber.low)
    if len(points) < 2:
        return _unusable("No particles were seen")
    if (
        chamber.periodic_axes() is None
        and np.mean((points < chamber.low - slack) | (points > chamber.high + slack)) > 0.05
    ):
        raise ValueError(f"Many positions lie outside the box, {chamber.low} to {chamber.high}. Use its units.")
    counts = counts_in(chamber, np.clip(wrapped(points.T, chamber.periodic_axes()).T, chamber.low, chamber.high))
    return Sight(counts / len(points) - pattern.masses, chamber.spacing().max(), math.prod(positions.shape[:-2]))


def of_image(pattern: Pattern, given: ArrayLike | None) -> Sight | None:
    image = _numbers("image", given).T
    if image.size and (image.ndim != pattern.dim or min(image.shape) < 2):
        raise ValueError(f"image must be one grey picture with {pattern.dim} axes, not of shape {image.T.shape}.")
    if not np.isfinite(image).all():
        return _unusable("The image holds NaN or infinity")
    if not image.sum() > 0:
        return _unusable("The image is empty")
    # A few counts or a plain pattern have a flat top too, but only a few levels below it.
    counts = np.unique(image.ravel()[:: image.size // 20_000 | 1], return_counts=True)[1]
    is_clipped = len(counts) > 16 and counts[-1] > 3 * counts[:-1].max() * (image.max() not in _FULL_SCALES)
    if len(counts) == 1 or (is_clipped and counts[-1] > 0.02 * counts.sum()) or counts[-1] > 0.9 * counts.sum():
        return _unusable("The image is saturated")
    chamber, shape = pattern.chamber, tuple(np.minimum(image.shape, pattern.chamber.shape))
    excess = _rebinned(image / image.sum(), shape) - _rebinned(pattern.masses, shape)
    return Sight(_rebinned(excess, chamber.shape), np.max((chamber.high - chamber.low) / shape), 1)
