"""A target that was fitted to draws of a log-density, with the evidence on how well."""

from jax import Array

from activejax.base.pytree import Scalar, Tree, as_arrays, pytree, static
from activejax.base.shapes import Columns, Number, PerParticle, Rows
from activejax.densities.coordinates import Map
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
    columns: tuple[str, ...] | None = static(default=None)
    _layout: str | None = static(default=None)
    _map: Map | None = None
    _log_evidence: Scalar | None = None

    @property
    def _is_network(self) -> bool:  # type: ignore[override]
        return self._fit._is_network

    def _at_blur(self, var: Number) -> Tree:
        return self._fit._at_blur(var)

    def _score_at(self, x: Columns, blur: Tree) -> Columns:
        return self._fit._score_at(x, blur)

    def _log_density(self, x: Columns, var: Number) -> PerParticle:
        return self._fit._log_density(x, var)

    def _score(self, x: Columns, var: Number) -> Columns:
        return self._fit._score(x, var)

    def _extent(self) -> Extent:
        return self._fit._extent()

    def _stored_extent(self) -> Extent | None:
        return self._fit._stored_extent()

    def _draw(self, key: Array, n: int) -> Rows | None:
        draws = self._fit._draw(key, n)
        return None if draws is None else as_arrays(self)._to_user(draws.T).T

    def _floats_per_particle(self) -> int:
        return self._fit._floats_per_particle()
