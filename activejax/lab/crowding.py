"""A replay of particles that have a size, and what that costs."""

import math
from typing import cast

import jax
import numpy as np
from scipy import spatial

from activejax.base import checks
from activejax.base.pytree import replace
from activejax.engine import running
from activejax.engine.dynamics import Dynamics
from activejax.engine.planning import on_plan
from activejax.engine.result import Result
from activejax.engine.snapshots import Snapshots, recording
from activejax.judging.distances import total_variation
from activejax.judging.point_sets import PointSet
from activejax.laws.frames import Frames, Light
from activejax.particles import Pairs
from activejax.planners.base import MAX_STEPS, cut

_OVERLAP = 0.06  # of a diameter, between two particles that are pushed together as hard as can be
_STRAIN = 0.15  # stiffness × step of a contact. A particle with six of them is then still stable
_COMMON_CONTACTS = 1000  # times the area fraction: by how much the steps may be cut finer for their sake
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
    law = dynamics.law
    if law.dim == 1:
        raise ValueError("Crowding is for discs and spheres, and this file is 1-D. Leave out the diameter.")
    time_left = np.asarray(dynamics.plan.time_left, float)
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
    repelling = with_contacts(dynamics, n, diameter, float(np.quantile(fractions, 0.9)))
    result = running.run(running.job_for(repelling, key, times), n, None, progress)
    positions, lost = np.asarray(result.snapshots), np.asarray(result.lost)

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
    rows = np.searchsorted(times, asked)
    history = {
        name: getattr(result, name)[rows] if len(asked) else None for name in ("times", "snapshots", "velocities")
    }
    return replace(result, crowding=report, **history)


def with_contacts(dynamics: Dynamics, n: int, diameter: float, fraction: float) -> Dynamics:
    """Contacts call for short steps. Where they are rare they are made softer, since they then change nothing."""
    law, particle, lengths = cast(Frames, dynamics.law), dynamics.swimmer, -np.diff(dynamics.plan.time_left)
    frames, longest = np.asarray(law.frames), min(float(lengths.max()), float(particle.tau) / 20)
    if isinstance(law, Light):
        push = float(frames.max())
    else:  # the last frame's force adds to that of two swimmers
        push = 2 * law.dim**0.5 * float(particle.rms_thrust())
        gradients = np.linalg.norm(np.gradient(frames[-1], *law.pixels.grid().spacing), axis=0)
        push += min(float(np.quantile(gradients, 0.9)), 10 * push)
    stiffness = max(push / (_OVERLAP * diameter), float(particle.D_thermal) / (_OVERLAP * diameter) ** 2)
    step = float(np.clip(_STRAIN / stiffness, longest / (1 + _COMMON_CONTACTS * fraction), longest))
    if lengths.sum() / step > MAX_STEPS:
        raise ValueError(f"Contacts this stiff take over {MAX_STEPS:,} steps. Shorten the hold, or raise the diameter.")
    stiffness = min(stiffness, _STRAIN / step)
    contact = Pairs(lambda r: stiffness / 2 * (diameter - r) ** 2, n, diameter)
    plan = replace(dynamics.plan, time_left=cut(np.asarray(dynamics.plan.time_left), lengths / step))
    return on_plan(law, particle, plan, contact)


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
