"""The integration rule, as a table with a row for each step. All that depends on time alone is worked out here.

A step predicts the position from the last *aim* and its trend, works out a new aim there, and corrects with it:

    guess = x + weight·(aim − x) + trend_weight·trend + kick          x′ = guess + corrector·(aim′ − aim − growth·trend)

Where the drift's stiffness k is known, the aim is x + drift/k, which changes slowly, and the pull towards it is
integrated exactly: an exponential Adams rule of third order. Elsewhere the aim is the drift, x is not taken
from it, and the rule is Heun's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from activejax.base.linalg import gauss_legendre
from activejax.base.pytree import Tree, numpy_for
from activejax.base.shapes import Values
from activejax.particles.base import Kick, Particle, safe_ratio
from activejax.particles.damping import kick_weights

_MOST_PIECES, _ALL_PIECES = 24, 1024  # on which the kernel is taken as constant: of one step, and of the run
_GRADING = 30  # the first piece over the last. A law changes fastest at the very end
_MOST_GROWTH = 3.0  # of a step over the one before. Beyond this, extrapolating would magnify noise


class Step(NamedTuple):
    """One row, or with a leading axis on each leaf, the whole table. Row 0 has no length, and gives the first aim."""

    s0: Values  # the time left at its start
    s1: Values
    terms: Tree  # what the method needs to work out the new aim
    weight: Values
    corrector: Values | None  # None for Euler's rule
    trend_weight: Values = None  # this and the next two are None where the aim is the drift
    growth: Values = None
    width: Values = None  # aim = x + width·slope
    rate: Values = 1.0  # drift = rate·slope
    kick: Kick | None = None  # None for the particle's free step
    white: Values | None = None  # the variance of the white noise in the kick


def heun(s0: Values, s1: Values) -> Step:
    """The predictor's drift serves the next step too: second order for one force call."""
    return Step(s0, s1, s1, s0 - s1, (s0 - s1) / 2)


def unstiff_steps(time_left: Values, is_euler: bool) -> Step:
    """With the time of each new aim as its terms."""
    xp = numpy_for(time_left)
    steps = heun(xp.concatenate([time_left[:1], time_left[:-1]]), time_left)._replace(rate=xp.ones_like(time_left))
    if not is_euler:
        return steps
    # Euler's rule has no use for the last aim, which may be infinite.
    return steps._replace(corrector=None, terms=xp.concatenate([time_left[:-1], time_left[-2:-1]]))


def exponential_steps(
    particle: Particle, time_left: Values, stiffness: Callable[[Values], Values], diffused: Callable[[Values], Values]
) -> Step:
    """`diffused` is the variance that white noise has yet to add at a time left."""
    xp = numpy_for(particle, time_left)
    s0, s1 = xp.concatenate([time_left[:1], time_left[:-1]]), time_left
    pieces = int(np.clip(_ALL_PIECES // len(time_left), 1, _MOST_PIECES))
    shares = (np.geomspace(_GRADING, 1, pieces + 1) - 1) / (_GRADING - 1)
    borders, lengths = s1[:, None] + (s0 - s1)[:, None] * shares[None], (s0 - s1)[:, None] * -np.diff(shares)[None]
    within = borders[:, 1:, None] + lengths[:, :, None] * gauss_legendre(2)[0][None, None]
    gains = lengths * stiffness(within).mean(axis=2)  # on the clock λ = ∫ k dt
    still = xp.cumsum(gains[:, ::-1], axis=1)[:, ::-1] - gains / 2
    kernel = xp.exp(-still) * (1 + gains**2 / 24)
    white = xp.sum(xp.exp(-2 * still) * (1 + gains**2 / 6) * xp.maximum(-xp.diff(diffused(borders), axis=1), 0), axis=1)

    gain, (nodes, weights) = gains.sum(axis=1), gauss_legendre(8)
    weighed = weights[None] * xp.exp(xp.minimum(gain, 30)[:, None] * (nodes - 1)[None])
    decay = -xp.expm1(-gain)
    first, second = (decay * xp.sum(weighed * nodes[None] ** power, axis=1) / weighed.sum(axis=1) for power in (1, 2))
    growth = safe_ratio(gain, xp.concatenate([gain[:1], gain[:-1]]))
    growth = xp.where(growth < _MOST_GROWTH, growth, 0)
    corrector = (growth * second + first) / (growth + 1)
    kick = kick_weights(particle, lengths, kernel, white)
    return Step(s0, s1, s1, decay, corrector, growth * first, growth, kick=kick, white=white)
