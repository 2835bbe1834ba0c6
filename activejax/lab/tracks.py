"""Trajectories as CSV."""

import numpy as np

from activejax.engine.result import Result
from activejax.storage.atomic import PathLike
from activejax.storage.points import axis_names, exact_format, write_csv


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
