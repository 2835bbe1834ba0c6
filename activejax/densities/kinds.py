"""The map of a table's columns, from smooth values to whole numbers, categories and amounts with point masses."""

import functools
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from activejax.base.pytree import numpy_for, pytree, special_for
from activejax.base.shapes import Values
from activejax.densities.coordinates import Map
from activejax.storage.registry import stored

_CORE = 0.1  # the s.d. of a whole number that is kept apart, over its stretch
_BLANK, _BLANK_WIDTH, _BLANK_BELOW = -6.5, 0.35, -4.6  # in standard deviations of the column's other places


def _searched(knots: Values, at: Values, side: Literal["left", "right"]) -> Values:
    if numpy_for(at, knots) is np:
        return np.array([np.searchsorted(*row, side) for row in zip(knots, at, strict=True)])
    return jax.vmap(functools.partial(jnp.searchsorted, side=side))(knots, at)


def _along(at: Values, knots: Values, values: Values) -> tuple[Values, Values]:
    """Each row by its own broken line, which runs on past its ends. And the slope there."""
    xp = numpy_for(at, knots)
    after = _searched(knots, at, "left")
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
    is_apart: Values = None  # (dim,) 1 where each whole number keeps to the middle of its stretch, clear of the next
    order: Values = None  # (dim, levels) on those axes: the values, less the lowest, in the order of their stretches
    has_blanks: Values = None  # (dim,) 1 where places far below all values stand for a missing one

    name = "the kinds of its columns"
    is_axiswise = True

    def outward(self, y: Values) -> tuple[Values, Values]:
        xp, is_whole, (value, slope) = numpy_for(y), self.is_whole[:, None] > 0, _along(y, self.places, self.values)
        x = xp.clip(xp.where(is_whole, xp.round(value), value), *self.limits[..., None]) + 0.0
        x = self._reordered(x, self.order)
        if self.has_blanks is not None:
            is_blank = (self.has_blanks[:, None] > 0) & (y < self._place_at(_BLANK_BELOW))
            x, slope = xp.where(is_blank, np.nan, x), xp.where(is_blank, 1, slope)
        return x, xp.log(xp.where(is_whole | (slope <= 0), 1, slope)).sum(axis=0)

    def _place_at(self, score: Values) -> Values:
        return self.gaussian[0, :, None] + self.gaussian[1, :, None] * score

    def inward(self, x: Values) -> Values:
        return _along(self._ranked(x), self.values, self.places)[0]

    def _ranked(self, x: Values) -> Values:
        return self._reordered(x, None if self.order is None else numpy_for(self.order).argsort(self.order, axis=1))

    def _reordered(self, x: Values, table: Values) -> Values:
        if table is None:
            return x
        xp, is_apart = numpy_for(x, table), self.is_apart[:, None] > 0
        lowest = xp.where(is_apart, self.limits[0, :, None], 0)
        levels = xp.clip(xp.nan_to_num(xp.round(x - lowest)), 0, table.shape[1] - 1)
        return xp.where(is_apart, x + xp.take_along_axis(table, levels.astype(np.int32), 1).astype(x.dtype) - levels, x)

    def _stretches(self, x: Values) -> tuple[Values, Values]:
        """The ends of the places that give each value. They are the same for a value that has only a density."""
        xp, half = numpy_for(self, x), self.is_whole[:, None] / 2
        ranked = self._ranked(xp.where(half > 0, xp.round(x), x))
        low, high = (_along(ranked + side * half, self.values, self.places)[0] for side in (-1, 1))
        knots, rows = self.values.astype(np.float32), x.astype(np.float32)  # as samples are rounded
        first, after = (_searched(knots, rows, side) for side in ("left", "right"))
        ends = (xp.take_along_axis(self.places, xp.clip(end, 0, knots.shape[1] - 1), 1) for end in (first, after - 1))
        return xp.where(after > first + 1, next(ends), low), xp.where(after > first + 1, next(ends), high)

    def places_of(self, x: Values, uniform: Values) -> tuple[Values, Values]:
        """A random place for each value, from uniform draws. And minus the log of its density there, or 0."""
        xp = numpy_for(self, x, uniform)
        special = special_for(self, x, uniform)
        least, is_blank = 5 * float(np.finfo(uniform.dtype).eps), xp.isnan(x)
        (mean, width), (first, last) = self.gaussian[..., None], self._stretches(xp.where(is_blank, 0, x))
        low, high = (special.ndtr((end - mean) / width) for end in (first, last))
        z = special.ndtri(xp.clip(low + (high - low) * uniform, least, 1 - least))
        y, spread, own = mean + width * z, (high - low) * width, special.ndtri(xp.clip(uniform, least, 1 - least))
        is_spread = last > first
        if self.is_apart is not None:
            core, is_apart = _CORE * (last - first), self.is_apart[:, None] > 0
            y = xp.where(is_apart, (first + last) / 2 + core * own, y)
            spread, z = xp.where(is_apart, core, spread), xp.where(is_apart, own, z)
        if self.has_blanks is not None:
            y, is_spread = xp.where(is_blank, self._place_at(_BLANK + _BLANK_WIDTH * own), y), is_spread | is_blank
            spread, z = xp.where(is_blank, _BLANK_WIDTH * width, spread), xp.where(is_blank, own, z)
            is_blank = is_blank & (self.has_blanks[:, None] == 0)
        gains = xp.log(xp.maximum(spread, 1e-37) * (2 * np.pi) ** 0.5) + z**2 / 2
        return xp.where(is_blank, np.nan, xp.where(is_spread, y, first)), xp.where(is_spread, gains, 0)

    def is_possible(self, x: np.ndarray) -> np.ndarray:
        is_within = (x >= self.limits[0, :, None]) & (x <= self.limits[1, :, None])
        return is_within if self.has_blanks is None else is_within | (np.isnan(x) & (self.has_blanks[:, None] > 0))

    def dequantised(self, x: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A random place for each value, in NumPy. The second, plus a log-density there, bounds a log-probability."""
        (y, gains), is_possible = self.places_of(x, generator.uniform(size=x.shape)), self.is_possible(x)
        y = np.where(is_possible, y, self.gaussian[0, :, None])
        return y, np.where(is_possible.all(axis=0), gains.sum(axis=0) - self.outward(y)[1], -np.inf)
