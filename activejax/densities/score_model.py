"""A target that is known only through a model of its score."""

from collections.abc import Callable

import jax

from activejax.base.pytree import is_staged, numpy_for, pytree, replace, static
from activejax.base.shapes import Columns, Number, Values
from activejax.densities.extent import Extent, WideGaussian
from activejax.densities.host_model import HostModel
from activejax.densities.measured import MeasuredTarget
from activejax.densities.model import Model, Named
from activejax.densities.remeasuring import refreshed, shift_of_mean, shifted
from activejax.storage.registry import stored

PREDICTIONS = ("score", "noise", "clean", "v", "velocity")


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
    _shift: Values = None  # of its mean, since it was measured
    _has_new_weights: bool = static(default=False)
    _work: int = static(default=0)  # the floats in its widest layer, if that is known
    point_shape: tuple[int, ...] | None = static(default=None)

    has_log_density, is_network = False, True

    @property
    def host_batch(self) -> int | None:  # type: ignore[override]
        return self.model.batch if isinstance(self.model, HostModel) else None

    @property
    def has_weights(self) -> bool:  # type: ignore[override]
        return isinstance(self.model, Model) and bool(self.model.weights)

    @property
    def params(self) -> Named:
        """The weights of a Flax module, as a pytree."""
        return self._trainable().params()

    def with_params(self, params: Named) -> "ScoreModel":
        """The same target with other weights, which may be traced.

        Args:
            params: of the structure and the shapes of `params`.
        """
        return replace(self, model=self._trainable().with_params(params), _shift=None, _has_new_weights=True)

    def _trainable(self) -> Model:
        if not (isinstance(self.model, Model) and self.model.weights):
            raise AttributeError("Only a Flax module has weights to read or set. Call from_score again for others.")
        return self.model

    def remeasured(self) -> "ScoreModel":
        if self._shift is not None or not self.has_weights:
            return self
        if self._has_new_weights and self.image_shape is None and not is_staged(self):
            extent = refreshed(self.known_extent, self, float(self.most_var), float(self._least_var))
            self = replace(self, known_extent=extent, _wide=WideGaussian.of(extent))
        shift = shift_of_mean(self, self.most_var)
        return replace(self, _shift=shift, _wide=replace(self._wide, mean=self.known_extent.mean + shift))

    def compute_extent(self) -> Extent:
        return shifted(self.known_extent, self._shift)

    stored_extent = compute_extent

    def floats_per_particle(self) -> int:
        return max(super().floats_per_particle(), self._work)

    def _raw_score(self, x: Columns, var: Number) -> Columns:
        if isinstance(self.model, Model):
            return score_of(jax.vmap(self.model, (0, None)), x, var, self._predicts, self._clock)
        # Between whole steps, the score is scaled as that of a Gaussian would be.
        seen, width = nearest_step(var, self._clock) if self.model.takes_steps else var, self.known_extent.feature
        return score_of(self.model, x, seen, self._predicts, self._clock) * ((seen + width) / (var + width))
