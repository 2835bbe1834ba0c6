"""The map of a table's columns, from smooth values to whole numbers, categories and amounts that may be zero."""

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
    rows = map(np.searchsorted, knots, at)
    after = jax.vmap(jnp.searchsorted)(knots, at) if xp is jnp else np.array(list(rows))
    after = xp.clip(after, 1, knots.shape[1] - 1)
    (x0, x1), (y0, y1) = (
        [xp.take_along_axis(table, after - back, axis=1) for back in (1, 0)] for table in (knots, values)
    )
    slope = (y1 - y0) / xp.maximum(x1 - x0, 1e-30)
    return y0 + slope * (at - x0), slope


@stored("kinds")
@pytree
class Kinds(Map):
    """A rising broken line on each axis. A whole number, or an exact zero, takes up a stretch of it."""

    places: Values  # (dim, knots) where particles move
    values: Values  # (dim, knots) the user's there, or their logs
    is_whole: Values  # (dim,) 1 or 0
    is_log: Values
    zero_below: Values  # the place below which the value is exactly 0, or −inf
    limits: Values  # (2, dim)
    gaussian: Values  # (2, dim): the mean and s.d. by which a value is spread over its stretch

    is_axiswise = True

    def outward(self, y: Values) -> tuple[Values, Values]:
        xp, is_log, is_whole = numpy_for(y), self.is_log[:, None] > 0, self.is_whole[:, None] > 0
        (value, slope), is_zero = _along(y, self.places, self.values), y < self.zero_below[:, None]
        x = xp.where(is_log, xp.exp(xp.where(is_log, value, 0)), xp.where(is_whole, xp.round(value), value))
        log_slopes = xp.where(is_whole | is_zero, 0, xp.log(slope + 1e-30) + xp.where(is_log, value, 0))
        return xp.clip(xp.where(is_zero, 0, x), *self.limits[..., None]) + 0.0, log_slopes.sum(axis=0)

    def inward(self, x: Values) -> Values:
        """To about the middle of a stretch."""
        xp, is_log = numpy_for(x), self.is_log[:, None] > 0
        y = _along(xp.where(is_log, xp.log(xp.where(is_log & (x > 0), x, 1)), x), self.values, self.places)[0]
        return xp.where(is_log & (x <= 0), (self.zero_below - 0.5 * self.gaussian[1])[:, None], y)

    def dequantised(self, x: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A random place for each value, in NumPy. The second, plus a log-density there, bounds a log-probability."""
        from scipy import special

        (mean, width), y = self.gaussian[..., None], self.inward(x)
        is_zero = (x == 0) & np.isfinite(self.zero_below)[:, None]
        is_spread = is_zero | (self.is_whole[:, None] > 0)
        low, high = (special.ndtr((self.inward(x.round() + side) - mean) / width) for side in (-0.5, 0.5))
        low, high = (
            np.where(is_zero, 0, low),
            np.where(is_zero, special.ndtr((self.zero_below[:, None] - mean) / width), high),
        )
        z = special.ndtri(np.clip(low + (high - low) * generator.uniform(size=x.shape), 1e-15, 1 - 1e-15))
        y = np.where(is_spread, mean + width * z, y)
        gains = np.where(is_spread, np.log(np.maximum(high - low, 1e-300) * width * (2 * np.pi) ** 0.5) + z**2 / 2, 0)
        is_possible = (x >= self.limits[0, :, None]) & (x <= self.limits[1, :, None]) & np.isfinite(y)
        y = np.where(is_possible, y, mean)
        return y, np.where(is_possible.all(axis=0), gains.sum(axis=0) - self.outward(y)[1], -np.inf)

    def describe(self) -> list[str]:
        return ["the kinds of its columns"]
