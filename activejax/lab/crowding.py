"""A replay of particles that have a size, and what that costs."""

import math

import jax
import numpy as np
from scipy import spatial

from activejax.base import checks
from activejax.base.pytree import float_type
from activejax.engine import running
from activejax.engine.dynamics import Dynamics
from activejax.engine.result import Result
from activejax.engine.snapshots import Snapshots, recording
from activejax.judging.distances import total_variation
from activejax.judging.point_sets import PointSet
from activejax.lab import lammps_run
from activejax.laws.frames import Frames

_DENSEST = {2: 0.9, 3: 0.64}  # share of space that discs or spheres can fill
_POOLED = 40  # instants of a hold's later half that are judged together


def crowded(
    key: jax.Array,
    dynamics: Dynamics,
    reference: np.ndarray | None,
    n: int,
    diameter: float,
    snapshots: Snapshots,
    progress: bool,
) -> Result:
    law: Frames = dynamics.law  # type: ignore[assignment]
    if law.dim == 1:
        raise ValueError("Crowding is for discs and spheres, and this file is 1-D. Leave out the diameter.")
    engine, time_left = lammps_run.library(), np.asarray(dynamics.plan.time_left, float)
    T, hold = time_left[0] - time_left[-1], -time_left[-1]
    judged = np.linspace(T - hold / 2, T, _POOLED) if hold > 0 else np.array([T])

    def uncrowded(count: int) -> Result:
        with checks.unwarned():  # the real run warns
            return running.run(running.job_for(dynamics, key, judged), count)

    if reference is None:
        free = uncrowded(20_000)
        pattern = np.asarray(free.positions)[~np.asarray(free.lost)]
    fractions = n * _fractions((pattern if reference is None else reference)[:20_000], diameter)
    if (excess := np.mean(np.maximum(1 - _DENSEST[law.dim] / fractions, 0))) > 0.1:
        most = n * _DENSEST[law.dim] / np.median(fractions)
        raise ValueError(
            f"{n:,} particles of diameter {diameter:.3g} cannot fit into the pattern: {excess:.0%} of them would have "
            f"no room. About {most:,.0f} fill it. Use fewer or smaller ones, or a larger pattern."
        )
    asked = _times(dynamics, snapshots, T)
    times = np.union1d(judged, asked)
    positions, velocities = lammps_run.simulated(
        engine, running.job_for(dynamics, key), n, diameter, np.quantile(fractions, 0.9), times, progress
    )
    positions, velocities = positions.astype(float_type()), velocities.astype(float_type())
    lost = np.asarray(jax.jit(Frames.lost)(law, dynamics.particle, positions[-1].T))
    running.warn_of_lost(int(lost.sum()), n, law)

    seen = positions[np.searchsorted(times, judged)]
    densest = [np.quantile(n * _fractions(cloud, diameter), 0.95) for cloud in seen[:: max(len(seen) // 8, 1)]]
    report = {"diameter": diameter, "area_fraction": float(np.mean(densest))}
    gaps = spatial.KDTree(positions[-1]).query(positions[-1], [2])[0]
    report["overlap"] = float(np.mean(1 - gaps[gaps < diameter] / diameter)) if (gaps < diameter).any() else 0.0
    if reference is not None:
        free = uncrowded(n)
        for name, clouds, gone in (("total_variation", seen, lost), ("uncrowded", free.snapshots, free.lost)):
            pooled = PointSet(np.reshape(clouds, (-1, law.dim)), np.tile(gone, len(judged)))
            report[name] = total_variation(pooled, reference, cell=_cell(reference, n * math.sqrt(len(judged))))
        report["cost"] = report["total_variation"] - report["uncrowded"]
    history = (asked, *(both[np.searchsorted(times, asked)] for both in (positions, velocities)))
    arrays = jax.device_put((positions[-1], lost, float_type().type(T), *(history if len(asked) else [None] * 3)))
    result = Result(*arrays, len(time_left) - 1, law.name, None, crowding=report)  # type: ignore[misc, call-arg]
    return running.described(result, law)


def _times(dynamics: Dynamics, snapshots: Snapshots, T: float) -> np.ndarray:
    if snapshots is None:
        return np.empty(0)
    dynamics, recorded = recording(dynamics, snapshots)
    time_left = np.asarray(dynamics.plan.time_left, float)
    return np.minimum(time_left[0] - time_left[np.asarray(recorded)], T)


def _fractions(points: np.ndarray, diameter: float) -> np.ndarray:
    """The share of space around each point that particles would fill, for each particle in the whole."""
    count, dim = points.shape
    neighbours = min(max(18, count // 400), count - 1)
    if neighbours < 2:
        return np.zeros(1) + 1e-30
    reach = spatial.KDTree(points).query(points, neighbours + 1)[0][:, -1]
    return (neighbours - 1) / count * (diameter / 2 / np.maximum(reach, 1e-30)) ** dim


def _cell(reference: np.ndarray, count: float) -> float:
    """The side of cells that hold about 30 of this many points, where the pattern is."""
    dim = reference.shape[1]
    density = np.median(_fractions(reference[:5000], 2.0)) / (np.pi if dim == 2 else 4 * np.pi / 3)
    return float((30 / (count * density)) ** (1 / dim))
