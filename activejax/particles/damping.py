"""A step's noise under a restoring force: ∫ g(t) V(t) dt, for a kernel g that is constant on each piece of the step."""

from activejax.base.pytree import numpy_for
from activejax.base.shapes import Values
from activejax.particles.base import Kick, Particle, bridge_weights, safe_ratio, safe_sqrt


def kick_weights(particle: Particle, lengths: Values, kernel: Values, white: Values) -> Kick:
    """From the pieces' `lengths` and `kernel`, (steps, pieces), and the variance of white noise in each step.

    Each quantity is written as a vector of weights on independent normals, two for each piece. Projecting those
    vectors on each other gives the Cholesky factor with none of the cancellation that covariances would suffer.
    """
    xp, u = numpy_for(particle, lengths, kernel), lengths / particle.tau
    zero = xp.zeros_like(u[:, :1])
    left = xp.concatenate([xp.cumsum(u[:, ::-1], axis=1)[:, ::-1], zero], axis=1)  # at each border of a piece
    is_later = xp.triu(xp.ones((left.shape[1],) * 2, bool))[None]
    carried = xp.where(is_later, xp.exp(xp.minimum(left[:, None] - left[:, :, None], 0)), 0)
    (ends, spreads), renewed = bridge_weights(u), safe_sqrt(-xp.expm1(-2 * u))

    def integral(kernel: Values) -> tuple[Values, Values]:
        """Its weight on the first velocity, and its vector."""
        on_borders = xp.concatenate([kernel * ends, zero], axis=1) + xp.concatenate([zero, kernel * ends], axis=1)
        reach = xp.sum(carried * on_borders[:, None], axis=2)
        return reach[:, 0], xp.concatenate([reach[:, 1:] * renewed, kernel * spreads], axis=1)

    def projected(vector: Values, onto: Values) -> tuple[Values, Values]:
        """The multiple of `onto` that is in the vector, and what remains."""
        share = safe_ratio(xp.sum(vector * onto, axis=1), xp.sum(onto**2, axis=1))
        return share, vector - share[:, None] * onto

    turn = xp.concatenate([xp.exp(-left[:, 1:]) * renewed, xp.zeros_like(u)], axis=1)
    (mean, damped), (free_mean, free) = integral(kernel), integral(xp.ones_like(kernel))
    (on_turn, across), (free_on_turn, free_across) = projected(damped, turn), projected(free, turn)
    on_free, rest = projected(across, free_across)
    unit, fade, fresh = (particle.D * particle.tau) ** 0.5, xp.exp(-left[:, 0]), safe_sqrt(-xp.expm1(-2 * left[:, 0]))
    after = on_turn - on_free * free_on_turn
    rest, across = (safe_sqrt(unit**2 * xp.sum(vector**2, axis=1) + white) for vector in (rest, across))
    before = mean - on_free * free_mean - after * fade
    general = unit * before, unit * after, unit * on_free, rest
    return Kick(left[:, 0], *general, fade, fresh, unit * mean, unit * on_turn * fresh, across)
