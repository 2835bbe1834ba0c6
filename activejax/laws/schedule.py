"""The duration, the time grid and the starting cloud, chosen from the target and the particle."""

import math
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from activejax.base import checks
from activejax.base.compiling import on_host
from activejax.base.pytree import Scalar, is_traced, numpy_for, pytree, replace, static
from activejax.base.shapes import Values
from activejax.densities.extent import Extent
from activejax.densities.target import Target, concrete_extent, extent_of
from activejax.laws.starts import GaussianStart, SlenderStart, Start
from activejax.particles import Particle

MAX_STEPS = 10_000_000
START_BLUR = 16  # in units of the target's spread: wide enough that the start is Gaussian
PAPER_T = 30.0
_FORGETTING = 30  # in units of τ, for particles to forget that their first velocities knew nothing of the force
# Score calls for each e-fold of variance. In many dimensions an error of 1% in a variance is all that can be seen.
_PER_EFOLD, _PER_EFOLD_AT_EDGES, _PER_EFOLD_IN_MANY = 5.3, 6.8, 4.2
_LEAST_CALLS = 28
_MOST_NETWORK_CALLS = 48  # beyond which a network's own error is all that is left
SCHEDULES = ("auto", "plain", "paper")  # "plain" is an older name for "auto"


class Request(NamedTuple):
    """What the user fixed. None leaves the choice to the schedule."""

    steps: int | None = None
    T: Scalar | None = None
    paper: bool = False
    drive: Scalar | None = None
    is_small_tau: bool | None = None  # fixed in each branch of a run whose τ is traced


def checked_request(steps: object = None, T: object = None, schedule: object = "auto", drive: object = None) -> Request:
    return Request(
        steps=None if steps is None else checks.count("steps", steps, most=MAX_STEPS),
        T=None if T is None else 1.0 * checks.positive("T", T),
        paper=checks.choice("schedule", schedule, SCHEDULES) == "paper",
        drive=None if drive is None else 1.0 * checks.positive("drive", drive),
    )


@pytree
class Plan:
    time_left: Values  # (steps + 1,), from T down to 0
    start: Start
    finest: Scalar = 0.0  # the least blur variance that the grid resolves
    euler: bool = static(default=False)
    needs_trial: bool = static(default=False)  # whether only a trial can tell that the steps are short enough


class Paced(Protocol):
    """What a time grid is spaced by. See `Guided`."""

    edge_blur: ClassVar[float]

    def blur(self, particle: Particle, s: Values) -> Values: ...
    def width(self, particle: Particle, s: Values, finest: Scalar) -> Values: ...
    def stiffness(self, particle: Particle, s: Values, finest: Scalar) -> Values: ...


def default_steps(target: Target) -> int:
    """Independent of τ and of a mixture's weights, so that changing those compiles nothing."""
    if is_traced(target):
        raise ValueError("The number of steps is chosen from the target, which is traced here. Pass steps=32.")
    if target._image_shape is not None and not target._levels_are_exact:
        return _MOST_NETWORK_CALLS - 1  # a model that we trained on images has finer detail than its extent tells
    extent = concrete_extent(target)
    spread = float(np.max(extent.high - extent.low)) ** 2 / 16
    finest = float(extent.finest)
    logs = np.linspace(math.log(finest), math.log(finest + START_BLUR * spread), 64)
    needed = np.trapezoid(_need(np.exp(logs), spread, float(extent.feature)), logs)
    needed *= _PER_EFOLD_AT_EDGES if target._has_edges else _PER_EFOLD if target.dim <= 3 else _PER_EFOLD_IN_MANY
    calls = max(4 * math.ceil(needed / 4), _LEAST_CALLS)
    return (min(calls, _MOST_NETWORK_CALLS) if target._is_network else calls) - 1


def _need(width: Values, spread: Scalar, feature: Scalar) -> Values:
    """Steps can be longer while the cloud is all but Gaussian, and once only those at an edge still feel a force."""
    return (1 + 2 * width / spread) ** -0.5 * (1 + feature / width) ** (-1 / 6)


def suitable_tau(target: Target, D: float) -> float:
    """A round persistence time at which the closed-form laws hold."""
    return float(f"{0.01 * float(concrete_extent(target).feature) / D:.1g}")


