"""An exponential Adams rule (as in DPM-Solver++, arXiv:2211.01095), for a drift of known stiffness k.

The drift is k·(d − x), where d = x + variance·gradient is the denoised estimate. The pull towards d is integrated
exactly, on the clock λ = ∫ k dt. d changes slowly, so it is extrapolated from its last two values, and then corrected:

    predicted = x + decay·(d − x) + trend_weight·trend + increment
    x′ = predicted + corrector·(d(predicted) − d − growth·trend)

That is third order for one score call a step.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from activejax.base.hardware import in_memory
from activejax.base.linalg import gauss_legendre
from activejax.base.pytree import Scalar, numpy_for, pytree
from activejax.base.shapes import Columns, Number, Values
from activejax.laws.base import Law
from activejax.laws.score_law import ScoreLaw
from activejax.particles import Particle
from activejax.particles.damping import Kernel
from activejax.particles.integrals import safe_ratio
from activejax.solvers.base import Drift, Solver, Stepped
from activejax.storage.registry import stored

_MOST_PIECES, _ALL_PIECES = 24, 1024  # on which the kernel is taken as constant: of one step, and of the run
_GRADING = 30  # a step's first piece over its last, at least. A law changes fastest at the very end
_MOST_GROWTH = 3.0  # of a step over the one before. Beyond this, extrapolating would magnify noise
_FORGOTTEN = 30.0  # a change in λ after which nothing is left of a step's start


class Weights(NamedTuple):
    decay: Values  # 1 − exp(−Δλ)
    trend_weight: Values
    growth: Values  # Δλ over that of the step before
    corrector: Values
    variance: Values  # the law's narrowest, at the step's end


class Denoised(NamedTuple):
    latest: Columns
    trend: Columns  # its change over the last step


@stored("exponential-adams")
@pytree
class ExponentialAdams(Solver):
    is_multistep = takes_grids = True
    adds_move = False

    def drift_times(self, s0: Values, s1: Values) -> tuple[Values]:
        return (s1,)

    def memory(self, x: Columns, gradient: Columns, rate: Number, weights: Weights) -> Denoised:
        return Denoised(x + weights.variance * gradient, 0 * x)

    def step(
        self, x: Columns, memory: Denoised, increment: Columns, drifts: Sequence[Drift], weights: Weights
    ) -> Stepped:
        latest, trend = memory
        predicted = in_memory(x + (weights.decay * (latest - x) + weights.trend_weight * trend + increment))
        gradient = drifts[0].gradient(predicted, (latest - predicted) / weights.variance)
        denoised = predicted + weights.variance * gradient
        corrected = predicted + weights.corrector * (denoised - (latest + weights.growth * trend))
        return Stepped(corrected, Denoised(denoised, denoised - latest), gradient)

    def tabulate(self, law: Law, particle: Particle, s0: Values, s1: Values, finest: Scalar) -> tuple[Weights, Kernel]:
        xp, law = numpy_for(particle, s0), cast(ScoreLaw, law)
        borders, lengths = _pieces(s0, s1)
        within = borders[:, 1:, None] + lengths[:, :, None] * gauss_legendre(2)[0][None, None]
        gains = lengths * law.stiffness(particle, within, finest).mean(axis=2)  # of λ, in each piece
        to_come = xp.cumsum(gains[:, ::-1], axis=1)[:, ::-1] - gains / 2
        mean, mean_square = xp.exp(-to_come) * (1 + gains**2 / 24), xp.exp(-2 * to_come) * (1 + gains**2 / 6)

        gain = gains.sum(axis=1)
        decay, (first, second) = -xp.expm1(-gain), _moments_of_kernel(gain)
        growth = safe_ratio(gain, xp.concatenate([gain[:1], gain[:-1]]))
        growth = xp.where(growth < _MOST_GROWTH, growth, 0)
        corrector = decay * (growth * second + first) / (growth + 1)
        variance = law.narrowest_variance(particle, s1, finest)
        weights = Weights(decay, decay * growth * first, growth, corrector, variance)
        return weights, Kernel(borders, lengths, mean, mean_square)


def _pieces(s0: Values, s1: Values) -> tuple[Values, Values]:
    """The borders (steps, pieces + 1) and the lengths of a step's pieces, which shrink geometrically."""
    xp, count = numpy_for(s0), int(np.clip(_ALL_PIECES // len(s0), 1, _MOST_PIECES))
    grading = xp.maximum(safe_ratio(s0, s1), _GRADING)[:, None]
    shares = (grading ** np.linspace(1, 0, count + 1)[None] - 1) / (grading - 1)
    return s1[:, None] + (s0 - s1)[:, None] * shares, (s0 - s1)[:, None] * -xp.diff(shares, axis=1)


def _moments_of_kernel(gain: Values) -> tuple[Values, ...]:
    """The mean and the mean square of the share of a step that has passed, weighed by exp(λ)."""
    xp, (nodes, weights) = numpy_for(gain), gauss_legendre(8)
    weighed = weights[None] * xp.exp(xp.minimum(gain, _FORGOTTEN)[:, None] * (nodes - 1)[None])
    return tuple(xp.sum(weighed * nodes[None] ** power, axis=1) / weighed.sum(axis=1) for power in (1, 2))
