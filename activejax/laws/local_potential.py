"""A potential on a coarse grid that shrinks with the cloud: a quadratic B-spline, level beyond its open edges."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from activejax.base import splines
from activejax.base.shapes import Columns, PerParticle, Values
from activejax.laws.pixels import PERIODIC, Pixels
from activejax.storage.registry import stored


@stored("local-potential")
class LocalPotential(NamedTuple):
    """At one time; or, with a leading axis on each field, at many."""

    values: Values  # on the cells, with the ghost cells of a periodic chamber
    low: Values  # (dim,) the outer corners of the cells
    high: Values
    is_open: Values  # (dim,) 1, or 0 on a periodic axis

    def cells(self) -> Pixels:
        """An open axis wraps too, which does no harm, since the cloud stays clear of its ends."""
        return Pixels.around(self.values.shape, self.low, self.high, PERIODIC)

    def clamped(self, x: Columns) -> Columns:
        margin = self.cells().spacing()
        inside = jnp.clip(x, (self.low + margin)[:, None], (self.high - margin)[:, None])
        return jnp.where(self.is_open[:, None] > 0, inside, x)

    def _around(self, x: Columns) -> tuple[Array, Array]:
        nodes, t, _ = self.cells().locate(self.clamped(x))
        return splines.fetched(self.values, nodes), t

    def value(self, x: Columns) -> PerParticle:
        return splines.value(*self._around(x), 2)

    def gradient(self, x: Columns) -> Columns:
        gradient = splines.gradient(*self._around(x), 2) / self.cells().spacing()[:, None]
        return jnp.where(self.clamped(x) == x, gradient, 0)
