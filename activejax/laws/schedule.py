"""The duration, the time grid and the starting cloud, chosen from the target and the particle."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.compiling import set_up
from activejax.base.pytree import Scalar, as_arrays, is_traced, pytree, replace, static
from activejax.densities.extent import Extent
from activejax.densities.target import Target, concrete_extent, extent_of
from activejax.laws.starts import GaussianStart, SlenderStart, Start
from activejax.particles import Particle

MAX_STEPS = 10_000_000
START_BLUR = 16  # in units of the target's spread: wide enough that the start is Gaussian
_PAPER_T = 30.0
SCHEDULES = ("auto", "plain", "paper")


class Request(NamedTuple):
    """What the user fixed. None leaves the choice to the schedule."""

    steps: int | None = None
    T: Scalar | None = None
    paper: bool = False
    drive: Scalar | None = None
    is_plain: bool = False


def checked_request(steps: Any = None, T: Any = None, schedule: Any = "auto", drive: Any = None) -> Request:
    return Request(
        steps=None if steps is None else checks.count("steps", steps, most=MAX_STEPS),
        T=None if T is None else 1.0 * checks.positive("T", T),
        paper=checks.choice("schedule", schedule, SCHEDULES) == "paper",
        is_plain=schedule == "plain",
        drive=None if drive is None else 1.0 * checks.positive("drive", drive),
    )


@pytree
class Plan:
    time_left: Any  # (steps + 1,), from T down to 0
    start: Start
    finest: Scalar = 0.0  # the least blur variance that the grid resolves
    # About the largest stiffness × step: the integration is unstable above 1. None if it has to be measured.
    strain: Scalar | None = 0.0
    euler: bool = static(default=False)
    is_plain: bool = static(default=False)  # Heun's rule as in release 0.1, whose runs can then be repeated


def default_steps(target: Target, is_plain: bool = False) -> int:
    """Independent of τ and of a mixture's weights, so that changing those compiles nothing."""
    if is_traced(target):
        raise ValueError("The number of steps is chosen from the target, which is traced here. Pass steps=64.")
    extent = concrete_extent(target)
    efolds = math.log(float(np.max(extent.high - extent.low)) ** 2 / float(extent.finest))
    # More steps an e-fold for a deeper range of scales, which means edges or very narrow modes.
    plain = 16 * max(3, math.ceil(efolds * min(2.5 + 0.55 * efolds, 12) / 16))
    return plain if is_plain else 8 * math.ceil(0.8 * plain / 8)


def suitable_tau(target: Target, D: float) -> float:
    """A round persistence time at which the closed-form laws hold."""
    return float(f"{0.08 * float(concrete_extent(target).feature) / D:.1g}")


def plan(target: Target, particle: Particle, method: Any, request: Request) -> Plan:
    if not request.paper:
        steps = request.steps or default_steps(target, request.is_plain)
        extent = extent_of(target)
        edge = (1.0, 0.0) if not target._has_edges else (1.0, 2e-3) if request.is_plain else method.edge_blur
        made = _adapted_plan(extent, *as_arrays((particle, method, request.T)), steps, edge)
        return replace(made, is_plain=request.is_plain)
    T = _PAPER_T if request.T is None else request.T
    if request.steps is None and is_traced((particle.tau, T)):
        raise ValueError("The paper's time step depends on τ and T, which are traced here. Pass steps.")
    steps = request.steps or max(1, round(T / min(0.01, particle.tau / 20)))
    if steps > MAX_STEPS:
        raise ValueError(f"The paper's time step needs {steps:,} steps at this τ. Use the default schedule.")
    plan = _paper_plan(as_arrays(particle), as_arrays(T), steps, target.dim)
    return replace(plan, start=replace(plan.start, circles=target._circles()))


@set_up(2, 3)
def _paper_plan(particle: Particle, T: Scalar, steps: int, dim: int) -> Plan:
    factor = jnp.sqrt(2 * (particle.D + particle.D_thermal) * T) * jnp.eye(dim, dtype=T.dtype)
    time_left = T * (jnp.arange(steps, -1, -1).astype(T.dtype) / steps)
    return Plan(time_left, GaussianStart(jnp.zeros(dim, T.dtype), factor), euler=True)


@set_up(4, 5)
def _adapted_plan(
    extent: Extent, particle: Particle, method: Any, T: Array | None, steps: int, edge: tuple[float, float]
) -> Plan:
    T = default_duration(extent, particle) if T is None else T
    finest = jnp.maximum(edge[0] * extent.finest, edge[1] * jnp.minimum(particle.D * particle.tau, extent.feature))
    times = fine_times(particle, finest, T)
    stiffness = method.stiffness(particle, times, finest)
    last_tau = 0.5 / (particle.tau * (1 + times / particle.tau) ** 2)
    clock = running_integral(stiffness + last_tau, times)
    time_left = even_in(clock, times, steps)
    start: Start = SlenderStart(extent.mean, extent.covariance.T, method.blur(particle, T))
    if extent.is_dense():
        start = GaussianStart(extent.mean, start_factor(extent, method.blur(particle, T)), extent.circles)
    return Plan(time_left, start, finest, clock[-1] / steps)


def default_duration(extent: Extent, particle: Particle) -> Array:
    # 30τ lets the particles forget that their first velocities knew nothing of the force.
    return START_BLUR * extent.spread() / (2 * (particle.D + particle.D_thermal)) + 30 * particle.tau


def fine_times(particle: Particle, finest: Scalar, T: Array) -> Array:
    """Times from 0 to T, dense on a log scale, on which a clock is tabulated."""
    shortest = 1e-3 * jnp.minimum(jnp.minimum(particle.tau, T), finest / (particle.D + particle.D_thermal))
    return jnp.concatenate([jnp.zeros(1, T.dtype), T * (shortest / T) ** jnp.linspace(1, 0, 1024, dtype=T.dtype)])


def running_integral(rate: Array, times: Array) -> Array:
    pieces = (rate[1:] + rate[:-1]) / 2 * jnp.diff(times)
    # A scan compiles several times faster than cumsum.
    total, before = jax.lax.scan(lambda total, piece: (total + piece, total), jnp.zeros((), times.dtype), pieces)
    return jnp.append(before, total)


def even_in(clock: Array, times: Array, steps: int) -> Array:
    """Times left, from the last of `times` down to 0, evenly spaced on the clock."""
    inner = jnp.interp(jnp.linspace(1, 0, steps + 1, dtype=times.dtype)[1:-1] * clock[-1], clock, times)
    return jnp.concatenate([times[-1:], inner, times[:1]])


@set_up(1)
def subdivided(time_left: Array, parts: int) -> Array:
    """The grid with each step cut into equal parts."""
    fractions = jnp.arange(parts, dtype=time_left.dtype) / parts
    within = time_left[:-1, None] + jnp.diff(time_left)[:, None] * fractions[None]
    return jnp.concatenate([within.ravel(), time_left[-1:]])


def start_factor(extent: Extent, blur: Array) -> Array:
    """The start is the Gaussian with the mean and covariance of the target blurred by this variance."""
    dim = len(extent.mean)
    rest = extent.covariance + blur * jnp.eye(dim, dtype=blur.dtype)
    if dim > 3:
        return jnp.linalg.cholesky(rest)
    columns = []  # the same factor without LAPACK, whose loading is much of a short run
    for axis in range(dim):
        columns.append(jnp.where(np.arange(dim) >= axis, rest[axis] * jax.lax.rsqrt(rest[axis, axis]), 0))
        rest = rest - jnp.outer(columns[-1], columns[-1])
    return jnp.stack(columns, axis=1)
