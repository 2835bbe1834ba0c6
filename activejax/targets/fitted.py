"""A target that was fitted to SMC draws of a log-density, with the evidence on how well."""

from jax import Array

from activejax._pytree import pytree, static
from activejax.targets.base import Target
from activejax.targets.extent import Extent


@pytree
class Fitted(Target):
    _fit: Target  # a mixture or a network
    diagnostics: dict[str, float]
    dim: int = static()
    _has_log_density: bool = static()

    def _log_density(self, x: Array, var: Array) -> Array:
        return self._fit._log_density(x, var)

    def _score(self, x: Array, var: Array) -> Array:
        return self._fit._score(x, var)

    def _extent(self) -> Extent:
        return self._fit._extent()

    def _draw(self, key: Array, n: int) -> Array | None:
        return self._fit._draw(key, n)

    def _floats_per_particle(self) -> int:
        return self._fit._floats_per_particle()
