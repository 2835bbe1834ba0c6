"""The pixels and the frame rate of an export, where the user leaves them open."""

from collections.abc import Callable

import numpy as np

from activejax.base import checks
from activejax.base.grid import Grid
from activejax.base.shapes import Values
from activejax.laws.base import ForceLaw
from activejax.laws.chamber import Chamber
from activejax.laws.driven import Driven
from activejax.laws.frames import REACH, Landscape
from activejax.laws.pixels import Pixels
from activejax.laws.projected import Projected
from activejax.particles import Particle
from activejax.particles.equivalents import time_to_spread

_MOST_DEFAULT_PIXELS = {1: 4096, 2: 512, 3: 64}
_MOST_PIXELS_IN_CHAMBER = {1: 4096, 2: 256, 3: 48}
_FRAMES_FOR_ONE = 2  # of a transport's, on average. Its last ones are shorter, and little is lost by their mean


def field_of_view(low: np.ndarray, high: np.ndarray, pixel: float | None, fine: float, periodic_axes: Values) -> Grid:
    """Pixels that cover a box. They are square, unless that is at odds with whole ones filling each period."""
    start, period = np.zeros((2, len(low))) if periodic_axes is None else np.asarray(periodic_axes, np.float64)
    low, high = np.where(period > 0, [start, start + period], [low, high])
    if pixel is None:
        pixel = max(0.3 * fine**0.5, float(np.max(high - low)) / _MOST_DEFAULT_PIXELS[len(low)])
    pixel = checks.positive("pixel_size", pixel)
    if period.any():
        pixel = period.max() / max(round(period.max() / pixel), 4)
    shape = np.maximum(np.ceil((high - low) / pixel - 1e-6), 4)
    spacing = np.where(period > 0, period / shape, pixel)
    return Grid((low + high - (shape - 1) * spacing) / 2, spacing, tuple(map(int, shape)), period > 0)


def usual_rate(law: ForceLaw, particle: Particle, fine: float, duration: float) -> float:
    if isinstance(law, Landscape):
        return _FRAMES_FOR_ONE * (1 + np.count_nonzero(np.asarray(law.switches) > 0)) / duration
    if isinstance(law, Driven | Projected):  # held frames err at first order, and nothing mends that later
        return 80 * float(law.drive / time_to_spread(particle, fine))
    return 10 * float(particle.D + particle.D_thermal) / fine


def over_chamber(chamber: Chamber, pixel: float | None, fine: float, own: Landscape | None) -> Grid:
    sides = np.asarray(chamber.high - chamber.low, float)
    if pixel is None:
        pixel = 0.3 * fine**0.5 if own is None else float(own.pixels.spacing().max()) / 2
        pixel = pixel if chamber.solids is None else min(pixel, float(chamber.solids.stride) / REACH)
        pixel = max(pixel, sides.max() / _MOST_PIXELS_IN_CHAMBER[chamber.dim])
    return Pixels.tiling(
        chamber, np.maximum(np.round(sides / checks.positive("pixel_size", pixel)), 4).astype(int)
    ).grid()


def sharpening(grid: Grid, chamber: Chamber) -> Callable[[np.ndarray], np.ndarray]:
    """Takes out of a frame the blur that differences between its pixels will add. Swimmers of one speed feel it."""
    from scipy import ndimage

    is_plain = np.ones(grid.shape, bool)
    if chamber.solids is not None:  # a frame may jump inside an obstacle
        is_plain = (chamber.sensed(grid.points().T)[0] > grid.spacing.max()).reshape(grid.shape)
    is_plain = is_plain & (grid.pad(np.ones(np.array(grid.shape) - 2 * ~grid.wraps()), 1) > 0)
    return lambda frame: frame - is_plain * ndimage.laplace(frame, mode=grid.modes("nearest")) / 8
