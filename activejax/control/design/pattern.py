"""The target as masses on a grid in the chamber, with the checks that need no simulation."""

import jax
import numpy as np
from scipy import ndimage

from activejax.base import checks
from activejax.base.grid import Grid, along_axes, in_batches
from activejax.base.pytree import pytree, replace
from activejax.base.shapes import Ranges, Values
from activejax.control.design import raster
from activejax.densities.extent import wrapped
from activejax.densities.target import Target, concrete_extent
from activejax.judging.comparison import reference_draws
from activejax.laws.chamber import Chamber
from activejax.laws.pixels import PERIODIC, WALLS, Pixels
from activejax.storage.registry import stored

_FINE, _MOST_CELLS = {1: 4096, 2: 320}, {1: 512, 2: 128}  # a side: for the checks, and for the design
_DRAWS = 100_000  # of the target: several for each pixel of a usual frame
_TELLING_LOSS = 0.29  # the share of a pattern's contrast that a blur of its own width takes away


@stored("pattern")
@pytree
class Pattern:
    cells: Pixels  # the design's own grid, which may be coarser than the pixels
    masses: Values
    width: Values  # the blur that takes away a good part of the pattern
    distance: Values  # about how far particles must travel, on average

    @property
    def dim(self) -> int:
        return len(self.cells.shape)

    def distances(self) -> tuple[np.ndarray, np.ndarray]:
        """To the edge of the region that holds nearly all the mass: from outside it, and from inside."""
        falling = np.sort(self.masses.ravel())[::-1]
        is_in = self.masses >= falling[np.searchsorted(np.cumsum(falling), 0.98)]
        spacing = self.cells.spacing()
        own = tuple(slice(size, 2 * size) for size in is_in.shape)
        is_in = is_in[np.ix_(*map(_continued, self.cells.shape, self.cells.shape, self.cells.edges))]
        if is_in.all():
            return np.zeros_like(self.masses), np.zeros_like(self.masses)
        outside, inside = (ndimage.distance_transform_edt(side, spacing)[own] for side in (~is_in, is_in))
        return np.maximum(outside - spacing.min() / 2, 0), np.maximum(inside - spacing.min() / 2, 0)


def _continued(size: int, more: int, edge: str) -> np.ndarray:
    """The cells' numbers along an axis, and those that stand for so many more at each end."""
    return np.pad(np.arange(size), more, "wrap" if edge == PERIODIC else "symmetric")


def pixels_of(box: Ranges, dim: int, pixel: float, walls: bool) -> Pixels:
    low, high = checks.ranges("box", box, dim)
    shape = np.round((high - low) / pixel)
    if shape.min() < 4 or shape.prod() > 2**24:
        raise ValueError(
            f"Pixels of {pixel:.3g} cut this box into {' × '.join(f'{size:,.0f}' for size in shape)}: too "
            f"{'coarse for any pattern' if shape.min() < 4 else 'many'}. Check the units of pixel_size and box."
        )
    spare = shape * pixel - (high - low)
    if np.abs(spare).max() > 0.01 * pixel:
        checks.warn(f"The box is not a whole number of pixels, and was made {(shape * pixel).tolist()} wide.")
    return Pixels(low - spare / 2, high + spare / 2, tuple(map(int, shape)), (WALLS if walls else PERIODIC,) * dim)


