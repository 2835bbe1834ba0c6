"""The default plan: steps about even in the log of the noise variance, from a start so noisy that it is Gaussian."""

import math
from typing import cast

import numpy as np

from activejax.base import checks
from activejax.base.compiling import on_host
from activejax.base.pytree import Scalar, float_type, is_traced, numpy_for, pytree, replace
from activejax.base.shapes import Values
from activejax.densities.extent import Extent
from activejax.densities.target import Target, concrete_extent, extent_of, steady_extent
from activejax.densities.user_extent import check_declared
from activejax.laws.base import Law
from activejax.laws.score_law import PathLaw, ScoreLaw
from activejax.laws.uncorrected import Uncorrected
from activejax.particles import Particle
from activejax.particles.equivalents import time_to_spread
from activejax.planners.base import Plan, Planner, Request
from activejax.planners.starts import GaussianStart, LowRankStart, Start
from activejax.solvers.adams import ExponentialAdams
from activejax.solvers.heun import Heun

_FORGETTING = 30  # in units of τ, for particles to forget that their first velocities knew nothing of the force
# Score calls for each e-fold of variance. In many dimensions an error of 1% in a variance is all that can be seen.
_PER_EFOLD, _PER_EFOLD_AT_EDGES, _PER_EFOLD_IN_MANY = 5.3, 6.8, 4.2
_FOR_FAR_MODES = 2  # times as many: a rare mode's particles part from the rest within a fraction of an e-fold
_LEAST_CALLS = 28  # that put a million samples of a smooth target within sampling error
_MOST_NETWORK_CALLS = 48  # beyond which a network's own error is all that is left
_FOR_LEARNED_EDGES, _MOST_GRIDDED_CALLS = 2.2, 80  # in few dimensions that error is smaller, and the steps' own shows
_PROJECTED_ROWS = 32  # above three dimensions. With fewer, the modes of a mixture get wrong weights
_PICTURE_ROWS_PER_DECADE, _PICTURE_ROWS = 4.9, (20, 28)  # keep variances within 2%. Fewer leave more calls for shifts
_MOST_MORE_CALLS = 20  # for a fitted law. A target that takes many has them in its edges, which need no more
_LEAST_SHARE_OF_STEPS = 0.4  # of the default, below which a warning is due
_FIRST_TRIAL_STEPS = 256  # the trial adds what is missing
_CLOCK_NODES = 1025  # far more than a run has steps, so that they can be interpolated
_SAFE_TAU = 0.01  # Dτ over the feature variance, at which every closed form holds
_MOST_ROUNDING = 0.05  # of the finest feature's width, that the rounding of positions may reach
_GAUSSIAN_ENOUGH = 0.01  # share of the widest variance that may be other than the finest feature's, at any T


@pytree
class NoisePathPlanner(Planner):
    cure_for_short_run = "T"

    def plan(self, law: Law, particle: Particle, request: Request) -> Plan:
        law = cast(ScoreLaw, law)
        T = request.T if law.duration() is None else law.duration()
        steps = request.steps or default_steps(law.target, law.steps_factor)
        return plan_on_path(extent_of(law.target), particle, law.schedule(), T, steps, law.target.has_edges)

    def advise(self, law: Law, particle: Particle, plan: Plan, request: Request) -> None:
        law = cast(PathLaw, law)
        law.advise(particle)
        extent = concrete_extent(law.target)
        check_declared(law.target, extent)
        needed = default_steps(law.target, getattr(law, "steps_factor", 1.0))
        if request.steps is not None and request.steps < _LEAST_SHARE_OF_STEPS * needed:
            checks.warn(f"{request.steps} steps are too few, so the samples will be biased. Raise steps to {needed}.")
        if not (is_traced(plan) or request.has_start) and (request.paper or request.T is not None):
            self._advise_on_duration(law, particle, float(plan.time_left[0]), extent)
        rounding = np.finfo(float_type()).eps * np.abs(extent.mean).max()
        if rounding > _MOST_ROUNDING * extent.feature**0.5:
            checks.warn(
                f"The target lies so far from the origin that {float_type()} rounds positions to {rounding:.2g}, "
                "which spoils its detail. Move it to the origin, or set JAX_ENABLE_X64=1."
            )

    def least_start_variance(self, law: PathLaw, extent: Extent) -> float:
        """The start is Gaussian, so the noise must hide all of the target that is not."""
        widest = float(np.linalg.eigvalsh(extent.gram())[-1])
        return law.least_start_noise * ((1 - _GAUSSIAN_ENOUGH) * widest - float(extent.feature))

    def time_to_reach(self, law: PathLaw, particle: Particle, variance: float) -> Values:
        return time_to_spread(particle, variance) / float(getattr(law, "drive", 1))

    def _advise_on_duration(self, law: PathLaw, particle: Particle, T: float, extent: Extent) -> None:
        least = self.least_start_variance(law, extent)
        if float(law.noise_variance(particle, T)) < least:
            longer = self.time_to_reach(law, particle, 4 * least)
            checks.warn(
                f"T = {T:.3g} is too short for particles to cross this target, so the samples may be biased. Use the "
                f"default {self.cure_for_short_run}, or a T of {longer:.2g}."
            )


@pytree
class UnknownStiffnessPlanner(NoisePathPlanner):
    """For a user's own law. Its steps are spaced as for the plainest law, and then tried and cut finer."""

    def plan(self, law: Law, particle: Particle, request: Request) -> Plan:
        request = replace(request, steps=request.steps or _FIRST_TRIAL_STEPS)
        plan = super().plan(Uncorrected(cast(PathLaw, law).target), particle, request)
        return replace(plan, solver=Heun(), needs_trial=True)


