"""A table's density ends at its box. This carries it on from just inside, as a Gaussian of the same spread."""

import jax
import jax.numpy as jnp
import numpy as np

from activejax.base.pytree import numpy_for, pytree, static
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.densities.coordinates import Map
from activejax.densities.extent import Extent
from activejax.densities.target import Target
from activejax.storage.registry import stored

TAILS, _SCORES = (1e-5, 1e-3), (4.26, 3.09)  # the mass beyond two places, and where a unit Gaussian has those


@stored("gaussian tails")
@pytree
class GaussianTails(Target):
    table: Target
    known_extent: Extent
    ends: Values  # (2, dim) where the tails take over, with no noise
    widths: Values  # (2, dim) of a Gaussian that falls off as quickly there
    dim: int = static()
    has_edges: bool = static()
    columns: tuple[str, ...] | None = static()
    tree_layout: str | None = static()

    is_costly = True

    @classmethod
    def of(cls, table: Target, extent: Extent, ends: Values, inner: Values) -> "GaussianTails":
        xp = numpy_for(ends, extent)
        widths = xp.minimum(abs(ends - inner) / (_SCORES[0] - _SCORES[1]), abs(ends - extent.mean[None]) / _SCORES[0])
        if extent.periodic_axes is not None:
            ends = xp.where(extent.periodic_axes[1:] > 0, np.array([[-np.inf], [np.inf]], ends.dtype), ends)
        return cls(table, extent, ends, widths, table.dim, table.has_edges, table.columns, table.tree_layout)

    def coordinate_map(self) -> Map | None:
        return self.table.coordinate_map()

    def _nearest(self, x: Columns, var: Number) -> Columns:
        """The ends move out as noise widens the density."""
        growth = _SCORES[0] * (jnp.sqrt(self.widths**2 + jax.lax.stop_gradient(var)) - self.widths)
        return jnp.clip(x, (self.ends[0] - growth[0])[:, None], (self.ends[1] + growth[1])[:, None])

    def _gaussian_score(self, x: Columns, var: Number) -> Columns:
        return (self.known_extent.mean[:, None] - x) / (jnp.diag(self.known_extent.covariance) + var)[:, None]

    def column_log_density(self, x: Columns, var: Number) -> PerParticle:
        near = self._nearest(x, var)
        fall = jnp.sum((x - near) * self._gaussian_score((x + near) / 2, var), axis=0)
        return self.table.column_log_density(near, var) + fall

    def column_score(self, x: Columns, var: Number) -> Columns:
        near = self._nearest(x, var)
        return jnp.where(near == x, self.table.column_score(near, var), self._gaussian_score(x, var))

    def floats_per_particle(self) -> int:
        return self.table.floats_per_particle()
