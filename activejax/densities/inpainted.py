"""A target's distribution over some axes, given the values on the others."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base.pytree import Scalar, pytree, replace, static
from activejax.base.shapes import Columns, Number, Values
from activejax.densities.coordinates import Map, Pin, chained, inward
from activejax.densities.extent import Extent
from activejax.densities.target import Target
from activejax.storage.registry import stored

_DIFFERENCE = 0.05  # of the noise's width: the step that gives the Hessian of a model without derivatives
_BOX_VARIANCES = 50  # the square of the box's side over a typical variance
_DAMPING, _DAMPING_IF_LEARNED = 0.01, 0.1  # a learned Hessian need not be as positive as a true one


@pytree
class PartlyKnown(Target):
    _known: Values  # (dim,) in the user's units, with NaN where values are wanted
    known_extent: Extent
    dim: int = static()
    columns: tuple[str, ...] | None = static()
    image_shape: tuple[int, ...] | None = static()
    tree_layout: str | None = static()

    has_log_density = False


@stored("inpainted")
@pytree
class Inpainted(PartlyKnown):
    """With H = ∇S, the score on the unknown axes U is S_U − v H_UK (1 + v H_KK)⁻¹ S_K, taken at the known values.

    That is exact for a Gaussian, and serves for images. The known axes K hold a Gaussian, which the map overwrites.
    """

    _whole: Target
    _iterations: int = static()
    point_shape: tuple[int, ...] | None = static(default=None)

    @property
    def value_range(self) -> Values | None:  # type: ignore[override]
        return self._whole.value_range

    @property
    def host_batch(self) -> int | None:  # type: ignore[override]
        return self._whole.host_batch

    def _linearised(self, x: Columns, var: Number) -> tuple[Columns, Callable[[Columns], Columns]]:
        if self.host_batch is None:
            return jax.linearize(lambda x: self._whole.column_score(x, var), x)
        score = self._whole.column_score(x, var)

        def hessian_times(direction: Columns) -> Columns:
            step = _DIFFERENCE * jnp.sqrt(var / (jnp.mean(direction**2, axis=0, keepdims=True) + 1e-20))
            return (self._whole.column_score(x + step * direction, var) - score) / (step + 1e-30)

        return score, hessian_times

    def column_score(self, x: Columns, var: Number) -> Columns:
        is_known, extent = ~jnp.isnan(self._known)[:, None], self.known_extent
        values = inward(self._whole.coordinate_map(), jnp.nan_to_num(self._known)[:, None])
        score, hessian_times = self._linearised(jnp.where(is_known, values, x), var)
        typical = jnp.max(extent.high - extent.low) ** 2 / _BOX_VARIANCES
        damping = (_DAMPING if self._whole.levels_are_exact else _DAMPING_IF_LEARNED) * typical / (typical + var)

        def dot(first: Columns, second: Columns) -> Array:
            return jnp.sum(first * second, axis=0, keepdims=True)

        def iterate(carry: tuple[Columns, Columns, Columns], _: None) -> tuple[tuple[Columns, Columns, Columns], None]:
            total, residual, direction = carry
            bent = var * hessian_times(direction)
            product = jnp.where(is_known, (1 + damping) * direction + bent, 0)
            size = dot(residual, residual)
            step = size / jnp.maximum(dot(direction, product), damping * dot(direction, direction) + 1e-30)
            after = residual - step * product
            kept = jnp.minimum(dot(after, after) / (size + 1e-30), 4)
            return (total - step * bent, after, after + kept * direction), None

        first = jnp.where(is_known, score, 0)
        total = jax.lax.scan(iterate, (score, first, first), length=self._iterations)[0][0]
        return jnp.where(is_known, (values - x) / (var + extent.feature), total)

    def softened(self, finest: Scalar) -> Target:
        return replace(self, _whole=self._whole.softened(finest))

    def coordinate_map(self) -> Map | None:
        return chained(Pin(self._known), self._whole.coordinate_map())

    def floats_per_particle(self) -> int:
        return 2 * self._whole.floats_per_particle()


@stored("conditioned")
@pytree
class Conditioned(PartlyKnown):
    """A target on the unknown axes alone. The known ones hold a Gaussian, which the map then overwrites."""

    _part: Target
    _inner: Map | None  # of the whole target
    _unknown: tuple[int, ...] = static()
    has_edges: bool = static()
    category_labels: str | None = static()
    point_shape: tuple[int, ...] | None = static(default=None)

    def column_score(self, x: Columns, var: Number) -> Columns:
        extent, rows = self.known_extent, np.array(self._unknown)
        return ((extent.mean[:, None] - x) / (var + extent.feature)).at[rows].set(self._part.column_score(x[rows], var))

    def softened(self, finest: Scalar) -> Target:
        return replace(self, _part=self._part.softened(finest))

    def coordinate_map(self) -> Map | None:
        return chained(Pin(self._known), self._inner)

    def floats_per_particle(self) -> int:
        return self._part.floats_per_particle()
