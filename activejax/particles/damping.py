"""A step's noise under a restoring force: ∫ g(t) V(t) dt, for a kernel g that is constant on each piece of the step."""

from collections.abc import Callable
from typing import NamedTuple

from activejax.base.pytree import numpy_for
from activejax.base.shapes import Values
from activejax.particles.base import IncrementWeights, Particle
from activejax.particles.integrals import bridge_weights, safe_ratio, safe_sqrt


class Kernel(NamedTuple):
    """How much of the noise in each piece of each step is left at that step's end. Shapes are (steps, pieces)."""

    borders: Values  # (steps, pieces + 1) times left
    lengths: Values
    mean: Values
    mean_square: Values

    @classmethod
    def flat(cls, s0: Values, s1: Values) -> "Kernel":
        xp, lengths = numpy_for(s0), (s0 - s1)[:, None]
        return cls(xp.stack([s0, s1], axis=1), lengths, xp.ones_like(lengths), xp.ones_like(lengths))

    def white_variance(self, still_to_come: Callable[[Values], Values]) -> Values:
        """Of each step's increment, for white noise that has yet to add this variance at a time left."""
        xp = numpy_for(self)
        return xp.sum(self.mean_square * xp.maximum(-xp.diff(still_to_come(self.borders), axis=1), 0), axis=1)


def increment_weights(particle: Particle, kernel: Kernel) -> IncrementWeights:
    """For the self-propulsion and the thermal noise together.

    Each quantity is written as a vector of weights on independent normals, two for each piece. Projecting those
    vectors on each other gives the Cholesky factor with none of the cancellation that covariances would suffer.

    The kernel's mean multiplies the swimmer's own distance. Only its variation within the step is weighed as for an
    exponential correlation, which for another swimmer is the one with the same thrust and the same diffusivity.
    """
    xp, decay = numpy_for(particle, kernel), 1.0
    if not particle.has_plain_form():
        decay = particle.D / particle.velocity_correlation().diffusivity()
    u = kernel.lengths * decay / particle.tau
    thermal = 2 * particle.D_thermal * xp.sum(kernel.mean_square * kernel.lengths, axis=1)
    zero = xp.zeros_like(u[:, :1])
    left = xp.concatenate([xp.cumsum(u[:, ::-1], axis=1)[:, ::-1], zero], axis=1)  # at each border of a piece
    is_later = xp.triu(xp.ones((left.shape[1],) * 2, bool))[None]
    carried = xp.where(is_later, xp.exp(xp.minimum(left[:, None] - left[:, :, None], 0)), 0)
    (ends, spreads), renewed = bridge_weights(u), safe_sqrt(-xp.expm1(-2 * u))

    def integral(g: Values) -> tuple[Values, Values]:
        """Its weight on the first velocity, and its vector."""
        on_borders = xp.concatenate([g * ends, zero], axis=1) + xp.concatenate([zero, g * ends], axis=1)
        reach = xp.sum(carried * on_borders[:, None], axis=2)
        return reach[:, 0], xp.concatenate([reach[:, 1:] * renewed, g * spreads], axis=1)

    def projected(vector: Values, onto: Values) -> tuple[Values, Values]:
        """The multiple of `onto` that is in the vector, and what remains."""
        share = safe_ratio(xp.sum(vector * onto, axis=1), xp.sum(onto**2, axis=1))
        return share, vector - share[:, None] * onto

    turn = xp.concatenate([xp.exp(-left[:, 1:]) * renewed, xp.zeros_like(u)], axis=1)
    (mean, damped), (free_mean, free) = integral(kernel.mean), integral(xp.ones_like(u))
    (on_turn, across), (free_on_turn, free_across) = projected(damped, turn), projected(free, turn)
    on_free, rest = projected(across, free_across)
    unit = (particle.D * particle.tau) ** 0.5 / decay
    fade, fresh = xp.exp(-left[:, 0]), safe_sqrt(-xp.expm1(-2 * left[:, 0]))
    after = on_turn - on_free * free_on_turn
    rest, across = (safe_sqrt(unit**2 * xp.sum(vector**2, axis=1) + thermal) for vector in (rest, across))
    before = mean - on_free * free_mean - after * fade
    general = unit * before, unit * after, unit * decay * on_free, rest
    return IncrementWeights(left[:, 0] / decay, *general, fade, fresh, unit * mean, unit * on_turn * fresh, across)
