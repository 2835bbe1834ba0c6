"""A target whose score is a preconditioned network."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.pytree import Scalar, is_staged, pytree, replace, static
from activejax.base.shapes import Columns, Ids, Number, PerParticle, Point, Values
from activejax.densities.conditions import Conditions
from activejax.densities.coordinates import Map, Scale, chained
from activejax.densities.extent import Extent, WideGaussian
from activejax.densities.kinds import Kinds
from activejax.densities.model import Model, Named
from activejax.densities.remeasuring import refreshed, shift_of_mean, shifted
from activejax.densities.target import Target
from activejax.storage.registry import stored

_EXPLAINED = 0.99  # of what the conditions account for, so that the rest of the covariance stays positive
LEAST_NOISE = 0.1  # of the knee: the least noise variance at which a network is asked for its fine scales


@stored("learned")
@pytree
class Learned(Target):
    """The network adds a correction of order 1 to the score of a Gaussian that fits the data."""

    model: Model
    known_extent: Extent  # like all below, in equalised units
    variances: Values  # (dim,) of the data
    _scale: Values  # (dim,) data units per equalised unit
    smoothing: float  # noise variance that is always left on, so that training rows are not reproduced
    knee: float  # below this variance the network's input and gain level off
    most_var: float  # the top of the training range
    losses: np.ndarray  # (m, 3): step, training loss, held-out loss
    dim: int = static()
    columns: tuple[str, ...] | None = static()
    image_shape: tuple[int, ...] | None = static()
    has_log_density: bool = static()
    is_smooth: bool = static()
    held_out_log_likelihood: Scalar | None = None  # the mean over held-out rows, in nats
    value_range: Values = None  # (2,) of an image's pixels
    conditions: Conditions | None = None
    _given: Values = None  # the condition's vector; or (m, length), of which particle i has row i mod m
    _guidance: Scalar | None = None  # None for 1, which takes one network call in place of two
    _work: int = static(default=0)  # the floats in its widest layer, if that is known
    own_map: Map | None = None  # of the columns' kinds
    category_labels: str | None = static(default=None)
    gaussian: WideGaussian | None = None  # with the data's correlations, in place of one with their variances alone
    correction_share: Scalar = 1.0  # the share of the correction that is used
    centre: Values = None  # of the network's input, if that is no longer the extent's mean
    has_pixels: bool = static(default=False)  # whose whole values are learned as they are
    _shift: Values = None  # of its mean from the data's
    _has_new_weights: bool = static(default=False)  # since its fine scales were measured
    point_shape: tuple[int, ...] | None = static(default=None)

    needs_table = is_network = has_weights = True
    levels_are_exact = False
    small_tau_limit = 0.125  # a network errs more than the law does there, and the natural path's noise washes that out

    def given(self, condition: str | ArrayLike, guidance: float = 1.0) -> Target:
        """The target for one label or vector, of a model that was trained with conditions.

        Args:
            condition: a label, or the amounts.
            guidance: above 1 exaggerates what sets the condition apart, at the cost of variety. 0 ignores it.
        """
        return self._under(self._trained_conditions().vector(condition), guidance)

    @property
    def params(self) -> Named:
        """The network's weights, as a pytree."""
        return self.model.params()

    def with_params(self, params: Named) -> "Learned":
        """The same target with other weights, which may be traced.

        Args:
            params: of the structure and the shapes of `params`.
        """
        unmeasured = {"losses": np.empty((0, 3)), "held_out_log_likelihood": None, "_shift": None}
        return replace(self, model=self.model.with_params(params), _has_new_weights=True, **unmeasured)

    def _trained_conditions(self) -> Conditions:
        if self.conditions is None:
            raise ValueError("This model was trained without conditions. Train it with conditions= (--condition).")
        return self.conditions

    def _under(self, vectors: Values, guidance: Scalar) -> "Learned":
        guidance = checks.positive("guidance", guidance, or_zero=True)
        is_plain = isinstance(guidance, float) and guidance == 1
        return replace(self, _given=vectors, _guidance=None if is_plain else guidance, _shift=None)

    def for_any_condition(self, guidance: Scalar) -> "Learned":
        """Its particles each have a condition of their own: at first, typical ones."""
        return self._under(self._trained_conditions().typical(), guidance)

    def with_condition_vectors(self, vectors: Values) -> "Learned":
        return replace(self, _given=vectors)

    @property
    def differs_by_particle(self) -> bool:  # type: ignore[override]
        return np.ndim(self._given) == 2

    @property
    def is_costly(self) -> bool:  # type: ignore[override]
        return not self.differs_by_particle

    def for_particles(self, ids: Ids) -> Target:
        """As the particles with these numbers see it, if they differ."""
        return replace(self, _given=self._given[ids % np.uint32(len(self._given))])

    def start_offsets(self) -> Columns:
        """Of each of those particles' mean from the extent's."""
        return self._conditional_shift().T

    def _conditional_shift(self) -> Values:
        return (1 if self._guidance is None else self._guidance) * (self._given @ self._trained_conditions().shifts)

    def without_condition(self) -> "Learned":
        return replace(self, _given=None, _guidance=None, _shift=None)

    def remeasured(self) -> "Learned":
        if self._shift is not None:
            return self
        if self._has_new_weights and self.image_shape is None and not is_staged(self):
            extent = refreshed(self.known_extent, self.without_condition(), self.most_var, LEAST_NOISE * self.knee)
            self = replace(self, known_extent=extent, centre=self.network_centre(), _has_new_weights=False)
        return replace(
            self, _shift=shift_of_mean(self.without_condition() if self.differs_by_particle else self, np.inf)
        )

    def network_centre(self) -> Values:
        return self.known_extent.mean if self.centre is None else self.centre

    def axis_scales(self) -> Values:
        return self._scale

    def working_rows(self, rows: Values, uniform: Values) -> Values:
        """Rows (n, dim) in the data's units as the network learns them. Uniform draws spread out discrete values."""
        if isinstance(self.own_map, Kinds) and not (self.has_pixels or self.image_shape):
            rows = self.own_map.places_of(rows.T, uniform.T)[0].T
        return rows / self._scale[None]

    def standardised(self, x: Point, var: Number, condition: Array | None) -> tuple[Point, Number, Point, Number]:
        """The network's point and its noise level in [−1, 1], the width of each axis, and the correction's gain."""
        seen = jnp.minimum(var, self.most_var)
        level = 2 * jnp.log1p(seen / self.knee) / jnp.log1p(self.most_var / self.knee) - 1
        fade, widths = self.most_var / jnp.maximum(var, self.most_var), jnp.sqrt(self.variances + var)
        offset = x - self.network_centre()
        if condition is not None and self.conditions is not None:
            offset = offset - condition @ self.conditions.shifts
        return offset / widths, level, widths, self.correction_share * fade * jax.lax.rsqrt(var + self.knee)

    def _point_log_density(self, x: Point, var: Number, key: Array | None, condition: Array | None) -> Number:
        z, level, widths, gain = self.standardised(x, var, condition)
        correction = gain * jnp.sqrt(self.variances.mean()) * self.model(z, level, key, condition)
        return correction + jnp.sum(z * widths * self._pull(z, widths, var)) / 2

    def _pull(self, z: Point, widths: Point, var: Number) -> Point:
        """The Gaussian's score."""
        if self.gaussian is None:
            return -z / widths
        return replace(self.gaussian, mean=0 * z).score((z * widths)[:, None], var)[:, 0]

    def point_score(self, x: Point, var: Number, key: Array | None, condition: Array | None) -> Point:
        """For one point, with `var` counted from the raw data."""
        if self.has_log_density:
            return jax.grad(self._point_log_density)(x, var, key, condition)
        z, level, widths, gain = self.standardised(x, var, condition)
        correction = gain * jnp.sqrt(self.variances) * self.model(z, level, key, condition) / widths
        return correction + self._pull(z, widths, var)

    def _guided(self, of_point: Callable[..., Array], x: Columns, var: Number) -> Array:
        def under(condition: Array | None) -> Array:
            axes = 0, None, None, 0 if self.differs_by_particle else None
            return jax.vmap(of_point, axes)(x.T, var + self.smoothing, None, condition).T

        if self._guidance is None:
            return under(self._given)
        plain, given = jax.lax.map(under, jnp.stack([0 * self._given, self._given]))
        return plain + self._guidance * (given - plain)

    def column_log_density(self, x: Columns, var: Number) -> PerParticle:
        return self._guided(self._point_log_density, x, var)

    def column_score(self, x: Columns, var: Number) -> Columns:
        return self._guided(self.point_score, x, var)

    def compute_extent(self) -> Extent:
        extent = shifted(self.known_extent, self._shift)
        if self._given is None or self.conditions is None:
            return extent
        shift = 0 if self.differs_by_particle else self._conditional_shift()
        explained = self.conditions.explained.T @ self.conditions.explained if extent.is_dense() else 0
        return replace(extent, mean=extent.mean + shift, covariance=extent.covariance - _EXPLAINED * explained)

    stored_extent = compute_extent

    def coordinate_map(self) -> Map | None:
        return chained(self.own_map, Scale(self._scale))

    def floats_per_particle(self) -> int:
        return max(256, self.dim, self._work)


def with_conditions(target: object, guidance: Scalar) -> Learned:
    if not isinstance(target, Learned):
        raise ValueError("conditions is for a model that was trained with conditions. Leave it out.")
    return target.for_any_condition(guidance)
