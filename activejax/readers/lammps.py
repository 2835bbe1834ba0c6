"""A text dump of LAMMPS, as the rows of one table."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from activejax.readers.comments import Row

MARK = "ITEM:"
_FORMS = ("{}u", "{}su", "{}", "{}s")  # of a position's name, in the order of preference: unwrapped, or scaled


class _Snapshot(NamedTuple):
    line: int
    items: dict[str, list[list[str]]]  # the cells of the lines under each of the other headings, by its first word
    names: list[str]
    rows: list[Row]

    def value(self, item: str) -> list[str]:
        """In a list, which is empty if the dump has no such item."""
        return self.items.get(item, [[]])[0][:1]


def _snapshots(lines: Iterable[tuple[int, str]]) -> Iterator[_Snapshot]:
    items: dict[str, list[list[str]]] = {}
    names: list[str] = []
    groups = itertools.groupby(lines, lambda line: line[1].startswith(MARK))
    for _, headings in groups:
        number, heading = list(headings)[-1]
        rows = [(row, line.split()) for row, line in next(groups, (None, ()))[1]]
        item, *words = heading.removeprefix(MARK).split() or [""]
        if item != "ATOMS":
            items[item] = [cells for _, cells in rows] or [[]]
            continue
        snapshot, names = _Snapshot(number, dict(items), words, rows), names or words
        if words != names or any(len(cells) != len(names) for _, cells in rows):
            raise ValueError(f"The atoms under line {number} lack some of the columns {names}. Cut the dump off there.")
        if snapshot.value("NUMBER") not in ([], [str(len(rows))]):
            raise ValueError(
                f"Line {number} has {len(rows):,} atoms under it, of {snapshot.value('NUMBER')[0]}. "
                "If the run was cut short, delete that last snapshot."
            )
        yield snapshot
    if not names:
        raise ValueError("This LAMMPS dump has no ITEM: ATOMS line with names. Write it with dump custom.")


def table_rows(lines: Iterable[tuple[int, str]]) -> Iterator[Row]:
    """A header, and the atoms as they are written. If there are several snapshots, the last column is their step."""
    snapshots = _snapshots(lines)
    head = list(itertools.islice(snapshots, 2))
    has_steps = len(head) > 1
    yield head[0].line, head[0].names + ["timestep"] * has_steps
    for snapshot in itertools.chain(head, snapshots):
        step = snapshot.value("TIMESTEP") * has_steps
        yield from ((number, cells + step) for number, cells in snapshot.rows)


def track_rows(lines: Iterable[tuple[int, str]]) -> Iterator[Row]:
    """The same with the step as the frame. Positions are unscaled, and unwrapped if the dump tells how."""
    for count, snapshot in enumerate(_snapshots(lines)):
        names, time = snapshot.names, snapshot.value("TIME")
        form = next((form for form in _FORMS if form.format("x") in names), "")
        axes = [axis for axis in "xyz" if form.format(axis) in names]
        if count == 0:
            kept = [f"column {name}" if name in ("x", "y", "z") and axes else name for name in names]
            yield snapshot.line, [*(f"{axis} (length)" for axis in axes), "frame", *["time (time)"] * len(time), *kept]
        columns = dict(zip(names, zip(*(cells for _, cells in snapshot.rows), strict=True), strict=True))
        positions = np.array([columns[form.format(axis)] for axis in axes], float).T.reshape(len(snapshot.rows), -1)
        if "s" in form:
            corner, edges = _box(snapshot, len(axes))
            positions = corner + positions @ edges
        if "u" not in form and "ix" in names:
            images = np.array([columns.get(f"i{axis}", [0] * len(positions)) for axis in axes], float).T
            positions = positions + images @ _box(snapshot, len(axes))[1]
        for (number, cells), position in zip(snapshot.rows, positions.tolist(), strict=True):
            yield number, [*map(repr, position), *snapshot.value("TIMESTEP"), *time, *cells]


def _box(snapshot: _Snapshot, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Its corner, and its edges as rows. For a tilted box, the dump gives the bounds of an upright one around it."""
    bounds = snapshot.items.get("BOX", [])
    if len(bounds) != 3 or {len(cells) for cells in bounds} not in ({2}, {3}):
        raise ValueError(
            f"The positions under line {snapshot.line} need a box that cannot be read. Dump xu, yu and zu."
        )
    low, high, (xy, xz, yz) = np.array([[*cells, 0][:3] for cells in bounds], float).T
    reaches = np.array([[0, xy, xz, xy + xz], [0, yz, 0, 0], [0, 0, 0, 0]])
    low, high = low - reaches.min(axis=1), high - reaches.max(axis=1)
    edges = np.diag(high - low) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]])
    return low[:dim], edges[:dim, :dim]
