"""A target that was fitted to SMC draws of a log-density, with the evidence on how well."""

from jax import Array

from activejax.base.pytree import pytree, static
from activejax.base.shapes import Columns, Number, PerParticle, Rows
from activejax.densities.extent import Extent
from activejax.densities.target import Target
from activejax.storage.registry import stored


@stored("fitted")
@pytree
class Fitted(Target):
    _fit: Target  # a mixture or a network
    diagnostics: dict[str, float]
    dim: int = static()
    _has_log_density: bool = static()

    def _log_density(self, x: Columns, var: Number) -> PerParticle:
        return self._fit._log_density(x, var)

    def _score(self, x: Columns, var: Number) -> Columns:
        return self._fit._score(x, var)

    def _extent(self) -> Extent:
        return self._fit._extent()

    def _draw(self, key: Array, n: int) -> Rows | None:
        return self._fit._draw(key, n)

    def _floats_per_particle(self) -> int:
        return self._fit._floats_per_particle()
