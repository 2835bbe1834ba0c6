"""`from_image`: a 2-D density from a picture."""

import itertools

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from activejax.base import checks
from activejax.base.grid import Grid
from activejax.base.shapes import Flags
from activejax.densities.target import Target
from activejax.readers.pictures import MOST_PIXELS, pixels_of, read_pixels, too_large
from activejax.sources.tabulation import bands
from activejax.storage.files import PathLike, is_path

DEFAULT_WIDTH = 10.0  # as wide as the paper's letter
_MOST_CELLS = 1024  # along the longer side


def from_image(
    path_or_array: PathLike | ArrayLike,
    *,
    width: float = DEFAULT_WIDTH,
    ink: str = "auto",
    periodic: Flags = False,
    background: float = 0.0,
) -> Target:
    """A 2-D target whose density is a picture's amount of ink, upright and centred on the origin.

    Args:
        path_or_array: an image file, a Pillow image, or an array (rows, columns[, channels]) with its top row first.
        width: the picture's width, in units of length.
        ink: "dark" (on a light ground), "light" (on a dark ground), or "auto" to tell from the border.
        periodic: whether opposite edges are joined: one flag, or one each for x and y.
        background: the density where there is no ink, as a share of that at the most ink. A `Projector` needs one.
    """
    width = checks.positive("width", width)
    ink = checks.choice("value of ink", ink, ("auto", "dark", "light"))
    wraps = checks.flags("periodic", periodic, 2)
    pixels = read_pixels(path_or_array) if is_path(path_or_array) else pixels_of(path_or_array)
    density = ink_in(pixels, ink)
    if not checks.positive("background", background, or_zero=True) < 1:
        raise ValueError(f"background must be a share from 0 to below 1, not {background!r}.")
    density = background * density.max() + (1 - background) * density
    size = np.array(density.shape[::-1]) * width / density.shape[1]

    # Finer cells than pixels keep thin lines sharp under the table's own slight blur.
    longest = max(density.shape)
    if longest <= _MOST_CELLS:
        factor = min(_MOST_CELLS // longest, max(4, 768 // longest))
        density = density.repeat(factor, axis=0).repeat(factor, axis=1)
    else:
        columns, rows = (max(1, round(side * _MOST_CELLS / longest)) for side in density.shape[::-1])
        density = np.asarray(Image.fromarray(density).resize((columns, rows), Image.Resampling.BOX))
    masses = density[::-1].T.astype(np.float64)
    grid = Grid.of_cells(-size / 2, size / 2, masses.shape, wraps)
    inked = np.argwhere(masses > 0)
    first, last = np.where(wraps, 0, inked.min(axis=0)), np.where(wraps, masses.shape, inked.max(axis=0) + 1)
    masses = masses[first[0] : last[0], first[1] : last[1]]
    grid = Grid(grid.origin + first * grid.spacing, grid.spacing, masses.shape, wraps)
    weights = bands.sharpen(grid.pad(masses / masses.sum(), bands.MARGIN), grid, extra_var=0)
    return bands.table_of_weights(_drawn_in(weights), grid.padded(bands.MARGIN), has_edges=True, degree=3)


def _drawn_in(weights: np.ndarray) -> np.ndarray:
    """A cell beside bare ground would spill a fifth of its mass there, so its weight moves one cell inwards."""
    is_inked = weights > 0
    for axis, side in itertools.product((0, 1), (1, -1)):
        is_edge = ~np.roll(is_inked, side, axis) & np.roll(is_inked, -side, axis)
        moved = weights * is_edge
        weights = weights - moved + np.roll(moved, side, axis)
    return weights


def _grey_and_opacity(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Both from 0 to 1."""
    is_shaped = pixels.ndim == 2 or (pixels.ndim == 3 and pixels.shape[2] <= 4)
    if pixels.dtype.kind not in "buif" or pixels.size == 0 or not is_shaped:
        raise ValueError(f"A picture is a file, or numbers (rows, columns[, 1 to 4 channels]), not {pixels.shape}.")
    if pixels.shape[0] * pixels.shape[1] > MOST_PIXELS:
        raise too_large("The picture")
    values = np.atleast_3d(pixels)
    if values.dtype == np.float64 and np.isfinite(values).all():  # which may not fit into float32 as it is
        values = values / (np.abs(values).max() or 1)
    values = values.astype(np.float32)
    if not np.isfinite(values).all() or values.min() < 0:
        raise ValueError("A picture's values must be finite and zero or more.")
    channels = values.shape[2]
    for part in np.split(values, [channels - 1] * (channels in (2, 4)), axis=2):  # opacity has its own scale
        part /= 255 if pixels.dtype == np.uint8 and pixels.max() > 1 else max(part.max(), 1e-30)
    grey = values[..., 0] if channels < 3 else values[..., :3] @ np.array([0.299, 0.587, 0.114], np.float32)
    return grey, values[..., -1] if channels in (2, 4) and values[..., -1].min() < 1 else None


def ink_in(pixels: np.ndarray, ink: str) -> np.ndarray:
    grey, opacity = _grey_and_opacity(pixels)

    def border(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]])

    if ink == "auto" and opacity is not None and np.median(border(opacity)) < 0.5:
        ink = "light" if np.sum(grey * opacity) > 0.5 * opacity.sum() else "dark"  # a drawing on nothing
    elif ink == "auto":
        ink = "dark" if np.median(border(grey)) > (grey.min() + grey.max()) / 2 else "light"
    density = (1 - grey if ink == "dark" else grey) * (1 if opacity is None else opacity)
    span, rim = np.ptp(density), border(density)
    if span < 1e-6:
        raise ValueError("The picture is blank: all its pixels are alike. Draw on it, or check its transparency.")
    # An even ground, such as off-white paper with its grain, holds no mass.
    ground = np.median(rim)
    if np.quantile(np.abs(rim - ground), 0.8) < 0.04 * span and ground < density.min() + 0.15 * span:
        grain = 4 * np.quantile(np.abs(rim - ground), 0.7)
        density = np.where(density > ground + grain, density - ground, 0)
    return density.astype(np.float32)
