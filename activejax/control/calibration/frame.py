"""One frame of a protocol: a confining closed form, plus a fitted quadratic spline φ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import splines
from activejax.base.grid import along_axes
from activejax.base.pytree import Scalar, replace
from activejax.base.shapes import Values
from activejax.densities.extent import wrapped
from activejax.densities.target import Target
from activejax.particles import Particle
from activejax.storage.registry import stored

DEGREE = 2


def confining_blur(particle: Particle, s: Array, finest: Scalar) -> Array:
    """The blur at which A·S holds a Gaussian about right: Dτ more for a wide one, less for a narrow one.

    Far from the pilots this closed form acts alone, and must be strong enough to bring strays in.
    """
    var, alpha = particle.variance(s), particle.D * particle.tau
    active_share = particle.D / (particle.D + particle.D_thermal)
    return var + active_share * alpha * jnp.sqrt((var + finest) / (var + finest + 4 * alpha))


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

    def folds(self) -> list[Array]:
        """For each axis, the matrix that adds each node to the one that it repeats."""
        nodes = [jnp.arange(size, dtype=self.origin.dtype) for size in self.coefficients.shape]
        cycles = jnp.where(self.cycles > 0, self.cycles, np.inf)
        return [(row[:, None] == (row % cycles[axis])[None]).astype(row.dtype) for axis, row in enumerate(nodes)]

    def shape(self) -> Array:
        return jnp.array(self.coefficients.shape, np.int32)

    def _around(self, first: Array) -> Array:
        return splines.fetched(self.coefficients, splines.stencil(first, self.shape(), DEGREE))


@jax.jit
def moved_to(old: Frame, new: Frame) -> Frame:
    """The new frame, starting from the old φ on its own grid."""
    values, matrices = old.coefficients, []
    for axis, size in enumerate(values.shape):
        nodes = jnp.arange(size, dtype=values.dtype)
        at = (new.origin[axis] - old.origin[axis] + nodes * new.spacing[axis]) / old.spacing[axis]
        gap = jnp.abs(jnp.clip(at, 0, size - 1)[:, None] - nodes[None])
        if old.cycles is not None:
            cycle = jnp.maximum(old.cycles[axis], 1)
            around = jnp.abs((at[:, None] - nodes[None] + cycle / 2) % cycle - cycle / 2)
            gap = jnp.where(old.cycles[axis] > 0, jnp.where(nodes[None] < cycle, around, 2), gap)
        # Catmull-Rom weights: linear ones would smooth φ a little more in every frame.
        near, far = 1 + gap**2 * (1.5 * gap - 2.5), (1 - gap) * (2 - gap) ** 2 / 2
        weights = jnp.where(gap < 1, near, jnp.where(gap < 2, far, 0))
        matrices.append(weights / weights.sum(axis=1, keepdims=True))
    return replace(new, coefficients=along_axes(matrices, values))
