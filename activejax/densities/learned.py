"""A target whose score is a preconditioned network."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.pytree import Scalar, is_traced, pytree, replace, static
from activejax.base.shapes import Columns, Number, PerParticle, Point, Values
from activejax.densities.conditions import Conditions
from activejax.densities.coordinates import Map, Scale, chained
from activejax.densities.extent import Extent, WideGaussian
from activejax.densities.model import Model
from activejax.densities.target import Target
from activejax.storage.registry import stored


@stored("learned")
@pytree
class Learned(Target):
    """The network adds a correction of order 1 to the score of a Gaussian that fits the data."""

    model: Model
    known_extent: Extent  # like all below, in equalised units
    variances: Values  # (dim,) of the data
    _scale: Values  # (dim,) data units per equalised unit
    smoothing: float  # blur that is always left on, so that training rows are not reproduced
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
    _given: Values = None  # the condition's vector
    _guidance: Scalar | None = None  # None for 1, which takes one network call in place of two
    _work: int = static(default=0)  # the floats in its widest layer, if that is known
    own_map: Map | None = None  # of the columns' kinds
    category_labels: str | None = static(default=None)
    gaussian: WideGaussian | None = None  # with the data's correlations, in place of one with their variances alone
    correction_share: Scalar = 1.0  # the share of the correction that is used

    needs_table = is_costly = is_network = True
    levels_are_exact = False
    small_tau_limit = 0.125  # a network errs more than the law does there, and the natural path's noise washes that out

    def given(self, condition: str | ArrayLike, guidance: float = 1.0) -> Target:
        """The target for one label or vector, of a model that was trained with conditions.

        Args:
            condition: a label, or the amounts.
            guidance: above 1 exaggerates what sets the condition apart, at the cost of variety. 0 ignores it.
        """
        if self.conditions is None:
            raise ValueError("This model was trained without conditions. Train it with conditions= (--condition).")
        guidance = checks.positive("guidance", guidance, or_zero=True)
        is_plain = not is_traced(guidance) and guidance == 1
        return replace(self, _given=self.conditions.vector(condition), _guidance=None if is_plain else guidance)

    def standardised(self, x: Point, var: Number, condition: Array | None) -> tuple[Point, Number, Point, Number]:
        """The network's point and its noise level in [−1, 1], the width of each axis, and the correction's gain."""
        seen = jnp.minimum(var, self.most_var)
        level = 2 * jnp.log1p(seen / self.knee) / jnp.log1p(self.most_var / self.knee) - 1
        fade, widths = self.most_var / jnp.maximum(var, self.most_var), jnp.sqrt(self.variances + var)
        offset = x - self.known_extent.mean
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
            return jax.vmap(lambda point: of_point(point, var + self.smoothing, None, condition))(x.T).T

        if self._guidance is None:
            return under(self._given)
        plain, given = jax.lax.map(under, jnp.stack([0 * self._given, self._given]))
        return plain + self._guidance * (given - plain)

    def column_log_density(self, x: Columns, var: Number) -> PerParticle:
        return self._guided(self._point_log_density, x, var)

    def column_score(self, x: Columns, var: Number) -> Columns:
        return self._guided(self.point_score, x, var)

    def compute_extent(self) -> Extent:
        extent = self.known_extent
        if self._given is None or self.conditions is None:
            return extent
        shift = (1 if self._guidance is None else self._guidance) * (self._given @ self.conditions.shifts)
        explained = self.conditions.explained.T @ self.conditions.explained if extent.is_dense() else 0
        return replace(extent, mean=extent.mean + shift, covariance=extent.covariance - 0.99 * explained)

    stored_extent = compute_extent

    def coordinate_map(self) -> Map | None:
        return chained(self.own_map, Scale(self._scale))

    def floats_per_particle(self) -> int:
        return max(256, self.dim, self._work)
