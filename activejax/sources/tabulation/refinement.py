"""Fit node weights to a log-density, on a grid that is refined until it resolves the finest feature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from activejax.base.grid import Grid, HostDensity
from activejax.base.pytree import replace
from activejax.sources.tabulation import bands
from activejax.sources.tabulation.interpolation import interpolated

_FIRST_SIZE = {1: 512, 2: 128, 3: 40}
MOST_CELLS = {1: 2**14, 2: 720**2, 3: 100**3}
_COSTLY_SIZES = {1: (512, 4096), 2: (96, 300), 3: (32, 64)}  # nodes a side at which a costly function is called
_WANTED_ERROR = 0.003  # total variation between the table and the density

Judge = Callable[[HostDensity], float]  # the total variation of a model, by other means than the grid


class Fit(NamedTuple):
    grid: Grid
    weights: np.ndarray
    error: float
    roughness: np.ndarray  # (dim,) how much the density changes from cell to cell
    has_edges: bool
    model: HostDensity


def refined(density: HostDensity, box: Grid, judge: Judge, is_costly: bool, give_up_at: float = np.inf) -> Fit:
    """On the box of a grid. It stops early if even the largest grid would have an error above `give_up_at`."""
    if not is_costly:
        return _refined(density, box, judge, give_up_at)
    for size in _COSTLY_SIZES[len(box.shape)]:
        coarse = Grid.of_cells(*box.box(), (size,) * len(box.shape), box.periodic)
        surrogate = interpolated(_values(density, coarse), coarse)
        if not 2 * _WANTED_ERROR < judge(surrogate) < 4 * give_up_at:
            break
    return _refined(surrogate, box, judge, give_up_at)


def _refined(density: HostDensity, box: Grid, judge: Judge, give_up_at: float) -> Fit:
    dim = len(box.shape)
    shape, before = np.full(dim, _FIRST_SIZE[dim]), np.inf
    while True:
        fit = _fit(density, Grid.of_cells(*box.box(), shape, box.periodic))
        judged = judge(fit.model)
        rough = fit.roughness >= 0.4 * fit.roughness.max()
        room = (MOST_CELLS[dim] / shape.prod()) ** (1 / rough.sum())
        # What the grid cannot see may be a narrow mode, or mass outside the box, which no finer grid would mend.
        is_done = fit.error < _WANTED_ERROR and (judged < 2 * _WANTED_ERROR or 0.02 > judged > 0.9 * before)
        fit, before = replace(fit, error=max(fit.error, judged)), judged
        if is_done or room < 1.05 or fit.error > give_up_at * room**2:
            return fit
        shape = np.where(rough, shape * min(2 if dim < 3 else 1.6, room), shape).astype(int)


def _values(density: HostDensity, grid: Grid) -> np.ndarray:
    values = density(grid.points())
    if not np.isfinite(values).any():
        values[len(values) // 2] = 0  # the support fell between the nodes, which the judge will see
    return values.reshape(grid.shape)


def _fit(density: HostDensity, cells: Grid) -> Fit:
    """Fit node weights, and check them against the density at two points a cell along each axis."""
    dim, fine = len(cells.shape), Grid.of_cells(*cells.box(), 2 * np.array(cells.shape), cells.periodic)
    values = _values(density, fine)
    shares = np.exp(values - values.max())
    shares, grid = fine.pad(shares / shares.sum(), 2 * bands.MARGIN), cells.padded(bands.MARGIN)
    masses = shares
    for axis in range(dim):
        masses = np.add.reduceat(masses, np.arange(0, masses.shape[axis], 2), axis)
    weights = bands.sharpen(masses, grid, extra_var=1 / 16)

    model = weights
    for axis, mode in enumerate(grid.modes("constant")):
        kernel = np.exp(-((np.arange(-7, 7) / 2 + 0.25) ** 2) / (2 * bands.KERNEL**2))
        halves = [ndimage.convolve1d(model, kernel[half::2] / kernel.sum(), axis, mode=mode) for half in (0, 1)]
        model = np.stack(halves, axis + 1).reshape(*model.shape[:axis], -1, *model.shape[axis + 1 :])
    error = np.abs(model - shares).sum() / 2
    origin = fine.padded(2 * bands.MARGIN).origin

    def log_model(points: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(ndimage.map_coordinates(model, ((points - origin) / fine.spacing).T, order=1, mode="nearest"))

    roots = np.sqrt(shares, dtype=np.float32)
    roughness = np.array([np.sum(np.diff(roots, axis=axis) ** 2) for axis in range(dim)])
    on_cliff = shares[ndimage.minimum_filter(roots, 3, mode=grid.modes("nearest")) < 1e-3 * roots].sum()
    return Fit(grid, weights, min(float(error), 1.0), roughness, bool(on_cliff > 5e-4), log_model)
