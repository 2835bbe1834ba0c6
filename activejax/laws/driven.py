"""The driven law, which holds at any τ and pays with force.

The blur shrinks κ times faster than free particles spread: v(s) = σ²(κs), at the rate r = −½ dv/dt. The drift

    DΛ = (r + D_t + c) S(x, v)

would carry the cloud along that path exactly if the self-propulsion were white noise of diffusivity c(s).

It nearly is. In a Gaussian of variance w, pushes at the blurs v and v′ add 1/√((w + v)(w + v′)) of their covariance
to the log of the final variance. That equals the mean of 1/(w + u) over blurs u between the two, with the arcsine law's
weights, whatever w is. So one c(s) stands for the self-propulsion in every width of the target at once.
"""

from typing import Self

import numpy as np

from activejax.base import checks
from activejax.base.compiling import on_host
from activejax.base.linalg import gauss_legendre
from activejax.base.pytree import Scalar, is_traced, numpy_for, pytree, replace, static
from activejax.base.shapes import Values
from activejax.densities.extent import Extent
from activejax.densities.target import extent_of
from activejax.laws import schedule
from activejax.laws.guided import GuidedLaw, Score
from activejax.laws.shifted import SlightlyShifted
from activejax.particles import Particle
from activejax.particles.base import free_spread, safe_ratio, safe_sqrt

_REMEMBERED = 14.0  # in units of τ: beyond this a velocity's correlation is below 10⁻⁶
_NODES = 16
_FELT = 0.7  # of the drift's excess where a push is counted, that holds between its two blurs, by the moment equations
_LEAST_SHARE = 0.25  # of the default drive, below which the bias shows in 50,000 samples


@pytree
class Driven(GuidedLaw):
    drive: Values = None  # these three are set for each run
    least_drive: Values = None  # that reaches the floor
    T: Values = None
    is_chosen: bool = static(default=True)  # whether the drive is our own

    name = "driven"
    edge_blur = 0.0

    def for_run(self, particle: Particle, request: schedule.Request) -> Self:
        if request.paper:
            raise ValueError("The paper's schedule is for the paper's path. Leave it out, or use another method.")
        fields = _settled(extent_of(self.target), particle, request.drive, request.T)
        return replace(self, **fields, is_chosen=request.drive is None)

    def blur(self, particle: Particle, s: Values) -> Values:
        return particle._variance(self.drive * s)

    def rate(self, particle: Particle, s: Values) -> Values:
        xp = numpy_for(self.drive, particle, s)
        r = self.drive * (particle.D * particle._gamma(self.drive * s) + particle.D_thermal)
        (later, below), (earlier, above) = (self._pushes(particle, s, *side) for side in ((s, -1), (self.T - s, 1)))
        pairs = 2 / np.pi * later[..., :, None] * earlier[..., None, :]
        below, above = below[..., :, None], above[..., None, :]
        centrality = xp.log(4 * safe_ratio(below, below + above) * safe_ratio(above, below + above) + 1e-15)
        # A drift that is 1 + e times r weighs the blurs by a beta law, which is the arcsine's times this to the e/2.
        excess = _FELT * (pairs.sum(axis=(-2, -1)) + safe_ratio(particle.D_thermal, r))[..., None]
        angles, weights = (part.reshape((1,) * (excess.ndim - 1) + (-1,)) for part in gauss_legendre(_NODES))
        norm = xp.sum(2 * angles * weights * xp.exp(excess * np.log(np.sin(np.pi / 2 * angles**2))), axis=-1)
        share = xp.sum(pairs * xp.exp(excess[..., None] / 2 * centrality), axis=(-2, -1)) / norm
        return r * (1 + share) + particle.D_thermal

    def _pushes(self, particle: Particle, s: Values, span: Values, sign: int) -> tuple[Values, Values]:
        """The terms of ∫ exp(−δ) g^−½ dδ over the span, and their g = |v(s ± δ) − v(s)|, in units of τ and Dτ."""
        xp = numpy_for(self.drive, particle, s, span)
        u, span = (xp.asarray(time / particle.tau)[..., None] for time in (s, span))
        nodes, weights = (part.reshape((1,) * (u.ndim - 1) + (-1,)) for part in gauss_legendre(_NODES))
        # δ = scale·sinh²ξ takes out the singularity, and spreads the nodes over the decades that δ may span.
        scale = xp.clip(2 * u, 1e-12, 1)
        top = xp.arcsinh(safe_sqrt(xp.minimum(span, _REMEMBERED) / scale))
        delta = scale * xp.sinh(top * nodes) ** 2
        lower, gap = self.drive * (u if sign > 0 else xp.maximum(u - delta, 0)), self.drive * delta
        growth = 2 * (xp.expm1(-lower) * xp.expm1(-gap) + free_spread(gap) + particle.D_thermal / particle.D * gap)
        integrand = safe_ratio(xp.exp(-delta) * scale * xp.sinh(2 * top * nodes), safe_sqrt(growth))
        return top * weights * integrand, growth

    def terms(self, particle: Particle, s: Values) -> Score:
        return Score(self.blur(particle, s), 0 * s)

    def bare(self) -> SlightlyShifted:
        return SlightlyShifted(self.target)

    def plan(self, particle: Particle, request: schedule.Request) -> schedule.Plan:
        return super().plan(particle, request._replace(T=self.T))

    def effort(self, particle: Particle, gauges: Values) -> tuple[Scalar | None, Scalar | None]:
        return self.drive, super().effort(particle, gauges)[1]

    def advise_on_range(self, particle: Particle, extent: Extent) -> None:
        if not self.is_chosen and not is_traced(self) and self.drive < _LEAST_SHARE * self.least_drive:
            checks.warn(
                f"A drive of {float(self.drive):.3g} is too low for this target and swimmer, so the samples will be "
                f"biased. Leave it out, or raise it to {float(self.least_drive):.3g}."
            )


def _least_drive(extent: Extent, particle: Particle, widest: Values) -> Values:
    """The law is exact in a Gaussian. Elsewhere it leaves an error that falls as 1/κ², or 1/κ where Dτ is small.

    That sets in as Dτ nears the finest variance, and grows with the e-folds of the blur's width that a velocity
    outlasts. The factors are about the least that keep a million samples at the floor in `benchmarks.driven`.
    """
    xp, alpha, feature = numpy_for(extent), particle.D * particle.tau, extent.feature
    onset = 1 / (1 + xp.minimum(0.02 * particle._tolerance * feature / alpha, 1e6) ** 2)
    efolds = xp.arcsinh((feature / alpha + feature / widest) ** -0.5)
    # Thermal noise speeds the path up by itself, and makes the cloud forget.
    thermal, typical = particle.D_thermal / particle.D, feature**0.5 * extent.spread() ** 0.5
    mixing = xp.sqrt(1 + thermal + 2 * thermal**2 * alpha / typical)
    return 1 + onset * (37 + 6 * efolds + 35 * feature / (feature + alpha)) / mixing


@on_host()
def _settled(extent: Extent, particle: Particle, drive: Scalar | None, T: Scalar | None) -> dict[str, Scalar]:
    widest = schedule.START_BLUR * extent.spread()
    least = _least_drive(extent, particle, widest)
    drive = least if drive is None else drive
    return {"drive": drive, "least_drive": least, "T": particle._time_to_spread(widest) / drive if T is None else T}
