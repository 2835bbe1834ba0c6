"""Trajectories for other tools: CSV for trackpy, and GSD for OVITO."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from activejax.base import checks
from activejax.engine.result import Result
from activejax.storage.files import PathLike, replacing
from activejax.storage.points import axis_names, exact_format, write_csv


def write_tracks(path: PathLike, result: Result) -> None:
    """Write a run's snapshots as the CSV that particle-tracking tools use, or as GSD if the path ends in `.gsd`.

    The CSV has the columns frame, particle, x, y, time and lost, and its frames are evenly spaced in time. On a
    periodic axis its tracks run on through the seam. A GSD file has the box and orientations, and needs `gsd`.

    Args:
        path: a `.csv` or `.gsd` file.
        result: one with snapshots.
    """
    if result.snapshots is None:
        raise ValueError("This result has no snapshots. Sample again with snapshots=np.linspace(0, result.T, 100).")
    if Path(path).suffix.lower() == ".gsd":
        return _write_gsd(path, result)
    snapshots, times, lost = np.array(result.snapshots), np.asarray(result.times), np.asarray(result.lost)
    _, n, dim = snapshots.shape
    for axis, period in enumerate([] if result.periodic_axes is None else np.asarray(result.periodic_axes[1])):
        if period:
            snapshots[..., axis] = np.unwrap(snapshots[..., axis], period=period, axis=0)
    even, gaps = np.linspace(times[0], times[-1], len(times), dtype=float), np.diff(times)
    if np.abs(times - even).max() > 0.01 * np.ptp(times) / len(times):
        checks.warn(
            f"The snapshots are not evenly spaced in time (gaps of {gaps.min():.2g} to {gaps.max():.2g}), as tracking "
            "tools assume. They were interpolated to even times, which understates short displacements. "
            f"For true frames, sample with snapshots=np.linspace(0, result.T, {len(times)})."
        )
        places = np.interp(even, times, np.arange(len(times)))
        before = np.minimum(places.astype(int), len(times) - 2)
        part = (places - before).astype(snapshots.dtype)[:, None, None]
        snapshots = snapshots[before] * (1 - part) + snapshots[before + 1] * part
    blocks = (
        np.column_stack([np.full(n, frame), np.arange(n), positions, np.full(n, time), lost])
        for frame, (positions, time) in enumerate(zip(snapshots, even, strict=True))
    )
    names = ["frame", "particle", *axis_names(None, dim), "time", "lost"]
    write_csv(path, names, blocks, ["%d", "%d", *[exact_format(snapshots)] * (dim + 1), "%d"])


def _write_gsd(path: PathLike, result: Result) -> None:
    hoomd = checks.optional("gsd.hoomd", "Writing GSD", "'activejax[gsd]'")
    lost, dim = np.asarray(result.lost), result.positions.shape[1]
    if dim > 3:
        raise ValueError(f"GSD holds up to 3 dimensions, and this run has {dim}. Write CSV.")
    both = np.nan_to_num([result.snapshots, result.velocities], posinf=0, neginf=0)
    positions, velocities = np.pad(both, ((0, 0), (0, 0), (0, 0), (0, 3 - dim)))
    low, high = _box(result, positions[:, ~lost] if not lost.all() else positions)
    with replacing(path) as temporary, hoomd.open(temporary, "w") as file:
        for index, (time, x, velocity) in enumerate(zip(np.asarray(result.times), positions, velocities, strict=True)):
            frame = hoomd.Frame()
            frame.configuration.step, frame.configuration.dimensions = index, max(dim, 2)
            frame.configuration.box = [*(high - low)[:2], (high - low)[2] * (dim == 3), 0, 0, 0]
            particles = frame.particles
            particles.N, particles.types, particles.typeid = len(x), ["swimmer", "lost"], lost.astype(np.uint32)
            particles.position, particles.velocity = x - (low + high) / 2, velocity
            particles.orientation = _turns(velocity)
            particles.diameter = np.full(len(x), (result.crowding or {}).get("diameter", np.max(high - low) / 150))
            frame.log = {"time": np.array([time]), "centre": (low + high) / 2}  # GSD's box is centred on the origin
            file.append(frame)


def _box(result: Result, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chamber's or the periods' where there are any, and otherwise one about the origin that holds the run."""
    reach, dim = 1.02 * np.abs(positions).max(axis=(0, 1)).astype(float), result.positions.shape[1]
    high = np.where(reach > 0, reach, 0.01 * reach.max() or 1)
    low = -high
    if result.chamber_box is not None:
        low[:dim], high[:dim] = np.asarray(result.chamber_box)
    elif result.periodic_axes is not None:
        start, period = np.asarray(result.periodic_axes)
        low[:dim], high[:dim] = np.where(period > 0, [start, start + period], [low[:dim], high[:dim]])
    return low, high


def _turns(velocity: np.ndarray) -> np.ndarray:
    """Quaternions that take the x axis to each direction of swimming."""
    x, y, z = velocity.astype(float).T
    angles = np.stack([np.arctan2(y, x), -np.arctan2(z, np.hypot(x, y))], axis=1)
    return np.roll(Rotation.from_euler("ZY", angles).as_quat(), 1, axis=1)
