"""From what a camera saw to the excess of particles in each cell of a pattern's grid."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.control.design.pattern import Pattern, counts_in
from activejax.densities.extent import wrapped

_FULL_SCALES = (255, 1023, 4095, 16_383, 65_535)


class Sight(NamedTuple):
    excess: np.ndarray  # the share of the particles in each cell, less the wanted one
    cell: float  # the finest length that was resolved
    frames: int  # that were averaged, if that is known


def along_axes(matrices: list[np.ndarray], field: np.ndarray) -> np.ndarray:
    return matrices[0] @ field if len(matrices) == 1 else matrices[0] @ field @ matrices[1].T


def _rebinned(masses: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Each old cell shares its mass among the new ones that it overlaps."""
    overlaps = [
        np.diff(np.clip(np.linspace(0, old, new + 1)[:, None] - np.arange(old), 0, 1), axis=0)
        for new, old in zip(shape, masses.shape, strict=True)
    ]
    return along_axes(overlaps, masses)


def _unusable(cause: str) -> Sight | None:
    checks.warn(f"{cause}, so the frame was left as it was. Check the camera.")
    return None


def _numbers(name: str, given: ArrayLike | None) -> np.ndarray:
    try:
        return np.asarray(given, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a rectangular array of numbers. Fill up short frames with NaN.") from None


def of_positions(pattern: Pattern, given: ArrayLike) -> Sight | None:
    positions, chamber = _numbers("positions", given), pattern.chamber
    positions = (
        positions.reshape(-1, pattern.dim) if not positions.size or positions.ndim == pattern.dim == 1 else positions
    )
    if positions.ndim not in (2, 3) or positions.shape[-1] != pattern.dim:
        raise ValueError(
            f"positions must have shape (n, {pattern.dim}) or (frames, n, {pattern.dim}), not {positions.shape}."
        )
    points = positions.reshape(-1, pattern.dim)
    points, slack = points[np.isfinite(points).all(axis=1)], 0.02 * (chamber.high - chamber.low)
    if len(points) < 2:
        return _unusable("No particles were seen")
    if chamber.circles() is None and np.mean((points < chamber.low - slack) | (points > chamber.high + slack)) > 0.05:
        raise ValueError(
            f"Many positions lie outside the box, {chamber.low} to {chamber.high}. Give them in its units."
        )
    counts = counts_in(chamber, np.clip(wrapped(points.T, chamber.circles()).T, chamber.low, chamber.high))
    return Sight(
        counts / len(points) - pattern.masses, chamber.spacing().max(), len(positions) if positions.ndim == 3 else 1
    )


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
    shape = tuple(np.minimum(image.shape, pattern.chamber.shape))
    excess = _rebinned(image / image.sum(), shape) - _rebinned(pattern.masses, shape)
    return Sight(
        _rebinned(excess, pattern.chamber.shape), np.max((pattern.chamber.high - pattern.chamber.low) / shape), 1
    )
