"""`from_blurred_log_density`: a target that a user gives in closed form at every blur."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from activejax import _checks
from activejax._pytree import pytree, static
from activejax.targets.base import Target
from activejax.targets.surveyed import SurveyedTarget, before_survey, surveyed


@pytree
class BlurredLogDensity(SurveyedTarget):
    _fn: Callable[[Array, Array], Any] = static()

    def _log_density(self, x: Array, var: Array) -> Array:
        blur = self._clamped(var)
        return jax.vmap(lambda point: jnp.asarray(self._fn(point, blur), x.dtype).reshape(()), in_axes=1)(x)

    def _raw_score(self, x: Array, var: Array) -> Array:
        return Target._score(self, x, var)


def from_blurred_log_density(fn: Callable[[Array, Array], Any], dim: int) -> Target:
    """A target from its log-density after blurring, for users who know that in closed form.

    Args:
        fn: `fn(x, var)` for one point of shape (dim,): the log, in any normalisation, of the density
            convolved with a Gaussian of variance `var` (length²) per axis. JAX must be able to trace it.
        dim: the number of dimensions.
    """
    dim = _checks.count("dim", dim)
    shape = _checks.output_shape("the blurred log-density", fn, (dim,), ())
    if shape not in ((), (1,)):
        raise ValueError(f"The blurred log-density must return a scalar, not shape {shape}. Sum over the axes.")
    # The lambda can be hashed, as a static field must be, whatever fn is.
    return surveyed(BlurredLogDensity(**before_survey(dim), _fn=lambda x, var: fn(x, var)))
