"""A target that is known only through a model of its score."""

from typing import Any

import jax
import jax.numpy as jnp

from activejax.base.pytree import pytree, static
from activejax.base.shapes import Columns, Number
from activejax.densities.model import Model
from activejax.densities.surveyed import SurveyedTarget
from activejax.storage.registry import stored


@stored("score-model")
@pytree
class ScoreModel(SurveyedTarget):
    _model: Model
    _clock: Any  # (2, m): log variances and the model's times, if it is variance-preserving; or None
    _predicts: str = static()
    _is_smooth: bool = static()

    _has_log_density, _is_network = False, True

    def _raw_score(self, x: Columns, var: Number) -> Columns:
        shrink, level = jnp.ones_like(var), var
        if self._clock is not None:
            shrink, level = jax.lax.rsqrt(1 + var), jnp.interp(jnp.log(var), *self._clock)
        output = jax.vmap(lambda point: self._model(point, level))(shrink * x.T).T
        if self._predicts == "v":  # which is α·noise − σ·clean, with α² = 1/(1 + var) and σ² = 1 − α²
            return -x / (1 + var) - output * jax.lax.rsqrt(var * (1 + var))
        if self._predicts == "noise":
            return -output * jax.lax.rsqrt(var)
        return (output - x) / var if self._predicts == "clean" else shrink * output
