"""The normal distribution's tail, in forms whose derivatives stay right in float32 (jax#25564)."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base.shapes import Values

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def _exact_excess(t: float) -> float:
    """φ(t)/Φ(−t) − t, by Laplace's continued fraction where the difference would cancel."""
    if t < 2:
        return 2 * math.exp(-(t**2) / 2 - _LOG_ROOT_TWO_PI) / math.erfc(t / 2**0.5) - t
    return 1 / functools.reduce(lambda tail, k: t + k / tail, range(400, 1, -1), t)


@functools.cache
def _coefficients(degree: int) -> list[float]:
    """Of (4 + t)·excess(t) as a polynomial in (4 − t)/(4 + t), which covers all t ≥ 0."""

    def scaled(nodes: Values) -> Values:
        return np.array([(4 + t) * _exact_excess(t) for t in 4 * (1 - nodes) / (1 + nodes)])

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(scaled, degree)).tolist()


def _excess(t: Array) -> Array:
    inverse = 1 / (4 + t)
    node, total = 8 * inverse - 1, jnp.zeros_like(t)
    for coefficient in reversed(_coefficients(11 if t.dtype == np.float32 else 24)):
        total = total * node + coefficient
    return total * inverse


def _hazard_and_excess(z: Array) -> tuple[Array, Array]:
    t = jnp.where(z < 0, -z, z)
    excess, density = _excess(t), jnp.exp(-(t**2) / 2 - _LOG_ROOT_TWO_PI)
    right = density * (t + excess) / (t + excess - density)
    return jnp.where(z < 0, t + excess, right), jnp.where(z < 0, excess, z + right)


@jax.custom_jvp
def hazard(z: Array) -> Array:
    """φ(z)/Φ(z), the derivative of log Φ."""
    return _hazard_and_excess(z)[0]


@hazard.defjvp
def _hazard_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, excess = _hazard_and_excess(primals[0])
    return value, -value * excess * tangents[0]


@jax.custom_jvp
def log_cdf(z: Array) -> Array:
    t = jnp.abs(z)
    mirrored, log_density = t + _excess(t), -(t**2) / 2 - _LOG_ROOT_TWO_PI
    return jnp.where(z < 0, log_density, 0) + jnp.log(jnp.where(z < 0, 1, mirrored - jnp.exp(log_density)) / mirrored)


@log_cdf.defjvp
def _log_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_cdf(primals[0]), hazard(primals[0]) * tangents[0]
