"""`inpaint`: a target's distribution over some axes, given the values on the others."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from activejax.base.pytree import pytree, replace, static
from activejax.base.shapes import Columns, Number
from activejax.densities.coordinates import Map, Mirror, Pin, Scale, chained, inward
from activejax.densities.extent import Extent
from activejax.densities.target import Target, check_target, concrete_extent
from activejax.storage.registry import stored

_MOST_ITERATIONS = 3


@stored("inpainted")
@pytree
class Inpainted(Target):
    """With H = ∇S, the score on the unknown axes U is S_U − v H_UK (1 + v H_KK)⁻¹ S_K, taken at the known values.

    That is exact for a Gaussian. The known axes K hold a stand-in, which the map then overwrites.
    """

    _whole: Target
    _known: Any  # (dim,) in the user's units, with NaN where values are wanted
    _known_extent: Extent
    dim: int = static()
    columns: tuple[str, ...] | None = static()
    _image_shape: tuple[int, ...] | None = static()
    _layout: str | None = static()
    _iterations: int = static()

    _has_log_density = False

    @property
    def _value_range(self) -> Any:  # type: ignore[override]
        return self._whole._value_range

    def _score(self, x: Columns, var: Number) -> Columns:
        is_known, extent = ~jnp.isnan(self._known)[:, None], self._known_extent
        values = inward(self._whole._coordinates(), jnp.nan_to_num(self._known)[:, None])
        score, slope = jax.linearize(lambda x: self._whole._score(x, var), jnp.where(is_known, values, x))
        # A learned Hessian need not be as positive as a true one, so the solve is damped.
        typical = jnp.max(extent.high - extent.low) ** 2 / 50
        damping = (0.01 if self._whole._levels_are_exact else 0.1) * typical / (typical + var)

        def dot(first: Columns, second: Columns) -> Any:
            return jnp.sum(first * second, axis=0, keepdims=True)

        def iterate(carry: tuple[Columns, Columns, Columns], _: None) -> tuple[tuple[Columns, Columns, Columns], None]:
            total, residual, direction = carry
            bent = var * slope(direction)
            product = jnp.where(is_known, (1 + damping) * direction + bent, 0)
            size = dot(residual, residual)
            step = size / jnp.maximum(dot(direction, product), damping * dot(direction, direction) + 1e-30)
            after = residual - step * product
            return (
                total - step * bent,
                after,
                after + jnp.minimum(dot(after, after) / (size + 1e-30), 4) * direction,
            ), None

        first = jnp.where(is_known, score, 0)
        total = jax.lax.scan(iterate, (score, first, first), length=self._iterations)[0][0]
        return jnp.where(is_known, (values - x) / (var + extent.feature), total)

    def _extent(self) -> Extent:
        return self._known_extent

    def _softened(self, finest: Any) -> Target:
        return replace(self, _whole=self._whole._softened(finest))

    def _coordinates(self) -> Map | None:
        return chained(Pin(self._known), self._whole._coordinates())

    def _floats_per_particle(self) -> int:
        return 2 * self._whole._floats_per_particle()


def inpaint(target: Target, known: Any) -> Target:
    """The target given some of its pixels or columns. This is approximate, except for a Gaussian.

    Args:
        target: any target whose axes are the user's own, such as a model from `train`.
        known: one point or image, with NaN where values are wanted. Samples keep the others exactly.
    """
    try:
        values = np.array(known, np.float64).ravel()
    except (TypeError, ValueError):
        values = np.empty(0)
    if len(values) != check_target(target).dim or np.isinf(values).any():
        raise ValueError(f"known must be one point or image of {target.dim} finite numbers, with NaN for unknown ones.")
    is_known, coordinates = ~np.isnan(values), target._coordinates()
    if is_known.all():
        raise ValueError("known has no NaN, so there is nothing to fill in. Put NaN where values are wanted.")
    if not is_known.any():
        return target
    if not isinstance(coordinates, Scale | Mirror | None):
        raise ValueError('This target has coordinates of its own. To inpaint, make it with coordinates="physical".')
    extent = concrete_extent(target)
    pinned = inward(coordinates, np.nan_to_num(values)[:, None])[:, 0]
    margin = np.max(extent.high - extent.low) / 2
    if (far := is_known & ((pinned < extent.low - margin) | (pinned > extent.high + margin))).any():
        raise ValueError(
            f"The known value {values[far][0]:.6g} on axis {far.argmax()} is far outside the target. Check its units."
        )
    fields = target.dim, target.columns, target._image_shape, target._layout, int(min(is_known.sum(), _MOST_ITERATIONS))
    return Inpainted(target, values, _conditioned(extent, is_known, pinned), *fields)


def _conditioned(extent: Extent, is_known: np.ndarray, pinned: np.ndarray) -> Extent:
    """As for a Gaussian, which is all that the start needs."""
    covariance, gap = np.asarray(extent.covariance, np.float64), (pinned - extent.mean)[is_known]
    cross = covariance[:, is_known] if extent.is_dense() else covariance.T @ covariance[:, is_known]
    block = cross[is_known] + 0.01 * np.diag(cross[is_known]).mean() * np.eye(len(gap)) + 1e-30 * np.eye(len(gap))
    mean = np.where(is_known, pinned, extent.mean + cross @ np.linalg.solve(block, gap))
    if extent.is_dense():
        covariance = covariance - cross @ np.linalg.solve(block, cross.T)
    return replace(extent, mean=mean, covariance=covariance)
