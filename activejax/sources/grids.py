"""`from_grid`: a target from tabulated values, such as a free-energy surface."""

import os

import numpy as np
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.grid import Grid, HostDensity
from activejax.base.pytree import replace
from activejax.base.shapes import Flags, Ranges
from activejax.densities.target import Target
from activejax.readers.surfaces import read_surface
from activejax.sources.tabulation import bands
from activejax.sources.tabulation.interpolation import interpolated
from activejax.sources.tabulation.refinement import MOST_CELLS, refined
from activejax.storage.files import PathLike, is_path


def from_grid(
    values_or_path: PathLike | ArrayLike,
    bounds: Ranges | None = None,
    *,
    kT: float | None = None,
    periodic: Flags | None = None,
) -> Target:
    """A target from values on an even grid in 1 to 3 dimensions: a density, or a free energy if `kT` is given.

    Args:
        values_or_path: an array whose axis i is coordinate i; or a table, such as PLUMED's `fes.dat`, with a column
            for each coordinate and then one of values. Rows may come in any order. An energy may be +inf.
        bounds: for an array, a (low, high) pair per axis: the first and last node, or one period, whose last node is
            then one step short of `high`. By default the nodes are 0, 1, 2, … A table brings its own.
        kT: in the units of the energies.
        periodic: one flag, or one for each axis. By default what the file says, or else open.

    Examples:
        >>> angles = np.linspace(-np.pi, np.pi, 36, endpoint=False)
        >>> aj.from_grid(3 * np.cos(angles), [(-np.pi, np.pi)], kT=2.5, periodic=True)
        <Table target in 1-D>
    """
    kT = None if kT is None else checks.positive("kT", kT)
    names = None
    if is_path(values_or_path) and not os.fspath(values_or_path).lower().endswith(".npy"):
        if bounds is not None:
            raise ValueError("A table brings its own bounds. Leave them out.")
        values, grid, names, column, holds = read_surface(values_or_path, periodic)
        about = f"Column {column!r} of {values_or_path}"
        if holds in ("energy", "bias") and kT is None:
            raise ValueError(f"{about} holds a free energy or a bias. Give kT in its units: 2.494 kJ/mol is 300 K.")
        if holds == "density" and kT is not None:
            checks.warn(f"{about} was read as a histogram, and kT was not used. If it is an energy, name it file.free.")
        if holds == "bias":
            checks.warn(
                f"{about} is a bias, so it was taken as minus the free energy. Tempering with a bias factor γ scales "
                "it: then multiply kT by 1 − 1/γ."
            )
        values, kT = -values if holds == "bias" else values, None if holds == "density" else kT
    else:
        values, grid = _array(values_or_path, bounds, periodic)
    levels = _log_density(values, kT)
    low, high = _occupied_box(levels, grid)
    cells = np.round((high - low) / grid.spacing).astype(int)
    density, box = interpolated(levels, grid), Grid.of_cells(low, high, cells, grid.periodic)
    shares = np.exp(levels - levels.max()).ravel()
    heavy = np.flatnonzero(shares > 1e-9)

    def judge(model: HostDensity) -> float:
        found = np.exp(model(grid.points()[heavy]))
        return float(np.abs(found / max(found.sum(), 1e-300) - shares[heavy] / shares.sum()).sum() / 2)

    fit = refined(density, box, judge, is_costly=False)
    if fit.error > 0.015 and cells.prod() > MOST_CELLS[len(cells)] / 4 ** len(cells):
        checks.warn(
            f"The values change too fast from node to node for the largest table, {fit.grid.shape}: about "
            f"{fit.error:.0%} of the mass is moved to neighbouring nodes. Smooth or crop them."
        )
    if shares.max() > 0.3 ** len(cells) * shares.sum() and kT is not None:
        checks.warn(
            f"At this kT, one node holds {shares.max() / shares.sum():.0%} of the mass, so the grid does not resolve "
            "the wells and their shape is interpolated. Check the units of kT, or tabulate more finely."
        )
    return replace(bands.table_of_weights(fit.weights, fit.grid, fit.has_edges), columns=names)


def _array(given: PathLike | ArrayLike, bounds: Ranges | None, periodic: Flags | None) -> tuple[np.ndarray, Grid]:
    try:
        values = np.array(np.load(given) if is_path(given) else given, np.float64)
    except (TypeError, ValueError, EOFError):
        raise ValueError("The values must be a rectangular array of numbers, or the path of a table.") from None
    if not 1 <= values.ndim <= 3 or min(values.shape) < 2:
        raise ValueError(f"The values must have 1 to 3 axes of at least two nodes each, not shape {values.shape}.")
    wraps = checks.flags("periodic", False if periodic is None else periodic, values.ndim)
    steps = np.array(values.shape) - ~wraps
    low, high = (np.zeros(values.ndim), steps) if bounds is None else checks.ranges("bounds", bounds, values.ndim)
    return values, Grid(low, (high - low) / steps, values.shape, wraps)


def _log_density(values: np.ndarray, kT: float | None) -> np.ndarray:
    if np.isnan(values).any():
        empty = "0" if kT is None else "inf"
        raise ValueError(f"{np.isnan(values).sum():,} of the values are NaN. Put {empty} where there is no mass.")
    if kT is None and (values.min() < 0 or values.max() == np.inf):
        raise ValueError("A density must be finite and zero or more. If these are energies, give kT.")
    with np.errstate(divide="ignore"):
        levels = np.log(values) if kT is None else -values / kT
    if not np.isfinite(levels.max()):
        raise ValueError("The values give no mass anywhere, or an energy is -inf. Check them.")
    return levels


def _occupied_box(levels: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """A period starts at its first node, as the user's bounds do. An open axis ends at its last node with mass."""
    nodes = np.argwhere(levels > levels.max() - 20)
    last = np.array(grid.shape) - 1
    occupied = np.clip([nodes.min(axis=0) - 1, nodes.max(axis=0) + 1], 0, last)
    low, high = grid.origin + grid.spacing * np.where(grid.wraps(), [0 * last, last + 1], occupied)
    return low, high