def plan(target: Target, particle: Particle, method: Paced, request: Request) -> Plan:
    if not request.paper:
        steps, edge = request.steps or default_steps(target), method.edge_blur if target._has_edges else 0.0
        return _adapted_plan(extent_of(target), particle, method, request.T, steps, edge)
    T = PAPER_T if request.T is None else request.T
    if request.steps is None and is_traced((particle.tau, T)):
        raise ValueError("The paper's time step depends on τ and T, which are traced here. Pass steps.")
    steps = request.steps or max(1, round(float(T) / min(0.01, float(particle.tau) / 20)))
    if steps > MAX_STEPS:
        raise ValueError(f"The paper's time step needs {steps:,} steps at this τ. Use the default schedule.")
    plan = _paper_plan(particle, T, steps, target.dim)
    return replace(plan, start=replace(plan.start, circles=target._circles()))


@on_host(2, 3)
def _paper_plan(particle: Particle, T: Scalar, steps: int, dim: int) -> Plan:
    factor = (2 * (particle.D + particle.D_thermal) * T) ** 0.5 * np.eye(dim)
    return Plan(T * np.linspace(1, 0, steps + 1), GaussianStart(np.zeros(dim), factor), euler=True)


@on_host(4, 5)
def _adapted_plan(extent: Extent, particle: Particle, method: Paced, T: Scalar | None, steps: int, edge: float) -> Plan:
    xp, T = numpy_for(extent), default_duration(extent, particle) if T is None else T
    finest = xp.maximum(extent.finest, edge * xp.minimum(particle.D * particle.tau, extent.feature))
    times = fine_times(particle, finest, T)
    need = _need(method.width(particle, times, finest), extent.spread(), extent.feature)
    clock = running_integral(need * method.stiffness(particle, times, finest), times)
    inner = xp.interp(np.linspace(1, 0, steps + 1)[1:-1] * clock[-1], clock, times)
    start: Start = SlenderStart(extent.mean, extent.covariance.T, method.blur(particle, T))
    if extent.is_dense():
        start = GaussianStart(extent.mean, start_factor(extent, method.blur(particle, T)), extent.circles)
    return Plan(xp.concatenate([times[-1:], inner, times[:1]]), start, finest)


def default_duration(extent: Extent, particle: Particle) -> Values:
    return START_BLUR * extent.spread() / (2 * (particle.D + particle.D_thermal)) + _FORGETTING * particle.tau


def fine_times(particle: Particle, finest: Scalar, T: Scalar) -> Values:
    """Times from 0 to T, dense on a log scale, on which a clock is tabulated."""
    xp = numpy_for(particle, finest, T)
    shortest = 1e-5 * xp.minimum(xp.minimum(particle.tau, T), finest / (particle.D + particle.D_thermal))
    return T * (np.arange(1025) > 0).astype(float) * (shortest / T) ** np.linspace(1, 0, 1025)


def running_integral(rate: Values, times: Values) -> Values:
    xp = numpy_for(rate, times)
    return xp.cumulative_sum((rate[1:] + rate[:-1]) / 2 * xp.diff(times), include_initial=True)


@on_host(1)
def subdivided(time_left: Values, parts: int) -> Values:
    """The grid with each step cut into equal parts."""
    xp = numpy_for(time_left)
    within = time_left[:-1, None] + xp.diff(time_left)[:, None] * (np.arange(parts) / parts)[None]
    return xp.concatenate([within.ravel(), time_left[-1:]])


def start_factor(extent: Extent, blur: Scalar) -> Values:
    """The start is the Gaussian with the mean and covariance of the target blurred by this variance."""
    xp, dim = numpy_for(extent, blur), len(extent.mean)
    rest = extent.covariance + blur * np.eye(dim)
    if xp is np or dim > 3:
        return xp.linalg.cholesky(rest)
    columns = []  # the same factor without LAPACK, two of whose batched calls can block each other
    for axis in range(dim):
        columns.append(xp.where(np.arange(dim) >= axis, rest[axis] / xp.sqrt(rest[axis, axis]), 0))
        rest = rest - xp.outer(columns[-1], columns[-1])
    return xp.stack(columns, axis=1)
