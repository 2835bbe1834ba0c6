"""A target that was fitted to draws of a log-density, with the evidence on how well."""

from jax import Array

from activejax.base.pytree import Scalar, Tree, as_arrays, pytree, replace, static
from activejax.base.shapes import Columns, Number, PerParticle, Rows, Values
from activejax.densities.coordinates import Map, Scale, chained
from activejax.densities.extent import Extent
from activejax.densities.original import OriginalDensity
from activejax.densities.target import Target
from activejax.storage.registry import stored, unstored


@stored("fitted")
@pytree
class Fitted(Target):
    _fit: Target  # a mixture or a network
    diagnostics: dict[str, float]
    dim: int = static()
    has_log_density: bool = static()
    columns: tuple[str, ...] | None = static(default=None)
    tree_layout: str | None = static(default=None)
    own_map: Map | None = None
    surrogate_log_evidence: Scalar | None = None
    original_density: OriginalDensity | None = unstored()
    image_shape: tuple[int, ...] | None = static(default=None)
    value_range: Values = None
    category_labels: str | None = static(default=None)
    _scale: Values = None  # (dim,) data units per equalised unit, between its own map and the particles
    point_shape: tuple[int, ...] | None = static(default=None)

    @property
    def is_network(self) -> bool:  # type: ignore[override]
        return self._fit.is_network

    def coordinate_map(self) -> Map | None:
        return self.own_map if self._scale is None else chained(self.own_map, Scale(self._scale))

    def precompute(self, var: Number) -> Tree:
        return self._fit.precompute(var)

    def precomputed_score(self, x: Columns, precomputed: Tree) -> Columns:
        return self._fit.precomputed_score(x, precomputed)

    def column_log_density(self, x: Columns, var: Number) -> PerParticle:
        return self._fit.column_log_density(x, var)

    def column_score(self, x: Columns, var: Number) -> Columns:
        return self._fit.column_score(x, var)

    def softened(self, finest: Scalar) -> Target:
        return replace(self, _fit=self._fit.softened(finest))

    def compute_extent(self) -> Extent:
        return self._fit.compute_extent()

    def stored_extent(self) -> Extent | None:
        return self._fit.stored_extent()

    def exact_draws(self, key: Array, n: int) -> Rows | None:
        draws = self._fit.exact_draws(key, n)
        return None if draws is None else as_arrays(self).to_user(draws.T).T

    def floats_per_particle(self) -> int:
        return self._fit.floats_per_particle()
