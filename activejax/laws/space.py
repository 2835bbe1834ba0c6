"""The space that particles move in, and the way from there to the user's coordinates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from activejax.base.shapes import Columns, Values
from activejax.densities.coordinates import Map, inward, outward
from activejax.densities.extent import wrapped
from activejax.laws.chamber import OPEN, Chamber


class Space(NamedTuple):
    coordinates: Map | None = None
    periodic_axes: Values = None  # as in an `Extent`
    chamber: Chamber | None = None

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

    def confined(self, x: Columns) -> Columns:
        return x if self.chamber is None else self.chamber.confined(x)

    def box(self) -> Values:
        """The corners (2, dim) of a closed chamber, or None."""
        if self.chamber is None or OPEN in self.chamber.edges:
            return None
        return jnp.stack([self.chamber.low, self.chamber.high])

    def users_periodic_axes(self) -> Values:
        if self.periodic_axes is None and self.coordinates is not None:
            return self.coordinates.seams()
        return self.periodic_axes
