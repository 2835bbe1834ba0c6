"""A target that a user gives in closed form at every blur."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from activejax.base.pytree import pytree, static
from activejax.base.shapes import Columns, Number, PerParticle
from activejax.densities.measured import MeasuredTarget
from activejax.densities.target import Target


@pytree
class BlurredLogDensity(MeasuredTarget):
    _fn: Callable[[Array, Array], Any] = static()

    def _log_density(self, x: Columns, var: Number) -> PerParticle:
        blur = self._clamped(var)
        return jax.vmap(lambda point: jnp.asarray(self._fn(point, blur), x.dtype).reshape(()), in_axes=1)(x)

    def _raw_score(self, x: Columns, var: Number) -> Columns:
        return Target._score(self, x, var)
