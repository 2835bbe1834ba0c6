"""A table with one row for each node of a grid, as PLUMED and its like write free energies."""

import re
from typing import NamedTuple

import numpy as np

from activejax.base import checks
from activejax.base.grid import Grid
from activejax.base.shapes import Flags
from activejax.readers.reading import naming, read_table
from activejax.storage.files import PathLike


class Surface(NamedTuple):
    values: np.ndarray
    grid: Grid
    names: tuple[str, ...]
    column: str  # the name of the values
    holds: str | None  # "energy", "bias" or "density", if the file shows which


def read_surface(path: PathLike, periodic: Flags | None) -> Surface:
    rows, names, comments = read_table(path, keeps_index=True)
    words = (re.split(r"[\s,;\"]+", line.strip(' \t\n",;').casefold()) for line in comments)
    settings = {line[2]: line[3] for line in words if line[:2] == ["#!", "set"] and len(line) > 3}
    with naming(path):
        declared = [name for name in names if f"min_{name.casefold()}" in settings]
        dim = len(declared) or next((d for d in (1, 2, 3) if len(np.unique(rows[:, :d], axis=0)) == len(rows)), 4)
        if dim > 3 or dim >= len(names) or not np.isfinite(rows[:, :dim]).all():
            raise ValueError(
                "A grid needs 1 to 3 columns of coordinates, with one row for each node, and then a column of values. "
                "If these rows are samples, learn from them: activejax train."
            )
        origin, spacing, nodes = zip(*map(_lattice, rows[:, :dim].T, names), strict=False)
        shape = tuple(int(column.max()) + 1 for column in nodes)
        if np.prod(shape, dtype=float) != len(rows) or len(np.unique(np.ravel_multi_index(nodes, shape))) != len(rows):
            raise ValueError(
                f"Its {len(rows):,} rows do not fill a grid of {shape} nodes once each. It may be truncated, or hold "
                "several surfaces. Give every node one row, with an energy of inf where there is no mass."
            )
        values = np.empty(shape)
        values[nodes] = rows[:, dim]
        keys = [name.casefold() for name in names[:dim]]
        for name, size in zip(keys, shape, strict=True):
            if (bins := settings.get(f"nbins_{name}", "")).isdigit() and not int(bins) <= size <= int(bins) + 1:
                raise ValueError(f"Its header gives {name} {bins} bins, and its rows {size}. It may be truncated.")
    stated = [settings.get(f"periodic_{name}") == "true" for name in keys]
    wraps = checks.flags("periodic", stated if periodic is None else periodic, dim)
    for axis in np.flatnonzero(wraps & ~np.array(stated)):
        if np.allclose(values.take(0, axis), values.take(-1, axis), rtol=1e-6) and np.ptp(values, axis).any():
            values = values.take(range(shape[axis] - 1), axis)  # the seam was written at both ends
    grid = Grid(np.array(origin), np.array(spacing), values.shape, wraps)
    return Surface(values, grid, tuple(names[:dim]), names[dim], _kind(names[dim], values, grid, bool(declared)))


def _kind(column: str, values: np.ndarray, grid: Grid, is_plumed: bool) -> str | None:
    for kind, words in (("energy", "free|fes|energy|pmf"), ("bias", "bias"), ("density", "hist|dens|prob")):
        if re.search(words, column.casefold()):
            return kind
    if not is_plumed:
        return None
    # PLUMED names a column after a label of the user's. A histogram fades towards open edges, where an energy rises.
    edges = [values.take([0, -1], axis).mean() for axis in np.flatnonzero(~grid.wraps())]
    fades = np.mean(edges) < 0.5 * values.mean() if edges else np.median(values) < 0.15 * values.max()
    is_normalised = np.isclose([values.sum(), values.sum() * np.prod(grid.spacing)], 1, atol=0.03).any()
    return "density" if values.min() >= 0 and values.max() < np.inf and (fades or is_normalised) else "energy"


def _lattice(column: np.ndarray, name: str) -> tuple[float, float, np.ndarray]:
    """The first node, the spacing, and each row's node."""
    gaps = np.diff(np.unique(column))
    steps = int(np.sum(gaps > 0.3 * gaps.max())) if len(gaps) else 0  # the others are rounding
    spacing = np.ptp(column) / max(steps, 1)
    places = (column - column.min()) / (spacing or 1)
    if not steps or np.abs(places - places.round()).max() > 0.1:
        raise ValueError(f"Column {name!r} is not evenly spaced. If these rows are samples, use activejax train.")
    return column.min(), spacing, places.round().astype(int)
