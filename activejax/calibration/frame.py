"""One frame of a protocol: a confining closed form, plus a fitted quadratic spline φ."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax import _splines
from activejax._pytree import Scalar
from activejax.particles import Particle
from activejax.targets.base import Target

DEGREE = 2


def confining_blur(particle: Particle, s: Array, finest: Scalar) -> Array:
    """The blur at which A·S holds a Gaussian about right: Dτ more for a wide one, less for a narrow one.

    Far from the pilots this closed form acts alone, and must be strong enough to bring strays in.
    """
    var, alpha = particle.variance(s), particle.D * particle.tau
    active_share = particle.D / (particle.D + particle.D_thermal)
    return var + active_share * alpha * jnp.sqrt((var + finest) / (var + finest + 4 * alpha))


class Frame(NamedTuple):
    """𝒱 = −(amplitude·ℓ(x, blur) + φ(x)). Past its grid, φ stays level."""

    coefficients: Array  # of φ, with the shape of the grid
    origin: Array  # (dim,)
    spacing: Array  # (dim,)
    amplitude: Array
    blur: Array

    def force(self, target: Target, x: Array) -> Array:
        return self.amplitude * target._score(x, self.blur) + self.spline_force(x)

    def potential(self, target: Target, x: Array) -> Array:
        first, t, _ = self.locate(x)
        return -self.amplitude * target._log_density(x, self.blur) - _splines.value(self._around(first), t, DEGREE)

    def spline_force(self, x: Array) -> Array:
        first, t, clipped = self.locate(x)
        return jnp.where(clipped == 0, _splines.gradient(self._around(first), t, DEGREE) / self.spacing[:, None], 0)

    def locate(self, x: Array) -> tuple[Array, Array, Array]:
        return _splines.locate((x - self.origin[:, None]) / self.spacing[:, None], self.shape(), DEGREE)

    def shape(self) -> Array:
        return jnp.array(self.coefficients.shape, np.int32)

    def _around(self, first: Array) -> Array:
        nodes = _splines.stencil(first, self.shape(), DEGREE)
        return self.coefficients.ravel().at[nodes].get(mode="promise_in_bounds", wrap_negative_indices=False)
