"""The driven law, which holds at any τ because it overpowers the swimmers. It is our own.

    DΛ = (r + D_t + c) S(x, v)        v(s) = σ²(κs)        r = −½ dv/dt

The noise variance v shrinks κ times faster than free particles spread, and κ is the drive. This drift would carry
the cloud along that path exactly if the self-propulsion were white noise of diffusivity c(s).

It nearly is. In a Gaussian of variance w, noise increments at the variances v and v′ add 1/√((w + v)(w + v′)) of
their covariance to the log of the final variance. That equals the mean of 1/(w + u) over u between the two, with the
arcsine law's weights, whatever w is. So one c(s) stands for the self-propulsion in every width of the target at once.
"""

from typing import Self

import numpy as np

from activejax.base import checks
from activejax.base.compiling import on_host
from activejax.base.linalg import gauss_legendre
from activejax.base.pytree import Scalar, numpy_for, pytree, static
from activejax.base.shapes import Values
from activejax.densities.extent import Extent
from activejax.densities.target import Target, extent_of
from activejax.laws.notation import spreading_rate
from activejax.laws.score_law import ScoreForce
from activejax.particles import Particle
from activejax.particles.equivalents import time_to_spread
from activejax.particles.integrals import free_spread, safe_ratio, safe_sqrt
from activejax.storage.registry import stored

_MEMORY = 14.0  # in units of τ: beyond this a velocity's correlation is below 10⁻⁶
_NODES = 16  # of each quadrature
# The drift exceeds r less between two increments than at the time that they are counted for. This share of the
# excess fits the moment equations best.
_EXCESS_SHARE = 0.7
_LEAST_SHARE = 0.25  # of the default drive, below which the bias shows in 50,000 samples

# The default drive. These are about the least that keep a million samples within sampling error in `benchmarks.driven`.
_ONSET = 0.02  # Dτ over the feature variance, at which the drive starts to rise
_BASE_DRIVE = 37.0
_DRIVE_PER_EFOLD = 6.0
_DRIVE_AT_ONSET = 35.0  # more while Dτ is below the feature variance, where the error falls only as 1/κ


@stored("driven-law")
@pytree
class Driven(ScoreForce):
    drive: Values = None
    accurate_drive: Values = None  # the least whose bias is below the sampling error
    T: Values = None
    is_default: bool = static(default=True)  # whether the drive is that one

    name = "driven"
    least_start_noise = 3.0  # the cloud has no time to forget its start

    @classmethod
    def for_run(cls, target: Target, particle: Particle, drive: Scalar | None, T: Scalar | None) -> Self:
        return cls(target, *_settled(extent_of(target), particle, drive, T), drive is None)

    @staticmethod
    def edge_variance(particle: Particle, feature: Values) -> Values:
        return 0 * feature

    def duration(self) -> Scalar:
        return self.T

    def noise_variance(self, particle: Particle, s: Values) -> Values:
        return particle.free_variance(self.drive * s)

    def rate(self, particle: Particle, s: Values) -> Values:
        r = self.drive * spreading_rate(particle, self.drive * s)
        return r + particle.D_thermal + r * self._diffusivity_over_r(particle, s, r)

    def _diffusivity_over_r(self, particle: Particle, s: Values, r: Values) -> Values:
        """c/r, summed over pairs of increments: one later than s, and one earlier."""
        xp = numpy_for(self.drive, particle, s)
        later, below = self._increments(particle, s, span=s, sign=-1)
        earlier, above = self._increments(particle, s, span=self.T - s, sign=1)
        pairs = 2 / np.pi * later[..., :, None] * earlier[..., None, :]
        below, above = below[..., :, None], above[..., None, :]
        centrality = xp.log(4 * safe_ratio(below, below + above) * safe_ratio(above, below + above) + 1e-15)
        # A drift that is 1 + e times r weighs the variances by a beta law: the arcsine's, times this to the e/2.
        excess = _EXCESS_SHARE * (pairs.sum(axis=(-2, -1)) + safe_ratio(particle.D_thermal, r))[..., None]
        angles, weights = (part.reshape((1,) * (excess.ndim - 1) + (-1,)) for part in gauss_legendre(_NODES))
        norm = xp.sum(2 * angles * weights * xp.exp(excess * np.log(np.sin(np.pi / 2 * angles**2))), axis=-1)
        return xp.sum(pairs * xp.exp(excess[..., None] / 2 * centrality), axis=(-2, -1)) / norm

    def _increments(self, particle: Particle, s: Values, span: Values, sign: int) -> tuple[Values, Values]:
        """The terms of ∫ exp(−δ) g^−½ dδ over the span, and their g = |v(s ± δ) − v(s)|, in units of τ and Dτ."""
        xp = numpy_for(self.drive, particle, s, span)
        u, span = (xp.asarray(time / particle.tau)[..., None] for time in (s, span))
        nodes, weights = (part.reshape((1,) * (u.ndim - 1) + (-1,)) for part in gauss_legendre(_NODES))
        # δ = scale·sinh²ξ takes out the singularity, and spreads the nodes over the decades that δ may span.
        scale = xp.clip(2 * u, 1e-12, 1)
        top = xp.arcsinh(safe_sqrt(xp.minimum(span, _MEMORY) / scale))
        delta = scale * xp.sinh(top * nodes) ** 2
        lower, gap = self.drive * (u if sign > 0 else xp.maximum(u - delta, 0)), self.drive * delta
        growth = 2 * (xp.expm1(-lower) * xp.expm1(-gap) + free_spread(gap) + particle.D_thermal / particle.D * gap)
        integrand = safe_ratio(xp.exp(-delta) * scale * xp.sinh(2 * top * nodes), safe_sqrt(growth))
        return top * weights * integrand, growth

    def advise(self, particle: Particle) -> None:
        if not self.is_default and self.drive < _LEAST_SHARE * self.accurate_drive:
            checks.warn(
                f"A drive of {float(self.drive):.3g} is too low for this target and swimmer, so the samples will be "
                f"biased. Leave it out, or raise it to {float(self.accurate_drive):.3g}."
            )


def accurate_drive(extent: Extent, particle: Particle) -> Values:
    """The law is exact in a Gaussian. Elsewhere it leaves an error that falls as 1/κ², or 1/κ where Dτ is small.

    That sets in as Dτ nears the finest variance, and grows with the e-folds of the noise's width that a velocity
    outlasts.
    """
    xp, alpha, feature = numpy_for(extent), particle.D * particle.tau, extent.feature
    onset = 1 / (1 + xp.minimum(_ONSET * particle.tau_tolerance * feature / alpha, 1e6) ** 2)
    efolds = xp.arcsinh((feature / alpha + feature / extent.hiding_variance()) ** -0.5)
    # Thermal noise speeds the path up by itself, and makes the cloud forget.
    thermal, typical = particle.D_thermal / particle.D, feature**0.5 * extent.spread() ** 0.5
    mixing = xp.sqrt(1 + thermal + 2 * thermal**2 * alpha / typical)
    return (
        1 + onset * (_BASE_DRIVE + _DRIVE_PER_EFOLD * efolds + _DRIVE_AT_ONSET * feature / (feature + alpha)) / mixing
    )


@on_host()
def _settled(
    extent: Extent, particle: Particle, drive: Scalar | None, T: Scalar | None
) -> tuple[Values, Values, Values]:
    """The drive, the accurate drive and the duration."""
    accurate = accurate_drive(extent, particle)
    drive = accurate if drive is None else drive
    return drive, accurate, time_to_spread(particle, extent.hiding_variance()) / drive if T is None else T
