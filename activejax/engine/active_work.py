"""The work of the self-propulsion in one step, ∫ V∘dX, from what is known at the step's two ends."""

import jax.numpy as jnp

from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.engine.dynamics import Dynamics
from activejax.engine.scan import Moment
from activejax.particles import Particle
from activejax.particles.integrals import bridge_weights, free_spread, safe_ratio


def active_work(dynamics: Dynamics, moment: Moment, forced: Columns) -> PerParticle:
    """`forced` is the part of the move that the drifts and the walls made."""
    interval, state = moment.step.interval, moment.before.propulsion
    h, move = interval.s0 - interval.s1, moment.after.x - moment.before.x
    propulsion, states = dynamics.law.propulsion(), (state, moment.after.propulsion)
    gain = propulsion.gain(states[1])
    first, last = (gain * propulsion.velocity(dynamics.swimmer, one) for one in states)

    def of(kind: Particle, _: None) -> Columns:
        if kind.is_heavy():
            return _if_heavy(kind, first, last, move, h)
        return _if_light(kind, first, last, move - forced, forced, h, gain)

    return dynamics.swimmer.for_each(state.kinds, of).sum(axis=0)


def _if_light(
    kind: Particle, first: Columns, last: Columns, free: Columns, forced: Columns, h: Number, gain: Values
) -> Columns:
    """∫ V² dt, and V with the forced and the thermal move. The mean holds for steps far longer than τ."""
    rate, thrust = abs(kind.velocity_correlation().rate()), gain * kind.rms_thrust()
    u, (ends, rest) = h * rate, bridge_weights(h * rate)
    # The ends of a long step tell little of V² within it. This share of their scatter gives the sum its variance.
    squares = h * (thrust**2 + safe_ratio(jnp.tanh(u), u) ** 0.5 * ((first**2 + last**2) / 2 - thrust**2))
    foreseen, unforeseen = ends / rate * (first + last), (rest * thrust / rate) ** 2
    swum = free - safe_ratio(2 * kind.D_thermal * h, unforeseen + 2 * kind.D_thermal * h) * (free - foreseen)
    return squares + safe_ratio(swum * forced + foreseen * (free - swum), h)


def _if_heavy(kind: Particle, first: Columns, last: Columns, move: Columns, h: Number) -> Values:
    """The mean of the two velocities, and what that misses of a rough one. A heavy body follows less of the latter."""
    correlation = kind.velocity_correlation()
    rate, lags = correlation.rate(), h / correlation.inertia
    weight = safe_ratio((free_spread(rate * h) / rate).real, -2 * jnp.expm1(-rate * h).real)
    return (first + last) / 2 * move + weight * (1 - 2 * safe_ratio(free_spread(lags), lags**2)) * (last - first) ** 2