def default_steps(target: Target, factor: float = 1.0) -> int:
    """Independent of τ and of a mixture's weights, so that changing those compiles nothing."""
    if (extent := steady_extent(target)) is None:
        raise ValueError("The number of steps is chosen from the target, which is traced here. Pass steps=32.")
    if factor != 1 and target.dim > 3 and target.image_shape is not None:
        rows = _PICTURE_ROWS_PER_DECADE * math.log10(extent.hiding_variance() / extent.finest)
        return int(np.clip(2 * math.ceil(rows / 2), *_PICTURE_ROWS)) - 1
    if factor != 1 and target.dim > 3 and target.is_network:
        return _PROJECTED_ROWS - 1
    if target.image_shape is not None and not target.levels_are_exact:
        return _MOST_NETWORK_CALLS - 1  # a model that we trained on images has finer detail than its extent tells
    half_side = float(np.max(extent.high - extent.low)) / 2
    spread, finest = (half_side / 2) ** 2, float(extent.finest)
    logs = np.linspace(math.log(finest), math.log(finest + (2 * half_side) ** 2), 64)
    needed = np.trapezoid(_step_density(np.exp(logs), spread, float(extent.feature)), logs)
    needed *= _PER_EFOLD_AT_EDGES if target.has_edges else _PER_EFOLD if target.dim <= 3 else _PER_EFOLD_IN_MANY
    if target.is_network and target.is_costly and target.dim <= 3 and factor == 1:  # it may have learned an edge
        return min(max(4 * math.ceil(_FOR_LEARNED_EDGES * needed / 4), _MOST_NETWORK_CALLS), _MOST_GRIDDED_CALLS) - 1
    needed *= _FOR_FAR_MODES if _spread(extent) > extent.spread() else 1
    calls = max(4 * math.ceil(needed / 4), _LEAST_CALLS)
    if factor != 1 and target.dim > 3:  # no pilots absorb the solver's error there
        return max(calls, _PROJECTED_ROWS) - 1
    calls = max(calls, min(4 * math.ceil(factor * calls / 4), calls + _MOST_MORE_CALLS))
    return (min(calls, _MOST_NETWORK_CALLS) if target.is_network else calls) - 1


def suitable_tau(target: Target, D: float) -> float:
    """A round persistence time at which the closed-form laws hold."""
    return float(f"{_SAFE_TAU * float(concrete_extent(target).feature) / D:.1g}")


def default_duration(extent: Extent, particle: Particle) -> Values:
    return extent.hiding_variance() / (2 * (particle.D + particle.D_thermal)) + _FORGETTING * particle.tau


def _spread(extent: Extent) -> Values:
    """The noise variance up to which the cloud is far from Gaussian."""
    return numpy_for(extent).maximum(extent.spread(), extent.far_mode_distance_squared())


def _step_density(variance: Values, spread: Scalar, feature: Scalar) -> Values:
    """Steps can be longer while the cloud is all but Gaussian, and once only those at an edge still feel a force."""
    return (1 + 2 * variance / spread) ** -0.5 * (1 + feature / variance) ** (-1 / 6)


@on_host(4, 5)
def plan_on_path(
    extent: Extent, particle: Particle, law: ScoreLaw, T: Scalar | None, steps: int, has_edges: bool
) -> Plan:
    xp, T = numpy_for(extent), default_duration(extent, particle) if T is None else T
    finest = law.resolved_variance(particle, extent, has_edges)
    times = fine_times(particle, finest, T)
    density = _step_density(law.narrowest_variance(particle, times, finest), _spread(extent), extent.feature)
    clock = running_integral(density * law.stiffness(particle, times, finest), times)
    inner = xp.interp(np.linspace(1, 0, steps + 1)[1:-1] * clock[-1], clock, times)
    time_left = xp.concatenate([times[-1:], inner, times[:1]])
    return Plan(time_left, gaussian_start(extent, law.noise_variance(particle, T)), ExponentialAdams(), finest)


def fine_times(particle: Particle, finest: Scalar, T: Scalar) -> Values:
    """Times from 0 to T, dense on a log scale, on which a clock is tabulated."""
    xp = numpy_for(particle, finest, T)
    shortest = 1e-5 * xp.minimum(xp.minimum(particle.tau, T), finest / (particle.D + particle.D_thermal))
    return T * (np.arange(_CLOCK_NODES) > 0).astype(float) * (shortest / T) ** np.linspace(1, 0, _CLOCK_NODES)


def running_integral(rate: Values, times: Values) -> Values:
    xp = numpy_for(rate, times)
    return xp.cumulative_sum((rate[1:] + rate[:-1]) / 2 * xp.diff(times), include_initial=True)


def gaussian_start(extent: Extent, variance: Scalar) -> Start:
    """With the mean and covariance of the target under noise of this variance."""
    if not extent.is_dense():
        return LowRankStart(extent.mean, extent.covariance.T, variance)
    return GaussianStart(extent.mean, start_factor(extent, variance), extent.periodic_axes)


def start_factor(extent: Extent, variance: Scalar) -> Values:
    xp, dim = numpy_for(extent, variance), len(extent.mean)
    rest = extent.covariance + variance * np.eye(dim)
    if xp is np or dim > 3:
        return xp.linalg.cholesky(rest)
    columns = []  # the same factor without LAPACK, two of whose batched calls can block each other
    for axis in range(dim):
        columns.append(xp.where(np.arange(dim) >= axis, rest[axis] / xp.sqrt(rest[axis, axis]), 0))
        rest = rest - xp.outer(columns[-1], columns[-1])
    return xp.stack(columns, axis=1)
