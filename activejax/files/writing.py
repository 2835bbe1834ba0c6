"""Positions and trajectories as CSV."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from activejax.files.atomic import PathLike, replacing
from activejax.result import Result


def as_text(cell: str) -> str:
    """Keep a spreadsheet from taking a user's text for a formula, and a reader for a comment."""
    cell = " ".join(cell.split())
    return "'" + cell if cell[:1] in tuple("=+-@'#%/") else cell


def axis_names(columns: Sequence[str] | None, dim: int) -> list[str]:
    return list(columns or ("xyz"[:dim] if dim <= 3 else (f"x{i}" for i in range(dim))))


def write_csv(path: PathLike, names: Sequence[str], blocks: Iterable[np.ndarray], formats: str | list[str]) -> None:
    with replacing(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(map(as_text, names))
        for block in blocks:
            np.savetxt(file, block, formats, ",")


def exact_format(values: np.ndarray) -> str:
    return "%.9g" if values.dtype == np.float32 else "%.17g"


def write_tracks(path: PathLike, result: Result) -> None:
    """Write a run's snapshots as the CSV that particle-tracking tools use: frame, particle, x, y, time, lost.

    There is a column for each of up to three axes. For evenly spaced frames, give `sample` the times.
    """
    if result.snapshots is None:
        raise ValueError("This result has no snapshots. Sample with snapshots=100, or with the times you want.")
    snapshots, times, lost = (np.asarray(array) for array in (result.snapshots, result.times, result.lost))
    _, n, dim = snapshots.shape
    blocks = (
        np.column_stack([np.full(n, frame), np.arange(n), positions, np.full(n, time), lost])
        for frame, (positions, time) in enumerate(zip(snapshots, times, strict=True))
    )
    names = ["frame", "particle", *axis_names(None, dim), "time", "lost"]
    write_csv(path, names, blocks, ["%d", "%d", *[exact_format(snapshots)] * (dim + 1), "%d"])


def write_positions(path: Path, result: Result) -> int:
    """As CSV or NPY, with rows of NaN for lost particles. Returns their number."""
    lost = np.asarray(result.lost)
    positions = np.where(lost[:, None], np.nan, np.asarray(result.positions))
    if path.suffix == ".csv":
        write_csv(path, axis_names(result.columns, positions.shape[1]), [positions], exact_format(positions))
    else:
        with replacing(path) as temporary:
            np.save(temporary, positions)
    return int(lost.sum())
