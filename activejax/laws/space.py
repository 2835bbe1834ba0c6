"""The space that particles move in, and the way from there to the user's coordinates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from activejax.base.shapes import Columns, Values
from activejax.densities.coordinates import Map, inward, outward
from activejax.densities.extent import wrapped
from activejax.laws.chamber import Chamber
from activejax.laws.pixels import OPEN, Pixels


class Space(NamedTuple):
    coordinates: Map | None = None
    periodic_axes: Values = None  # as in an `Extent`
    pixels: Pixels | None = None  # that frames are shown on
    chamber: Chamber | None = None

    def within(self, chamber: Chamber | None) -> "Space":
        return self if chamber is None else self._replace(periodic_axes=chamber.periodic_axes(), chamber=chamber)

    def wrapped(self, x: Columns) -> Columns:
        return wrapped(x, self.periodic_axes)

    def to_user(self, x: Columns) -> Columns:
        return outward(self.coordinates, self.wrapped(x))[0]

    def from_user(self, x: Columns) -> Columns:
        return inward(self.coordinates, x)

    def motion_to_user(self, x: Columns, velocity: Columns) -> tuple[Columns, Columns]:
        return jax.jvp(self.to_user, (x,), (velocity,))

    def motion_from_user(self, x: Columns, velocity: Columns) -> tuple[Columns, Columns]:
        return jax.jvp(self.from_user, (x,), (velocity,))

    def box(self) -> Values:
        """The corners (2, dim) of a closed chamber, or None."""
        closed = self.chamber or (None if self.pixels is None or OPEN in self.pixels.edges else self.pixels)
        return None if closed is None else jnp.stack([closed.low, closed.high])

    def users_periodic_axes(self) -> Values:
        if self.periodic_axes is None and self.coordinates is not None:
            return self.coordinates.seams()
        return self.periodic_axes
