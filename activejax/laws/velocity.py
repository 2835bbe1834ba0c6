"""The exact active reversal, which steers the velocity (Baule 2025, Eqs. 5 and 6, with one sign corrected).

    dX = U dt        τ dU = (−U + 2Dγ S(X + τγU, w)) dt + √(2D) dW        w = σ² − Dτγ²

It is the law of `phase_space.py` with no trap. There y is X + τγU, and its noise variance is w.
"""

from activejax.base.pytree import numpy_for, pytree, surely
from activejax.base.shapes import Values
from activejax.densities.target import concrete_extent
from activejax.laws.linear_noising import LinearNoising
from activejax.laws.notation import gamma
from activejax.laws.phase_space import Following
from activejax.laws.propulsion import Propulsion
from activejax.laws.score_law import ScoreLaw
from activejax.particles import AOUP, Particle
from activejax.particles.integrals import free_spread
from activejax.storage.registry import stored

_SERIES_BELOW = 0.05  # s/τ under which the two terms of w cancel to less than float32 holds


def _variance_of_y(particle: Particle, s: Values) -> Values:
    xp, u = numpy_for(particle, s), s / particle.tau
    small = xp.minimum(u, _SERIES_BELOW)
    series = small**3 * (2 / 3 - small * (1 / 2 - small * (7 / 30 - small / 12)))
    return particle.D * particle.tau * xp.where(u < _SERIES_BELOW, series, 2 * free_spread(u) - xp.expm1(-u) ** 2)


@stored("velocity-law")
@pytree
class VelocityReversal(ScoreLaw):
    name = "velocity"

    def noise_variance(self, particle: Particle, s: Values) -> Values:
        return _variance_of_y(particle, s)

    def rate(self, particle: Particle, s: Values) -> Values:
        return 2 * particle.D * gamma(particle, s) ** 2

    def propulsion(self) -> Propulsion:
        return Following(_free_motion)

    def excess_from_fresh_start(self, particle: Particle, T: Values) -> float:
        """In the worst Gaussian direction's relative variance. There y starts with σ² + Dτγ², and not σ² − Dτγ²."""
        extent, noise = concrete_extent(self.target), float(_variance_of_y(particle, T))
        own = min(max(noise, float(extent.feature)), float(extent.spread()))
        return float(2 * particle.D * particle.tau * gamma(particle, T) ** 2) * own / (own + noise) ** 2

    def check(self, particle: Particle) -> None:
        if particle.name != AOUP.name or particle.is_heavy() or surely(particle.D_thermal > 0):
            raise ValueError(
                'The velocity method reverses an AOUP without thermal noise or inertia. Use one, or "reverse-sde".'
            )


def _free_motion(particle: Particle) -> LinearNoising:
    """Forwards in time, in (X, U). U is the velocity of the reversed run."""
    xp, tau = numpy_for(particle), particle.tau
    matrix, strengths = (
        xp.array([[0 * tau, 0 * tau - 1], [0 * tau, -1 / tau]]),
        xp.array([0 * tau, 2 * particle.D / tau**2]),
    )
    return LinearNoising(matrix, strengths, particle.D / tau)
