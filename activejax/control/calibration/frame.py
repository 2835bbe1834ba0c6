"""One frame of a protocol in a file of version 3 or earlier: a confining closed form, plus a quadratic spline φ."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import splines
from activejax.base.shapes import Values
from activejax.densities.extent import wrapped
from activejax.densities.target import Target
from activejax.storage.registry import stored

DEGREE = 2  # of the splines: the least that gives a continuous force


@stored("frames")
class Frame(NamedTuple):
    """𝒱 = −(amplitude·ℓ(x, blur) + φ(x)). Past its grid, φ stays level."""

    coefficients: Values  # of φ, with the shape of the grid
    origin: Values  # (dim,)
    spacing: Values  # (dim,)
    amplitude: Values
    blur: Values
    cycles: Values = None  # (dim,) after how many nodes φ repeats, with 0 on an open axis; or None

    def force(self, target: Target, x: Array) -> Array:
        return self.amplitude * target.column_score(x, self.blur) + self.spline_force(x)

    def potential(self, target: Target, x: Array) -> Array:
        first, t, _ = self.locate(x)
        return -self.amplitude * target.column_log_density(x, self.blur) - splines.value(self._around(first), t, DEGREE)

    def spline_force(self, x: Array) -> Array:
        first, t, clipped = self.locate(x)
        return jnp.where(clipped == 0, splines.gradient(self._around(first), t, DEGREE) / self.spacing[:, None], 0)

    def locate(self, x: Array) -> tuple[Array, Array, Array]:
        u = (x - self.origin[:, None]) / self.spacing[:, None]
        periodic_axes = None if self.cycles is None else jnp.stack([jnp.ones_like(self.cycles), self.cycles])
        return splines.locate(wrapped(u, periodic_axes), self.shape(), DEGREE)

    def shape(self) -> Array:
        return jnp.array(self.coefficients.shape, np.int32)

    def _around(self, first: Array) -> Array:
        return splines.fetched(self.coefficients, splines.stencil(first, self.shape(), DEGREE))
