"""The second moments of one kind of swimmer, from its correlation C(t) = (D/τ) Re exp(−zt/τ) and its inertia m."""

from typing import NamedTuple

from activejax.base.pytree import numpy_for
from activejax.base.shapes import Values
from activejax.particles.integrals import free_spread, safe_ratio

_NEAR_POLE = 0.01  # where mz/τ is this close to 1, the variance is the mean of its values on both sides


class Correlation(NamedTuple):
    tau: Values
    D: Values
    D_thermal: Values
    decay: Values  # z = decay − i·turning. It is 1 for the three plain swimmers
    turning: Values
    inertia: Values

    def rate(self) -> Values:
        """z/τ."""
        return (self.decay - 1j * self.turning) / self.tau

    def diffusivity(self, stiffness: Values = 0.0) -> Values:
        """Of the self-propulsion: a trap's stiffness times the variance that it gives there."""
        rate, lag = self.rate(), 1 + self.inertia * self.rate()
        return self.D / self.tau * (lag / (rate * lag + stiffness)).real

    def mean_square_velocity(self) -> Values:
        """That the self-propulsion gives a free particle. Inertia makes it less than the thrust's square."""
        return self.D / self.tau * (1 / (1 + self.inertia * self.rate())).real

    def variance(self, time: Values) -> Values:
        """σ², for a particle whose momentum has settled."""
        xp, rate = numpy_for(self, time), self.rate()

        def coasting(m: Values) -> Values:
            return m * free_spread(safe_ratio(time, m)) + xp.where(m > 0, 0, time)

        def active(m: Values) -> Values:
            return ((free_spread(rate * time) / rate**2 - m**2 * rate * coasting(m)) / (1 - (m * rate) ** 2)).real

        nudge = xp.where(xp.abs(1 - self.inertia * rate) < _NEAR_POLE, 2 * _NEAR_POLE, 0)
        both_sides = active(self.inertia * (1 + nudge)) + active(self.inertia * (1 - nudge))
        return self.D / self.tau * both_sides + 2 * self.D_thermal * coasting(self.inertia)
