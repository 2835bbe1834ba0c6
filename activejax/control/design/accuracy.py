"""What a designed protocol does to fresh particles."""

import jax
import numpy as np
from jax import Array

from activejax.base.pytree import as_arrays, replace
from activejax.control.design.designed import Designed
from activejax.control.design.pattern import Pattern
from activejax.engine.jobs import Job
from activejax.engine.planning import planned
from activejax.engine.running import job_for, run
from activejax.judging.distances import total_variation
from activejax.judging.point_sets import PointSet
from activejax.laws.frames import Landscape
from activejax.planners.base import Request

Figures = dict[str, float]
_CHECKED = 20_000  # fresh particles: about as many as an experiment counts


def mean_work(method: Landscape, before: np.ndarray) -> float:
    """Over the drag: how much each frame raises a particle's potential as it comes on, the first from nothing.

    `before` holds the positions at those moments, (frames, n, dim).
    """
    method = as_arrays(method)
    times = np.insert(np.asarray(method.switches), 0, np.inf)
    gained = sum(_mean_value(method, x.T, new) for x, new in zip(before, times, strict=True))
    return float(gained - sum(_mean_value(method, x.T, old) for x, old in zip(before[1:], times[:-1], strict=True)))


@jax.jit
def _mean_value(method: Landscape, x: Array, s: Array) -> Array:
    return method.value(x, s).mean()


def _at_borders(job: Job, protocol: Designed) -> np.ndarray:
    """Positions at the start, and at the end of each frame and of the hold."""
    times = np.asarray(job.dynamics.plan.time_left)
    recorded = [*(np.abs(times - border).argmin() for border in protocol.time_left), len(times) - 1]
    job = replace(job, recorded=as_arrays(np.array(recorded)))
    return np.asarray(run(job, _CHECKED).snapshots)


def accuracy_of(key: Array, protocol: Designed, naive: np.ndarray, draws: np.ndarray, pattern: Pattern) -> Figures:
    particle, low = protocol.particle, protocol.pixels.low
    # Cells resolve the pattern, and hold a hundred particles or more.
    side, covered = protocol.pixels.high[0] - low[0], pattern.cells.spacing().prod() / np.sum(pattern.masses**2)
    cell = side / np.ceil(side / max(pattern.width / 1.2, (100 * covered / _CHECKED) ** (1 / pattern.dim)))

    def error(points: np.ndarray) -> float:
        inside = np.minimum(points, protocol.pixels.high - 1e-4 * cell)  # those on a wall belong to its last cell
        found = PointSet(inside - low, ~np.isfinite(points).all(axis=1))
        return total_variation(found, draws[_CHECKED:] - low, cell=cell)

    request = Request(round(protocol.T / protocol.finest), T=2 * protocol.T)  # steps twice as long as in `sample`
    both = protocol, replace(protocol, frames=np.broadcast_to(naive, protocol.frames.shape))
    jobs = [job_for(planned(one.set_up_run(None, particle, request), particle, request), key) for one in both]
    ours, plain = (_at_borders(job, protocol) for job in jobs)
    figures = {"total_variation": error(ours[-2]), "floor": error(draws[:_CHECKED]), "held": error(ours[-1])}
    figures |= {"naive": error(plain[-2]), "lost": float(np.isnan(ours[-1]).any(axis=1).mean())}
    if isinstance(jobs[0].dynamics.law, Landscape):
        figures["work"] = mean_work(jobs[0].dynamics.law, ours[:-2])
    return {**figures, "cell": float(cell), "n": float(_CHECKED)}
