"""Which steps of a run are recorded, and the steps that are added for them."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from activejax.base import checks
from activejax.base.pytree import as_arrays, float_type, is_traced, numpy_for
from activejax.base.shapes import Values
from activejax.base.time_grids import subdivided
from activejax.engine.dynamics import Dynamics
from activejax.engine.planning import on_grid
from activejax.planners.base import MAX_STEPS, ROUNDING, Plan

Snapshots = int | str | Sequence[float] | np.ndarray | None
# A multistep rule starts afresh after each short step that a snapshot cuts off. Finer steps make up for that.
_FEW_STEPS, _FINER = 100, 3
_LEAST_OF_ALL = 2  # the start and the end


def checked_count(snapshots: Snapshots) -> int:
    """The fewest snapshots that this asks for. It refuses what no plan could meet."""
    if snapshots is None:
        return 0
    if isinstance(snapshots, str):
        checks.choice("value of snapshots", snapshots, ["all"])
        return _LEAST_OF_ALL
    if np.ndim(snapshots) == 0:
        return checks.count("snapshots", snapshots, most=MAX_STEPS // 2)
    return len(_checked_times(snapshots, np.inf))


def _checked_times(snapshots: Snapshots, T: float) -> np.ndarray:
    times, latest = np.asarray(snapshots, float), T * (1 + ROUNDING)
    if times.ndim != 1 or not (times.size and (np.diff(times) > 0).all() and times[0] >= 0 and times[-1] <= latest):
        end = "T" if np.isinf(T) else f"T = {T:.6g}"
        raise ValueError(f"Snapshot times must rise and lie between 0 and {end}. Change them or T.")
    return times


def recording(dynamics: Dynamics, snapshots: Snapshots) -> tuple[Dynamics, Values]:
    """The dynamics on a grid that has the wanted times, and their indices in it."""
    if snapshots is None:
        return dynamics, None
    checked_count(snapshots)
    if isinstance(snapshots, str):
        return dynamics, as_arrays(np.arange(dynamics.steps + 1))
    time_left, recorded = (_spread_out if np.ndim(snapshots) == 0 else _merged)(dynamics.plan, snapshots)
    if time_left is not dynamics.plan.time_left:
        dynamics = on_grid(dynamics, time_left)
    return dynamics, as_arrays(recorded)


def even_times(dynamics: Dynamics, count: int) -> np.ndarray:
    return np.linspace(0, float(dynamics.plan.duration()), count)


def _spread_out(plan: Plan, snapshots: Snapshots) -> tuple[Values, np.ndarray]:
    count, time_left = checked_count(snapshots), plan.time_left
    if count > len(time_left):
        time_left = subdivided(time_left, math.ceil((count - 1) / (len(time_left) - 1)))
    return time_left, np.linspace(len(time_left) - 1, 0, count).round().astype(int)[::-1]


def _merged(plan: Plan, snapshots: Snapshots) -> tuple[Values, Values]:
    times = _checked_times(snapshots, np.inf if is_traced(plan.time_left) else float(plan.duration()))
    is_coarse = len(plan.time_left) <= _FEW_STEPS and plan.solver.is_multistep
    grid = subdivided(plan.time_left, _FINER) if is_coarse else plan.time_left
    xp = numpy_for(grid := jax.device_get(grid).astype(float_type()))
    merged = xp.concatenate([grid, xp.maximum(grid[0] - times.astype(float_type()), xp.minimum(grid[-1], 0))])
    order = xp.argsort(-merged, stable=True)
    return merged[order], xp.argsort(order)[len(grid) :]
