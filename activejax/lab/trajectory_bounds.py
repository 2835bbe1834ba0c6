"""Where the particles go under a law, and so what an export has to cover and resolve, and with what force."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np

from activejax.base.pytree import as_arrays
from activejax.base.shapes import Values
from activejax.densities.target import Target, concrete_extent
from activejax.engine.planning import Setup, advised_plan, planned
from activejax.engine.running import job_for, run
from activejax.judging.comparison import reference_draws
from activejax.laws.base import ForceLaw
from activejax.laws.score_law import PathLaw
from activejax.methods.choice import as_force
from activejax.planners.base import Plan, Request
from activejax.planners.starts import GaussianStart, GivenStart, first_places

_REFERENCE_DRAWS = 400_000  # so that far quantiles are steady
FrameAt = Callable[[np.ndarray, int], np.ndarray]  # the values at some points, of the frame with a number
_CLOUD = 2048  # points that stand for the noise at each time
_REACH = 4.5  # standard deviations


class TrajectoryBounds(NamedTuple):
    law: ForceLaw  # as the plan resolves it
    plan: Plan
    low: np.ndarray  # (dim,) corners of a box that the particles stay in
    high: np.ndarray
    feature: float  # the variance of the finest feature at the end
    noise_variance: Callable[[np.ndarray], Values]  # the variance that hides features, from the time left
    cloud: Callable[[np.ndarray], np.ndarray]  # typical places (n, dim) between two times left
    start_mean: np.ndarray
    start_covariance: np.ndarray
    start_positions: np.ndarray | None  # if the start is not Gaussian
    reference: Callable[[], np.ndarray] | None  # draws of the target, to judge a replay by


def bounds_of(setup: Setup, request: Request) -> TrajectoryBounds:
    is_known = isinstance(setup.law, PathLaw) and setup.law.score_calls is not None  # a user's law may go anywhere
    return _known(setup, request) if is_known else _simulated(setup, request)


def judging_draws(goal: Target) -> np.ndarray:
    is_exact = goal.exact_draws(jax.random.key(0), 1) is not None  # otherwise each draw is a simulation
    return reference_draws(jax.random.key(0), goal, _REFERENCE_DRAWS // (1 if is_exact else 10))


def _known(setup: Setup, request: Request) -> TrajectoryBounds:
    """The cloud is the blurred target."""
    (resolved, plan), law, particle = advised_plan(setup, request), cast(PathLaw, setup.law), setup.particle
    extent, start = concrete_extent(law.target), plan.start
    if not isinstance(start, GaussianStart):
        return _simulated(setup, request)
    mean, reach = np.asarray(start.mean), _REACH * np.linalg.norm(np.asarray(start.factor, np.float64), axis=1)
    reference = functools.cache(lambda: judging_draws(law.target))  # not before the export is known to fit
    normal = np.random.default_rng(0).standard_normal((_CLOUD, law.dim))

    def noise_variance(time_left: np.ndarray) -> np.ndarray:
        return np.asarray(law.noise_variance(particle, time_left), np.float64)

    def cloud(span: np.ndarray) -> np.ndarray:
        return reference()[:_CLOUD] + noise_variance(span).mean() ** 0.5 * normal

    low, high = np.minimum(mean - reach, extent.low), np.maximum(mean + reach, extent.high)
    start_figures = mean, start.covariance(), None
    return TrajectoryBounds(
        as_force(resolved), plan, low, high, float(extent.feature), noise_variance, cloud, *start_figures, reference
    )


def _simulated(setup: Setup, request: Request) -> TrajectoryBounds:
    job = job_for(planned(setup, setup.particle, request), jax.random.key(0), 129)
    law, particle, plan, result = as_force(job.dynamics.law), setup.particle, job.dynamics.plan, run(job, _CLOUD)
    if result.lost.mean() > 0.5:
        raise ValueError("Most particles diverge in this potential, so it has no field of view. Make it confine.")
    clouds = np.asarray(result.snapshots, np.float64)[:, ~np.asarray(result.lost)]
    time_left = float(plan.time_left[0]) - np.asarray(result.times, np.float64)
    least, most = clouds.min(axis=1), clouds.max(axis=1)
    low, high = (least - 0.2 * (most - least)).min(axis=0), (most + 0.2 * (most - least)).max(axis=0)
    # In a well that the cloud has settled into, the mean square of Λ is one over the well's variance.
    forces = np.asarray(law.force(particle, *as_arrays((clouds[-1].T, plan.time_left[-1]))), np.float64)
    feature = 1 / max(np.mean(forces**2, axis=1).max(), 1 / clouds[-1].var(axis=0).min())
    feature = feature if law.target is None or not law.holds_on else float(concrete_extent(law.target).feature)
    start, many = plan.start, _REFERENCE_DRAWS
    positions = np.asarray(start.positions if isinstance(start, GivenStart) else first_places(start, job.seed, many))
    low, high = np.minimum(low, positions.min(axis=0)), np.maximum(high, positions.max(axis=0))

    def cloud(span: np.ndarray) -> np.ndarray:
        return clouds[np.abs(time_left - span.mean()).argmin()]

    start_figures = positions.mean(axis=0), np.atleast_2d(np.cov(positions.T, bias=True)), positions
    reference = None if law.target is None else functools.partial(judging_draws, law.target)
    return TrajectoryBounds(
        law, plan, low, high, float(feature), particle.free_variance, cloud, *start_figures, reference
    )


def force_requirements(
    frame_at: FrameAt, bounds: TrajectoryBounds, borders: np.ndarray, pixel: float, force_scale: float
) -> dict[str, float]:
    """By differences over a pixel, where the particles are."""
    dim = len(bounds.low)
    offsets = pixel * (np.indices((3,) * dim).reshape(dim, -1).T - 1)
    count, centre, figures = len(borders) - 1, (1,) * dim, []
    for index in count - np.unique(np.geomspace(1, count, 40).round().astype(int)):
        points = bounds.cloud(borders[index : index + 2])
        values = frame_at((offsets[:, None] + points).reshape(-1, dim), index).reshape(*(3,) * dim, -1)
        gradients = [np.gradient(values, pixel, axis=axis, edge_order=2) for axis in range(dim)]
        curvature = np.array([[np.gradient(one, pixel, axis=axis)[centre] for axis in range(dim)] for one in gradients])
        force = force_scale * np.linalg.norm([gradient[centre] for gradient in gradients], axis=0)
        stiffness = force_scale * np.abs(np.linalg.eigvalsh(np.nan_to_num(curvature.T))).max(axis=1)
        figures.append(np.quantile([force, stiffness, values[centre] - values[centre].min()], 0.999, axis=1))
    force, stiffness, depth = np.max(figures, axis=0).tolist()
    return {"greatest_force": force, "greatest_stiffness": stiffness, "greatest_depth": depth}
