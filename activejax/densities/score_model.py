"""A target that is known only through a model of its score."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from activejax.base.linalg import product
from activejax.base.pytree import as_arrays, is_traced, numpy_for, outside_transformation, pytree, replace, static
from activejax.base.shapes import Columns, Number, Values
from activejax.densities.host_model import HostModel
from activejax.densities.measured import MeasuredTarget
from activejax.densities.model import Model
from activejax.storage.registry import stored

PREDICTIONS = ("score", "noise", "clean", "v", "velocity")
_WIDE_ENOUGH = 4  # noise variance over the spread, from which a target has one mode, close to its mean


def score_of(model: Callable[[Values, Values], Values], x: Values, var: Values, predicts: str, clock: Values) -> Values:
    """In NumPy or JAX. `clock` is (2, m), the log variances and times of a variance-preserving model; or None."""
    xp, width = numpy_for(x), var**0.5
    if predicts == "velocity":
        time = width / (1 + width)
        return -(x + model(x.T / (1 + width), time).T) * (time / var)
    shrink, level = (1, var) if clock is None else ((1 + var) ** -0.5, xp.interp(xp.log(var), *clock))
    output = model(shrink * x.T, level).T
    if predicts == "v":  # which is α·noise − σ·clean, with α² = 1/(1 + var) and σ² = 1 − α²
        return -x / (1 + var) - output / (width * (1 + var) ** 0.5)
    if predicts == "noise":
        return -output / width
    return (output - x) / var if predicts == "clean" else shrink * output


def nearest_step(var: Values, clock: Values) -> Values:
    """The variance of the whole time step that is nearest to this one."""
    xp = numpy_for(var, clock)
    return xp.exp(xp.interp(xp.round(xp.interp(xp.log(var), *clock)), clock[1], clock[0]))


@stored("score-model")
@pytree
class ScoreModel(MeasuredTarget):
    model: Model | HostModel
    _clock: Values
    _predicts: str = static()
    is_smooth: bool = static()
    image_shape: tuple[int, ...] | None = static(default=None)
    value_range: Values = None

    has_log_density, is_network = False, True

    @property
    def host_batch(self) -> int | None:  # type: ignore[override]
        return self.model.batch if isinstance(self.model, HostModel) else None

    def remeasured(self) -> "ScoreModel":
        """Other weights may have moved its mean. Under wide noise the score points there, so one call finds it."""
        if not (isinstance(self.model, Model) and self.model.weights):
            return self
        with outside_transformation():
            shift, extent = _shift_of_mean(as_arrays(self)), self.known_extent
            shift = shift if is_traced(shift) else np.asarray(shift)
            moved = replace(extent, mean=extent.mean + shift, low=extent.low + shift, high=extent.high + shift)
            return replace(self, known_extent=moved, _wide=replace(self._wide, mean=self._wide.mean + shift))

    def _raw_score(self, x: Columns, var: Number) -> Columns:
        if isinstance(self.model, Model):
            return score_of(jax.vmap(self.model, (0, None)), x, var, self._predicts, self._clock)
        # Between whole steps, the score is scaled as that of a Gaussian would be.
        seen, width = nearest_step(var, self._clock) if self.model.takes_steps else var, self.known_extent.feature
        return score_of(self.model, x, seen, self._predicts, self._clock) * ((seen + width) / (var + width))


@jax.jit
def _shift_of_mean(target: ScoreModel) -> Values:
    extent = target.known_extent
    variance = jnp.minimum(extent.hiding_variance(), target.most_var)
    score = target.column_score(extent.mean[:, None], variance)[:, 0]
    covariance = extent.covariance
    spread = product(covariance, score) if extent.is_dense() else product(covariance.T, product(covariance, score))
    return jnp.where(variance > _WIDE_ENOUGH * extent.spread(), variance * score + spread, 0)
