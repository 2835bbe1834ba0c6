"""A target times exp(f), approximately: for images, whose draws are too costly to temper."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from activejax.base.pytree import Scalar, pytree, replace, static
from activejax.base.shapes import Columns, Number, Values
from activejax.densities.coordinates import Map
from activejax.densities.extent import Extent
from activejax.densities.target import Target


@pytree
class LinearlyGuided(Target):
    """The score gains Jᵀ∇f(d)/(1 + r²·curvature), with d the denoised estimate, J its Jacobian and r² its variance.

    That is exact for a round Gaussian and a quadratic f of one curvature.
    """

    _prior: Target
    known_extent: Extent
    _log_weight: Callable[[Array], Array] = static()  # of one point, where particles move
    dim: int = static()
    columns: tuple[str, ...] | None = static()
    image_shape: tuple[int, ...] | None = static()

    has_log_density, levels_are_exact, is_network = False, False, True

    @property
    def value_range(self) -> Values | None:  # type: ignore[override]
        return self._prior.value_range

    def column_score(self, x: Columns, var: Number) -> Columns:
        score, pull_back = jax.vjp(lambda x: self._prior.column_score(x, var), x)
        gradient, bend = jax.linearize(jax.vmap(jax.grad(self._log_weight), 1, 1), x + var * score)
        squares = jnp.sum(gradient**2, axis=0, keepdims=True) + 1e-30
        curvature = jnp.maximum(-jnp.sum(gradient * bend(gradient), axis=0, keepdims=True) / squares, 0)
        pulled = gradient + var * pull_back(gradient)[0]
        spread = var * jnp.maximum(jnp.sum(gradient * pulled, axis=0, keepdims=True) / squares, 0)  # along the gradient
        return score + pulled / (1 + spread * curvature)

    def softened(self, finest: Scalar) -> Target:
        return replace(self, _prior=self._prior.softened(finest))

    def coordinate_map(self) -> Map | None:
        return self._prior.coordinate_map()

    def floats_per_particle(self) -> int:
        return 2 * self._prior.floats_per_particle()
