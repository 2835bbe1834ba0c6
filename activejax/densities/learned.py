"""A target whose score is a preconditioned network."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from activejax.base.pytree import Scalar, pytree, static
from activejax.base.shapes import Columns, Number, PerParticle, Point
from activejax.densities.coordinates import Map, Scale
from activejax.densities.extent import Extent
from activejax.densities.model import Model
from activejax.densities.target import Target
from activejax.storage.registry import stored


@stored("learned")
@pytree
class Learned(Target):
    """The network adds a correction of order 1 to the score of a Gaussian with the data's variances."""

    _model: Model
    _known_extent: Extent  # like all below, in equalised units
    _variances: Any  # (dim,) of the data
    _scale: Any  # (dim,) data units per equalised unit
    _smoothing: Scalar  # blur that is always left on, so that training rows are not reproduced
    _knee: Scalar  # below this variance the network's input and gain level off
    _most_var: Scalar  # the top of the training range
    losses: Any  # (m, 3): step, training loss, held-out loss
    dim: int = static()
    columns: tuple[str, ...] | None = static()
    _image_shape: tuple[int, ...] | None = static()
    _has_log_density: bool = static()
    _is_smooth: bool = static()

    _needs_table = _is_costly = True
    _levels_are_exact = False

    def _conditioning(self, var: Array) -> tuple[Array, Array, Array]:
        """The noise level in [−1, 1], the width of each axis, and the correction's gain."""
        seen = jnp.minimum(var, self._most_var)
        level = 2 * jnp.log1p(seen / self._knee) / jnp.log1p(self._most_var / self._knee) - 1
        fade = self._most_var / jnp.maximum(var, self._most_var)
        return level, jnp.sqrt(self._variances + var), fade * jax.lax.rsqrt(var + self._knee)

    def _point_log_density(self, x: Array, var: Array, key: Array | None = None) -> Array:
        level, widths, gain = self._conditioning(var)
        z = (x - self._known_extent.mean) / widths
        return gain * jnp.sqrt(self._variances.mean()) * self._model(z, level, key) - jnp.sum(z**2) / 2

    def _point_score(self, x: Point, var: Number, key: Array | None = None) -> Point:
        """For one point, with `var` counted from the raw data."""
        if self._has_log_density:
            return jax.grad(self._point_log_density)(x, var, key)
        level, widths, gain = self._conditioning(var)
        z = (x - self._known_extent.mean) / widths
        return (gain * jnp.sqrt(self._variances) * self._model(z, level, key) - z) / widths

    def _log_density(self, x: Columns, var: Number) -> PerParticle:
        return jax.vmap(lambda point: self._point_log_density(point, var + self._smoothing))(x.T)

    def _score(self, x: Columns, var: Number) -> Columns:
        return jax.vmap(lambda point: self._point_score(point, var + self._smoothing))(x.T).T

    def _extent(self) -> Extent:
        return self._known_extent

    def _coordinates(self) -> Map:
        return Scale(self._scale)

    def _floats_per_particle(self) -> int:
        return max(256, self.dim)
