"""The map of a table's columns, from smooth values to whole numbers, categories and amounts with point masses."""

import jax
import jax.numpy as jnp
import numpy as np

from activejax.base.pytree import numpy_for, pytree
from activejax.base.shapes import Values
from activejax.densities.coordinates import Map
from activejax.storage.registry import stored


def _along(at: Values, knots: Values, values: Values) -> tuple[Values, Values]:
    """Each row by its own broken line, which runs on past its ends. And the slope there."""
    xp = numpy_for(at, knots)
    after = jax.vmap(jnp.searchsorted)(knots, at) if xp is jnp else np.array(list(map(np.searchsorted, knots, at)))
    ends = [xp.clip(after, 1, knots.shape[1] - 1) - back for back in (1, 0)]
    x0, x1, y0, y1 = (xp.take_along_axis(table, end, axis=1) for table in (knots, values) for end in ends)
    slope = (y1 - y0) / xp.maximum(x1 - x0, 1e-30)
    return y0 + slope * (at - x0), slope


@stored("kinds")
@pytree
class Kinds(Map):
    """A rising broken line on each axis. A whole number takes up a stretch of it, and a point mass a level one."""

    places: Values  # (dim, knots) where particles move
    values: Values  # (dim, knots) the user's there
    is_whole: Values  # (dim,) 1 or 0
    limits: Values  # (2, dim)
    gaussian: Values  # (2, dim): the mean and s.d. by which a value is spread over its stretch

    name = "the kinds of its columns"
    is_axiswise = True

    def outward(self, y: Values) -> tuple[Values, Values]:
        xp, is_whole, (value, slope) = numpy_for(y), self.is_whole[:, None] > 0, _along(y, self.places, self.values)
        x = xp.clip(xp.where(is_whole, xp.round(value), value), *self.limits[..., None]) + 0.0
        return x, xp.log(xp.where(is_whole | (slope <= 0), 1, slope)).sum(axis=0)

    def inward(self, x: Values) -> Values:
        return _along(x, self.values, self.places)[0]

    def _stretches(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the places that give each value. They are the same for a value that has only a density."""
        half = self.is_whole[:, None] / 2
        low, high = (self.inward(np.where(half, x.round(), x) + side * half) for side in (-1, 1))
        for axis in np.flatnonzero((np.diff(self.values) == 0).any(axis=1)):
            knots, row = self.values[axis].astype(np.float32), x[axis].astype(np.float32)  # as samples are rounded
            first, after = (np.searchsorted(knots, row, side) for side in ("left", "right"))
            rows = np.flatnonzero(after > first + 1)
            low[axis, rows], high[axis, rows] = self.places[axis, first[rows]], self.places[axis, after[rows] - 1]
        return low, high

    def dequantised(self, x: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A random place for each value, in NumPy. The second, plus a log-density there, bounds a log-probability."""
        from scipy import special

        (mean, width), (first, last) = self.gaussian[..., None], self._stretches(x)
        low, high = (special.ndtr((end - mean) / width) for end in (first, last))
        z = special.ndtri(np.clip(low + (high - low) * generator.uniform(size=x.shape), 1e-15, 1 - 1e-15))
        gains = np.log(np.maximum(high - low, 1e-300) * width * (2 * np.pi) ** 0.5) + z**2 / 2
        y, gains = np.where(last > first, mean + width * z, first), np.where(last > first, gains, 0)
        is_possible = (x >= self.limits[0, :, None]) & (x <= self.limits[1, :, None])
        y = np.where(is_possible, y, mean)
        return y, np.where(is_possible.all(axis=0), gains.sum(axis=0) - self.outward(y)[1], -np.inf)
