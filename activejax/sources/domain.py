"""What a user has said of where a density lives."""

from typing import NamedTuple

import numpy as np

from activejax.base import checks
from activejax.base.shapes import Values
from activejax.densities.coordinates import Limits, Map, Simplex, chained


class Domain(NamedTuple):
    low: np.ndarray  # (dim,) the support's limits, which may be infinite
    high: np.ndarray
    bounds: np.ndarray  # (2, dim) a box that is taken to hold the mass, which may be infinite too
    periodic: np.ndarray
    sticks: np.ndarray  # (dim,) a number shared by axes whose sum is below 1, and −1 elsewhere
    is_guessed: bool = False  # whether the periods are those of angles for want of bounds

    @classmethod
    def of(cls, dim: int, bounds: object = None, support: object = None, periodic: object = False) -> "Domain":
        box = checks.ranges("bounds", [None] * dim if bounds is None else bounds, dim, finite=False)
        limits = checks.ranges("support", [None] * dim if support is None else support, dim, finite=False)
        wraps = checks.flags("periodic", periodic, dim)
        box = np.where(wraps & ~np.isfinite(box), limits, box)
        is_angle = wraps & ~np.isfinite(box).all(axis=0)
        box = np.where(is_angle, [[-np.pi], [np.pi]], box)
        limits = np.where(wraps, [[-np.inf], [np.inf]], limits)
        if (np.maximum(box[0], limits[0]) >= np.minimum(box[1], limits[1])).any():
            raise ValueError("bounds and support do not overlap. Mend one of them.")
        return cls(limits[0], limits[1], box, wraps, np.full(dim, -1), bool(is_angle.any()))

    def box(self) -> np.ndarray:
        return np.stack([np.maximum(self.low, self.bounds[0]), np.minimum(self.high, self.bounds[1])])

    def periods(self) -> np.ndarray:
        """A box that limits only the periodic axes."""
        return np.where(self.periodic, self.bounds, [[-np.inf], [np.inf]])

    def holds(self, points: Values) -> Values:
        """For points (..., dim)."""
        low, high = self.box().astype(points.dtype)
        inside = ((points >= low) & (points <= high)).all(axis=-1)
        for stick in range(self.sticks.max() + 1):
            inside &= points[..., np.flatnonzero(self.sticks == stick)].sum(axis=-1) <= 1
        return inside

    def unconstraining(self) -> Map | None:
        """The map from a space without limits."""
        free = self.sticks < 0
        low, high = np.where(free, self.low, -np.inf), np.where(free, self.high, np.inf)
        sticks = None if free.all() else Simplex.of(self.sticks, np.zeros(len(free)), np.ones(len(free)))
        return chained(sticks, Limits(low, high) if np.isfinite([low, high]).any() else None)
