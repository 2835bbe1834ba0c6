"""Tabulate a log-density on a grid that is refined until it resolves the finest feature."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from activejax.base import checks
from activejax.base.grid import Grid, HostDensity
from activejax.densities.table import Table
from activejax.sources.tabulation import bands, region

_FIRST_SIZE = {1: 512, 2: 128, 3: 40}
_MOST_CELLS = {1: 2**14, 2: 720**2, 3: 100**3}
_WANTED_ERROR = 0.003  # total variation between the table and the density
_TOLERATED_ERROR = 0.02


class _Fit(NamedTuple):
    grid: Grid
    weights: np.ndarray
    error: float
    roughness: np.ndarray  # (dim,) how much the density changes from cell to cell
    has_edges: bool


def tabulate(density: HostDensity, dim: int, bounds: np.ndarray | None, generator: np.random.Generator) -> Table:
    walkers = region.search(density, dim, bounds, generator)
    box = region.enclosing_box(density, walkers) if bounds is None else (bounds[0], bounds[1])
    if bounds is not None:
        _warn_if_cut_off(density, bounds)
    fits: list[tuple[_Fit, float]] = []
    # Heavy tails can leave too few cells for the core. Then a little of their mass is the lesser loss.
    for tail in (1e-7, 1e-4, 2e-3):
        wider, box = box, region.trimmed_box(density, walkers, box[0], box[1], tail)
        if fits and np.prod((box[1] - box[0]) / (wider[1] - wider[0])) > 0.6**dim:
            box = wider
            continue
        fits.append((_refine(density, walkers, *box), 2 * dim * tail))
        if fits[-1][0].error < _TOLERATED_ERROR / 2:
            break
    fit, dropped = min(fits, key=lambda pair: pair[0].error + pair[1])
    if dropped > 1e-3:
        checks.warn(
            f"The density's tails are too long for one grid, so up to about {dropped:.1%} of its mass was cut off. "
            "Give bounds to choose the cut yourself, or change variables to shorten the tails."
        )
    if fit.error > _TOLERATED_ERROR:
        checks.warn(
            f"The density's finest feature is not resolved on the largest grid ({fit.grid.shape}, cells of "
            f"{fit.grid.spacing.max():.3g}): about {fit.error:.0%} of the mass is misplaced. Give tighter bounds, "
            "or use GaussianMixture or from_blurred_log_density."
        )
    return bands.table_of_weights(fit.weights, fit.grid, fit.has_edges)


def _warn_if_cut_off(density: HostDensity, bounds: np.ndarray) -> None:
    margin = (bounds[1] - bounds[0]) / 10
    grid, shares, _ = region.scan(density, bounds[0] - margin, bounds[1] + margin)
    outside = ((grid.points() < bounds[0]) | (grid.points() > bounds[1])).any(axis=1)
    if shares.ravel()[outside].sum() > 0.01:
        checks.warn(
            "The density has mass outside the bounds, and is cut off at them. Widen the bounds, "
            "or return -inf outside them if the cut is meant."
        )


def _refine(density: HostDensity, walkers: region.Walkers, low: np.ndarray, high: np.ndarray) -> _Fit:
    dim = len(low)
    shape = np.full(dim, _FIRST_SIZE[dim])
    while True:
        fit = _fit(density, walkers, low, high, shape)
        rough = fit.roughness >= 0.4 * fit.roughness.max()
        growth = min(2 if dim < 3 else 1.6, (_MOST_CELLS[dim] / shape.prod()) ** (1 / rough.sum()))
        if fit.error < _WANTED_ERROR or growth < 1.05:
            return fit
        shape = np.where(rough, shape * growth, shape).astype(int)


def _fit(density: HostDensity, walkers: region.Walkers, low: np.ndarray, high: np.ndarray, shape: np.ndarray) -> _Fit:
    """Fit node weights, and check them against the density at two points a cell along each axis."""
    dim = len(low)
    fine = Grid.of_cells(low, high, 2 * shape)
    points = fine.points()
    values = density(points)
    region.refuse_bad_values(values, points)
    if not np.isfinite(values).any():
        raise ValueError("The log-density's support is too thin for any grid. Give bounds that fit it closely.")
    log_sum = special.logsumexp(values)
    shares = np.pad(np.exp(values - log_sum).reshape(fine.shape), 2 * bands.MARGIN)
    grid = Grid.of_cells(low, high, shape).padded(bands.MARGIN)
    masses = shares.reshape([n for size in grid.shape for n in (size, 2)]).sum(axis=tuple(range(1, 2 * dim, 2)))
    weights = bands.sharpen(masses, extra_var=1 / 16)

    model = weights
    for axis in range(dim):
        kernel = np.exp(-((np.arange(-7, 7) / 2 + 0.25) ** 2) / (2 * bands.KERNEL**2))
        halves = [ndimage.convolve1d(model, kernel[half::2] / kernel.sum(), axis, mode="constant") for half in (0, 1)]
        model = np.stack(halves, axis + 1).reshape(*model.shape[:axis], -1, *model.shape[axis + 1 :])
    error = np.abs(model - shares).sum() / 2

    log_cell = np.log(fine.spacing).sum()
    found = walkers.weighty(log_sum + log_cell)
    inside = ((found.points > low) & (found.points < high)).all(axis=1)
    nodes = ((found.points[inside] - low) // fine.spacing).astype(int) + 2 * bands.MARGIN
    missed = found.values[inside] > np.log(model[tuple(nodes.T)] + 1e-300) + log_sum + 4
    if missed.any():  # a mode that fell between the nodes
        error = max(error, special.expit(found.log_masses[inside][missed].max() - log_sum - log_cell))

    roughness = np.array([np.sum(np.diff(np.sqrt(shares), axis=axis) ** 2) for axis in range(dim)])
    on_cliff = shares[ndimage.minimum_filter(shares, 3) < 1e-6 * shares].sum()
    return _Fit(grid, weights, min(float(error), 1.0), roughness, bool(on_cliff > 5e-4))