def pattern_of(target: Target, pixels: Pixels, blur: float, start: np.ndarray | None) -> tuple[Pattern, np.ndarray]:
    """And draws of the target, in the chamber."""
    dim, pixel = target.dim, pixels.spacing()[0]
    draws = into(pixels, reference_draws(jax.random.key(0), target, _DRAWS), target.periodic_axes(), "target")
    side = np.max(pixels.high - pixels.low)
    fine = _cut(pixels, side / _FINE[dim])
    masses = _masses(target, fine)
    structure = np.abs(masses - masses.mean()).sum() / 2

    def loss(width: float) -> float:
        return np.abs(raster.blurred(fine, masses, width) - masses).sum() / 2 / max(structure, 1e-3)

    widths = side * np.geomspace(0.5 / _FINE[dim], 0.08, 48)
    width = next((width for width in widths if loss(width) > _TELLING_LOSS), widths[-1])
    if np.hypot(pixel / 2, blur) > width:
        raise ValueError(
            f"Pixels of {pixel:.3g}{f' and a blur of {blur:.3g}' if blur else ''} are coarser than the pattern, whose "
            f"features are about {2 * width:.2g} across. Use finer ones, or a larger pattern."
        )
    cell = max(width / 3, side / _MOST_CELLS[dim])
    is_coarse_enough = cell < 1.4 * pixel and side / pixel <= 1.25 * _MOST_CELLS[dim]
    cells = pixels if is_coarse_enough else _cut(pixels, max(cell, pixel))
    masses = _masses(target, replace(cells, shape=tuple(3 * size for size in cells.shape)))
    masses = masses.reshape([part for size in cells.shape for part in (size, 3)]).sum(tuple(range(1, 2 * dim, 2)))
    begun = masses.mean() if start is None else counts_in(cells, start) / len(start)
    potential = raster.filtered(cells, masses - begun, lambda squares: 1 / np.where(squares > 0, squares, np.inf))
    flux = np.reshape(np.gradient(potential, *cells.spacing()), (dim, -1))
    return Pattern(cells, masses, float(width), float(np.linalg.norm(flux, axis=0).sum())), draws


def _cut(cells: Pixels, cell: float) -> Pixels:
    """Into cells of about this size."""
    return replace(cells, shape=tuple(max(8 * round(side / cell / 8), 8) for side in cells.high - cells.low))


def counts_in(cells: Pixels, points: np.ndarray) -> np.ndarray:
    return np.histogramdd(points, cells.shape, list(zip(cells.low, cells.high, strict=True)))[0]


def _masses(target: Target, cells: Pixels) -> np.ndarray:
    """What a table's own blur spills over the chamber's edge is folded back, so that an even ground stays even."""
    extent, spare = concrete_extent(target), 0 if target.periodic_axes() is not None else 6
    grid, folds = Grid(*cells.grid()[:3]).padded(spare), []
    blur = min(grid.spacing.min() ** 2 / 12, 0.1 * float(extent.feature)) + grid.spacing.min() ** 2 / 50
    values = in_batches(lambda x: np.asarray(target.log_density(x, blur)), grid.points(), 8192).astype(np.float64)
    reaches_on = np.maximum(cells.low - extent.low, extent.high - cells.high) > 12 * grid.spacing
    for size, edge, is_cut in zip(cells.shape, cells.edges, reaches_on, strict=True):
        fold = np.eye(size)[_continued(size, spare, edge)]
        if is_cut and spare:  # the target itself goes on past the box, which is no spill
            fold[:spare] = fold[-spare:] = 0
        folds.append(fold.T)
    masses = along_axes(folds, np.exp(values - values.max()).reshape(grid.shape))
    return masses / masses.sum()


def into(cells: Pixels, points: np.ndarray, periodic_axes: Values, what: str | None) -> np.ndarray:
    """Those of the points that are in the chamber. If they are named, cutting many off is told."""
    if periodic_axes is not None:
        points = wrapped(points.T, np.stack([cells.low, np.asarray(periodic_axes, np.float64)[1]])).T
    inside = ((points >= cells.low) & (points <= cells.high)).all(axis=1)
    low, high = np.quantile(points, [0.001, 0.999], axis=0).round(3)
    message = (
        f"The box cuts off {1 - inside.mean():.0%} of the {what}, which lies from {low.tolist()} to {high.tolist()}. "
        "Widen or move the box."
    )
    if what and inside.mean() < 0.9:
        raise ValueError(message)
    if what and inside.mean() < 0.98:
        checks.warn(message)
    return points[inside]


def pixels_over(chamber: Chamber, pixel: float) -> Pixels:
    """A chamber keeps its size, so the pixels are stretched a little if they do not fit."""
    with checks.unwarned():
        shape = pixels_of(np.stack([chamber.low, chamber.high], axis=1), chamber.dim, pixel, True).shape
    pixels = Pixels.tiling(chamber, shape)
    if np.abs(pixels.spacing() / pixel - 1).max() * max(shape) > 0.01:
        checks.warn(
            f"The chamber is not a whole number of pixels, and they were made {pixels.spacing().tolist()} wide."
        )
    return pixels


def free_cells(chamber: Chamber | None, cells: Pixels) -> np.ndarray | None:
    """Those whose centres a particle can reach, or None if all."""
    if chamber is None or chamber.solids is None:
        return None
    return chamber.is_clear(cells.grid().points().T).reshape(cells.shape)
