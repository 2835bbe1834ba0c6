"""A table with one row for each node of a grid, as PLUMED and its like write free energies."""

import re
from typing import Any, NamedTuple

import numpy as np

from activejax.base import checks
from activejax.base.grid import Grid
from activejax.storage.atomic import PathLike
from activejax.tables.reading import naming, read_table


class Surface(NamedTuple):
    values: np.ndarray
    grid: Grid
    names: tuple[str, ...]
    is_energy: bool  # if the file says so


def read_surface(path: PathLike, periodic: Any) -> Surface:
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
    is_energy = bool(declared) and not re.search("hist|dens|prob", names[dim].casefold())
    is_energy = is_energy or bool(re.search("free|fes|energy|pmf", names[dim].casefold()))
    grid = Grid(np.array(origin), np.array(spacing), values.shape, wraps)
    return Surface(values, grid, tuple(names[:dim]), is_energy)


def _lattice(column: np.ndarray, name: str) -> tuple[float, float, np.ndarray]:
    """The first node, the spacing, and each row's node."""
    gaps = np.diff(np.unique(column))
    steps = int(np.sum(gaps > 0.3 * gaps.max())) if len(gaps) else 0  # the others are rounding
    spacing = np.ptp(column) / max(steps, 1)
    places = (column - column.min()) / (spacing or 1)
    if not steps or np.abs(places - places.round()).max() > 0.1:
        raise ValueError(
            f"Column {name!r} is not evenly spaced, as a grid's coordinates are. "
            "If these rows are samples, learn from them: activejax train."
        )
    return column.min(), spacing, places.round().astype(int)
