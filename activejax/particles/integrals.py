"""Integrals of an exponential correlation, written so that they keep their digits in float32 at any step."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base.pytree import numpy_for
from activejax.base.shapes import Columns, Values

_SERIES_BELOW = 0.25  # where a difference of exponentials loses digits in float32, and a short series has them all


def safe_sqrt(x: Values) -> Values:
    """A square root whose gradient at 0 is 0, for steps of no length."""
    xp = numpy_for(x)
    return xp.where(x > 0, (np.sqrt if xp is np else _sqrt)(xp.where(x > 0, x, 1)), 0)


def safe_ratio(top: Values, bottom: Values) -> Values:
    """0 where the divisor is not positive, for steps of no length."""
    xp = numpy_for(top, bottom)
    return xp.where(bottom > 0, (np.divide if xp is np else _divide)(top, xp.where(bottom > 0, bottom, 1)), 0)


# JAX's own rules go through a divisor's square, which underflows in float32 at the last instants of a run.
_divide, _sqrt = jax.custom_jvp(jnp.divide), jax.custom_jvp(jnp.sqrt)
_sqrt.defjvps(lambda change, root, _: _divide(change, 2 * root))
_divide.defjvps(
    lambda change, ratio, _, bottom: _divide(change, bottom),
    lambda change, ratio, _, bottom: -ratio * _divide(change, bottom),
)


def free_spread(u: Values) -> Values:
    """u − 1 + exp(−u), without cancellation at small u. It may be complex."""
    xp = numpy_for(u)
    is_small = xp.abs(u) < _SERIES_BELOW
    small = xp.where(is_small, u, 0)
    series = xp.ones_like(small)
    for order in range(12, 2, -1):
        series = 1 - series * small / order
    return xp.where(is_small, series * small**2 / 2, u + xp.expm1(-u))


def bridge_weights(u: Values) -> tuple[Values, Values]:
    """The weight of each end's velocity in the distance covered in u = h/τ, and the spread of what they leave open."""
    xp, half = numpy_for(u), u / 2
    small = xp.minimum(half, _SERIES_BELOW)
    series = xp.zeros_like(small)
    for coefficient in (21844 / 6081075, 1382 / 155925, 62 / 2835, 17 / 315, 2 / 15, 1 / 3):
        series = coefficient - series * small**2
    return xp.tanh(half), 2 * safe_sqrt(xp.where(half < _SERIES_BELOW, series * small**3, half - xp.tanh(half)))


def bridge(before: Array, after: Array, u: Array, normal: Array) -> Array:
    """The distance covered in u = h/τ between two velocities, in units of √(Dτ).

    Exact for Gaussian velocities, and exact in every second moment for all others.
    """
    ends, spread = bridge_weights(u)
    return ends * (before + after) + spread * normal


def quarter_turn(vectors: Columns) -> Columns:
    return jnp.stack([-vectors[1], vectors[0]])


def turning_bridge(before: Columns, after: Columns, u: Array, decay: Values, turning: Values, normal: Array) -> Columns:
    """`bridge` in the plane, for the correlation exp(−zu) with z = decay − i·turning."""
    w = jax.lax.complex(decay * u, -turning * u)
    is_small = jnp.abs(w) < _SERIES_BELOW
    large = jnp.where(is_small, 1, w)
    mean = -jnp.expm1(-large) / large  # of the correlation over the step
    weight = (mean - mean.conj() * jnp.exp(-large)) / -jnp.expm1(-2 * large.real).astype(w.dtype)
    variance = 2 * (free_spread(large) / large**2 - weight * mean.conj()).real
    along = jnp.where(is_small, 1 / 2 - (w.real**2 + w.imag**2) / 24, weight.real)
    across = jnp.where(is_small, -w.imag / 6, weight.imag)
    spread = safe_sqrt(jnp.where(is_small, w.real / 6, variance))
    return u * (along * (before + after) + across * quarter_turn(before - after) + spread * normal)
