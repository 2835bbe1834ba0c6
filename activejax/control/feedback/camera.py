"""From what a camera saw to the excess of particles in each cell of a pattern's grid, if it can be true."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from activejax.base import checks
from activejax.base.grid import along_axes, marginal
from activejax.control.design.pattern import Pattern, counts_in
from activejax.densities.extent import wrapped

_FULL_SCALES = (255, 1023, 4095, 16_383, 65_535)  # of cameras with 8 to 16 bits
_SLACK = 0.02  # of the box, by which a tracker may place a particle outside it
_MOST_OUTSIDE, _MOST_UNWRAPPED = 0.05, 0.5  # shares of the particles, past a wall and past a periodic edge
_LEAST_SPREAD = 0.1  # of the pattern's own, below which the particles are in one spot
_HOT = 3.0  # how many times brighter than its neighbours, and than nearly all the picture, a hot pixel is


class Sight(NamedTuple):
    excess: np.ndarray  # the share of the particles in each cell, less the wanted one
    cell: float  # the finest length that was resolved
    frames: int  # that were averaged, if that is known


def _rebinned(masses: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Each old cell shares its mass among the new ones that it overlaps."""
    sizes = zip(shape, masses.shape, strict=True)
    reached = (np.clip(np.linspace(0, old, new + 1)[:, None] - np.arange(old), 0, 1) for new, old in sizes)
    return along_axes([np.diff(parts, axis=0) for parts in reached], masses)


def unusable(cause: str) -> Sight | None:
    checks.warn(f"{cause}, so the frame was left as it was. Check the camera.")
    return None


def _numbers(name: str, given: ArrayLike | None) -> np.ma.MaskedArray:
    try:
        return np.ma.asarray(given, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a rectangular array of numbers. Fill up short frames with NaN.") from None


def _by_name(given: Any, dim: int) -> tuple[ArrayLike, int]:
    """The columns x and y of a table, and the number of its frames. An array is left as it is."""
    names = list(given) if isinstance(given, Mapping) else getattr(given, "columns", None)
    names = getattr(getattr(given, "dtype", None), "names", None) if names is None else names
    found = {
        re.sub(r"^position[ _]|\W.*", "", str(name).strip().casefold()): name
        for name in (() if names is None else names)
    }
    if names is None or (len(names) == dim and not found.keys() & set("xyz")):
        return given, 1
    if missing := [axis for axis in "xyz"[:dim] if axis not in found]:
        raise ValueError(
            f"The positions have no column {missing[0]!r}, only {list(names)}. Rename them, or pass an array."
        )
    frames = len(np.unique(given[found["frame"]])) if "frame" in found else 1
    return np.ma.stack([_numbers("positions", given[found[axis]]) for axis in "xyz"[:dim]], axis=1), frames


def of_positions(pattern: Pattern, given: ArrayLike) -> Sight | None:
    cells, dim = pattern.cells, pattern.dim
    table, frames = _by_name(given, dim)
    positions = np.asarray(_numbers("positions", table).filled(np.nan))
    positions = positions.reshape(-1, dim) if not positions.size or positions.ndim == dim == 1 else positions
    if positions.ndim not in (2, 3) or positions.shape[-1] != dim:
        raise ValueError(f"positions must have shape (n, {dim}) or (frames, n, {dim}), not {positions.shape}.")
    points = positions[np.isfinite(positions).all(axis=-1)]
    if len(points) < 2:
        return unusable("No particles were seen")
    _check_units(pattern, points)
    counts = counts_in(cells, np.clip(wrapped(points.T, cells.periodic_axes()).T, cells.low, cells.high))
    frames *= math.prod(positions.shape[:-2])
    return Sight(counts / len(points) - pattern.masses, cells.spacing().max(), frames)


def _check_units(pattern: Pattern, points: np.ndarray) -> None:
    cells = pattern.cells
    slack, box = _SLACK * (cells.high - cells.low), f"the box, {cells.low} to {cells.high}"
    outside = np.mean((points < cells.low - slack) | (points > cells.high + slack), axis=0).max()
    if outside > (_MOST_OUTSIDE if cells.periodic_axes() is None else _MOST_UNWRAPPED):
        raise ValueError(f"Many positions lie outside {box}. Use its units, and wrap them on a periodic axis.")
    wanted = []
    for axis, step in enumerate(cells.spacing()):
        shares = np.cumsum(marginal(pattern.masses, axis))
        wanted.append(step * np.ptp(np.searchsorted(shares, [0.05, 0.95])))
    if (np.ptp(np.quantile(points, [0.05, 0.95], axis=0), axis=0) < _LEAST_SPREAD * np.array(wanted)).any():
        raise ValueError(f"The positions all lie in one spot or line of {box}. Use its units.")


def of_image(pattern: Pattern, given: ArrayLike | None) -> Sight | None:
    masked = _numbers("image", given).T
    if masked.size and (masked.ndim != pattern.dim or min(masked.shape) < 2):
        raise ValueError(f"image must be one grey picture with {pattern.dim} axes, not of shape {masked.T.shape}.")
    image, is_seen = np.asarray(masked.filled(0)), ~np.ma.getmaskarray(masked)
    if not np.isfinite(image).all():
        return unusable("The image holds NaN or infinity")
    if image.size and (is_hot := _hot_pixels(image, pattern)).any():
        place = np.argwhere(is_hot.T)[0].tolist()
        checks.warn(
            f"Ignored {is_hot.sum()} hot pixel(s), the first at {place}. To silence this, mask them with numpy.ma."
        )
        image, is_seen = np.where(is_hot, 0, image), is_seen & ~is_hot
    if not image.sum() > 0:
        return unusable("The image is empty")
    if _is_saturated(image[is_seen]):
        return unusable("The image is saturated")
    cells, shape = pattern.cells, tuple(np.minimum(image.shape, pattern.cells.shape))
    seen = 1.0 if is_seen.all() else _rebinned(1.0 * is_seen, shape) * np.prod(shape) / image.size
    wanted = seen * _rebinned(pattern.masses, shape)  # what cannot be seen is taken to be as it should
    excess = _rebinned(image * (wanted.sum() / image.sum()), shape) - wanted
    return Sight(_rebinned(excess, cells.shape), np.max((cells.high - cells.low) / shape), 1)


def _hot_pixels(image: np.ndarray, pattern: Pattern) -> np.ndarray:
    """A lone particle is no brighter than the others, and a narrow peak of the pattern is expected."""
    some = image.ravel()[:: image.size // 20_000 | 1]
    if len(lit := some[some > 0]) < 2:
        return np.zeros(image.shape, bool)
    is_hot = image > _HOT * np.quantile(lit, 0.98, method="lower")
    if is_hot.any():
        expected = ndimage.maximum_filter(_rebinned(pattern.masses, image.shape), 3) * image[~is_hot].sum()
        is_hot &= image > _HOT * np.maximum(ndimage.percentile_filter(image, 55, 3, mode="mirror"), expected)
        is_hot &= image > 10 * lit.min() * (len(np.unique(lit)) < 10)  # a few counts vary that much by chance
    return is_hot


def _is_saturated(pixels: np.ndarray) -> bool:
    # A few counts or a plain pattern have a flat top too, but only a few levels below it.
    counts = np.unique(pixels[:: pixels.size // 20_000 | 1], return_counts=True)[1]
    is_clipped = len(counts) > 16 and counts[-1] > 3 * counts[:-1].max() * (pixels.max() not in _FULL_SCALES)
    return bool(
        len(counts) == 1 or (is_clipped and counts[-1] > 0.02 * counts.sum()) or counts[-1] > 0.9 * counts.sum()
    )
