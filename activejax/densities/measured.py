"""Targets that a user's function or network defines at every noise variance."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from activejax.base.pytree import Scalar, Tree, pytree, replace, static
from activejax.base.shapes import Columns, Number, PerParticle
from activejax.densities.extent import Extent, WideGaussian
from activejax.densities.target import Target

_LEAST_NOISE = 0.1  # of the finest variance. Less changes no sample, and a model that predicts noise divides by it


@pytree
class MeasuredTarget(Target):
    """A target whose extent was measured with pilot particles."""

    known_extent: Extent
    _wide: WideGaussian
    _least_var: Scalar  # smaller noise variances are raised to this
    most_var: Scalar  # beyond this the function is not trusted, and the target counts as Gaussian
    dim: int = static()

    needs_table = True

    @classmethod
    def of(cls, extent: Extent | None, dim: int, least_var: float, most_var: float, **fields: Tree) -> Self:
        """One whose extent could not be measured is taken to have unit size."""
        extent = extent or Extent(np.zeros(dim), np.eye(dim), np.full(dim, -5.0), np.full(dim, 5.0), 0.01, 1.0)
        return cls(extent, WideGaussian.of(extent), least_var, most_var, dim, **fields)

    def _raw_score(self, x: Columns, var: Number) -> Columns:
        raise NotImplementedError

    def _clamped(self, var: Array) -> Array:
        # The derivative in `var` passes through, since Fox and UCN differentiate along it.
        return lax.stop_gradient(jnp.clip(var, self._least_var, self.most_var)) + (var - lax.stop_gradient(var))

    def column_score(self, x: Columns, var: Number) -> Columns:
        is_wide = var > self.most_var
        return lax.cond(is_wide, lambda: self._wide.score(x, var), lambda: self._raw_score(x, self._clamped(var)))

    def softened(self, finest: Scalar) -> Target:
        return replace(self, _least_var=jnp.maximum(self._least_var, _LEAST_NOISE * finest))

    def floats_per_particle(self) -> int:
        return max(256, self.dim)


@pytree
class BlurredLogDensity(MeasuredTarget):
    _fn: Callable[[Array, Array], ArrayLike] = static()

    def column_log_density(self, x: Columns, var: Number) -> PerParticle:
        variance = self._clamped(var)
        return jax.vmap(lambda point: jnp.asarray(self._fn(point, variance), x.dtype).reshape(()), in_axes=1)(x)

    def _raw_score(self, x: Columns, var: Number) -> Columns:
        return Target.column_score(self, x, var)
