"""Smooth maps from the space where particles move to the user's coordinates.

All work on columns, as NumPy arrays on the host or as JAX arrays.
"""

import functools
from collections.abc import Callable
from typing import ClassVar

import jax
import numpy as np

from activejax.base.linalg import product
from activejax.base.pytree import numpy_for, pytree, static
from activejax.base.shapes import Values
from activejax.densities.extent import wrapped
from activejax.storage.registry import stored

_SAME_LENGTH = 1e-5  # a relative change that float32 rounding can make


def _log_sigmoid(y: Values) -> Values:
    if numpy_for(y) is np:  # whose logaddexp is several times slower
        return np.minimum(y, 0) - np.log1p(np.exp(-np.abs(y)))
    return jax.nn.log_sigmoid(y)


def _just_above(limit: Values) -> Values:
    xp = numpy_for(limit)
    return limit + xp.maximum(xp.abs(limit) * xp.finfo(limit.dtype).eps, 4 * xp.finfo(limit.dtype).tiny)


class Map:
    name: ClassVar[str | None] = None
    is_physical = False  # whether lengths are the same on both sides
    is_axiswise = False  # whether each axis depends on itself alone

    def outward(self, y: Values) -> tuple[Values, Values]:
        """The user's coordinates, and log |det ∂x/∂y|."""
        raise NotImplementedError

    def inward(self, x: Values) -> Values:
        """As it stands, this suits a map that only mends the ends of a run."""
        return x

    def pulled(self, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The gradient in y of a log-density and the log-stretch, from that in x. Simple maps spare the compiling."""
        with jax.enable_x64():
            return np.asarray(_pulled(self, y, gradient))

    def keeps_lengths(self) -> Values:
        """Unlike `is_physical`, this may depend on the map's numbers. A model has a scale even if it is all ones."""
        return np.bool_(self.is_physical)

    def describe(self) -> list[str]:
        return [] if self.name is None else [self.name]

    def seams(self) -> Values:
        """The user's periodic axes, as in an `Extent`, if particles move on open ones."""
        return None


@jax.jit
def _pulled(coordinates: Map, y: Values, gradient: Values) -> Values:
    return jax.vjp(coordinates.outward, y)[1]((gradient, jax.numpy.ones_like(y[0])))[0]


@stored("then")
@pytree
class Then(Map):
    outer: Map
    inner: Map  # nearer to the particles

    @property
    def is_axiswise(self) -> bool:  # type: ignore[override]
        return self.outer.is_axiswise and self.inner.is_axiswise

    def outward(self, y: Values) -> tuple[Values, Values]:
        middle, first = self.inner.outward(y)
        x, second = self.outer.outward(middle)
        return x, first + second

    def inward(self, x: Values) -> Values:
        return self.inner.inward(self.outer.inward(x))

    def pulled(self, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return self.inner.pulled(y, self.outer.pulled(self.inner.outward(y)[0], gradient))

    def keeps_lengths(self) -> Values:
        return self.outer.keeps_lengths() & self.inner.keeps_lengths()

    def describe(self) -> list[str]:
        return list(dict.fromkeys(self.outer.describe() + self.inner.describe()))

    def seams(self) -> Values:
        return self.inner.seams() if self.outer.seams() is None else self.outer.seams()


def chained(*maps: Map | None) -> Map | None:
    """From the user's side inwards."""
    present = [one for one in maps if one is not None]
    return functools.reduce(lambda inner, outer: Then(outer, inner), present[::-1]) if present else None


@pytree
class Scale(Map):
    """Of equalised data. The factors multiply to 1."""

    factors: Values

    is_axiswise = True

    def outward(self, y: Values) -> tuple[Values, Values]:
        return y * self.factors[:, None], numpy_for(y).zeros_like(y[0])

    def inward(self, x: Values) -> Values:
        return x / self.factors[:, None]

    def keeps_lengths(self) -> Values:
        return abs(self.factors - 1).max() < _SAME_LENGTH


@stored("affine")
@pytree
class Affine(Map):
    centre: Values
    matrix: Values  # x = centre + matrix·y
    inverse: Values
    log_volume: Values

    name = "whitening"

    @classmethod
    def of(cls, centre: np.ndarray, matrix: np.ndarray) -> "Affine":
        rows = np.abs(matrix).max(axis=1, keepdims=True)  # so that unequal units cost no digits
        return cls(centre, matrix, np.linalg.inv(matrix / rows) / rows.T, np.linalg.slogdet(matrix)[1])

    def outward(self, y: Values) -> tuple[Values, Values]:
        return self.centre[:, None] + product(self.matrix, y), numpy_for(y).zeros_like(y[0]) + self.log_volume

    def inward(self, x: Values) -> Values:
        return product(self.inverse, x - self.centre[:, None])

    def pulled(self, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return self.matrix.T @ gradient


@stored("limits")
@pytree
class Limits(Map):
    """A log on an axis with one finite limit, and a logit on one with two."""

    low: Values
    high: Values

    def _sides(self) -> tuple[Values, ...]:
        xp = numpy_for(self.low)
        has_low, has_high = xp.isfinite(self.low)[:, None], xp.isfinite(self.high)[:, None]
        low, high = xp.where(has_low, self.low[:, None], 0), xp.where(has_high, self.high[:, None], 0)
        return has_low, has_high, low, high, xp.where(has_low & has_high, high - low, 1)

    def outward(self, y: Values) -> tuple[Values, Values]:
        xp, (has_low, has_high, low, high, width) = numpy_for(y), self._sides()
        both = has_low & has_high
        log_up = xp.where(both, _log_sigmoid(y) + xp.log(width), xp.where(has_low, y, 0))
        log_down = xp.where(both, _log_sigmoid(-y) + xp.log(width), xp.where(has_high, -y, 0))
        # From the nearer limit, and never rounded onto it.
        from_low, from_high = low + xp.exp(log_up), high - xp.exp(log_down)
        from_low, from_high = xp.maximum(from_low, _just_above(low)), xp.minimum(from_high, -_just_above(-high))
        x = xp.where(has_low & ~(both & (y > 0)), from_low, xp.where(has_high, from_high, y))
        return x, (log_up + log_down - xp.log(width)).sum(axis=0)

    def inward(self, x: Values) -> Values:
        xp, (has_low, has_high, low, high, _) = numpy_for(x), self._sides()
        y = xp.log(xp.where(has_low, x - low, 1)) - xp.log(xp.where(has_high, high - x, 1))
        return xp.where(has_low | has_high, y, x)

    def pulled(self, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        has_low, has_high, _, _, width = self._sides()
        sign, between = 1.0 * has_low - has_high, width / (2 + 2 * np.cosh(y))
        return np.where(has_low & has_high, gradient * between - np.tanh(y / 2), gradient * np.exp(sign * y) + sign)

    def describe(self) -> list[str]:
        ends = np.isfinite(self.low).astype(int) + np.isfinite(self.high)
        return [name for count, name in ((1, "log"), (2, "logit")) if (ends == count).any()]


@stored("simplex")
@pytree
class Simplex(Map):
    """Stick-breaking, for axes whose shares (x − low)/span are positive and sum to less than 1."""

    before: Values  # (dim, dim): 1 where the column's axis is broken off the same stick before the row's
    low: Values
    spans: Values  # 0 on the other axes

    name = "stick-breaking"

    @classmethod
    def of(cls, groups: np.ndarray, low: np.ndarray, spans: np.ndarray) -> "Simplex":
        """`groups` numbers each axis's stick, or is −1."""
        member = groups >= 0
        before = np.tril((groups[:, None] == groups) & member[:, None], -1).astype(float)
        return cls(before, np.where(member, low, 0.0), np.where(member, spans, 0.0))

    def outward(self, y: Values) -> tuple[Values, Values]:
        xp, member, low = numpy_for(y), self.spans[:, None] > 0, self.low[:, None]
        log_parts = _log_sigmoid(y) + product(self.before, xp.where(member, _log_sigmoid(-y), 0))
        spans = xp.where(member, self.spans[:, None], 1)
        inside = 1 - 8 * xp.finfo(y.dtype).eps  # so that rounding cannot take the sum to 1
        x = xp.maximum(low + inside * spans * xp.exp(log_parts), _just_above(low))
        return xp.where(member, x, y), xp.where(member, log_parts + _log_sigmoid(-y) + xp.log(spans), 0).sum(axis=0)

    def inward(self, x: Values) -> Values:
        xp, member = numpy_for(x), self.spans[:, None] > 0
        parts = xp.where(member, (x - self.low[:, None]) / xp.where(member, self.spans[:, None], 1), 0.5)
        return xp.where(member, xp.log(parts) - xp.log(1 - parts - product(self.before, parts)), x)

    def pulled(self, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        member, share = self.spans[:, None] > 0, np.exp(_log_sigmoid(y))
        by_log = np.where(member, gradient * (self.outward(y)[0] - self.low[:, None]) + 1, 0)
        return np.where(member, by_log * (1 - share) - share * (1 + self.before.T @ by_log), gradient)


@stored("stretch")
@pytree
class Stretch(Map):
    """A rising function on each axis, tabulated at even y, that opens up narrow features and draws long tails in."""

    first: Values  # (dim,) y of the first knot
    step: Values  # 0 on an axis that is left alone
    values: Values  # (dim, knots)
    log_slopes: Values

    name = "stretching"

    def outward(self, y: Values) -> tuple[Values, Values]:
        xp, active = numpy_for(y), self.step[:, None] > 0
        place = (y - self.first[:, None]) / xp.where(active, self.step[:, None], 1)
        before = xp.clip(xp.floor(xp.nan_to_num(place)), 0, self.values.shape[1] - 2)

        def between(table: Values, part: Values) -> Values:
            low, high = (xp.take_along_axis(table, before.astype(np.int32) + up, axis=1) for up in (0, 1))
            return low + part * (high - low)

        log_slopes = between(self.log_slopes, xp.clip(place - before, 0, 1))
        return xp.where(active, between(self.values, place - before), y), xp.where(active, log_slopes, 0).sum(axis=0)

    def inward(self, x: Values) -> Values:
        xp, knots = numpy_for(x), np.arange(self.values.shape[1], dtype=x.dtype)
        places = xp.stack([xp.interp(row, values, knots) for row, values in zip(x, self.values, strict=True)])
        # Past the knots, `outward` carries the end pieces on.
        for end, next_to_it, beyond in ((0, 1, xp.minimum), (-1, -2, xp.maximum)):
            piece = xp.abs(self.values[:, end] - self.values[:, next_to_it])[:, None]
            places = places + beyond(x - self.values[:, end, None], 0) / xp.where(piece > 0, piece, 1)
        return xp.where(self.step[:, None] > 0, self.first[:, None] + self.step[:, None] * places, x)


@stored("funnel")
@pytree
class Funnel(Map):
    """Non-centring: axes are scaled by exponentials of a pivot, which is left as it is."""

    pivot: Values  # (dim,) 1 on that axis
    rates: Values
    limits: Values  # one over the square of the greatest scale, as when data bound an effect however wide its prior

    name = "non-centring"

    def _log_scales(self, either: Values) -> Values:
        xp, level = numpy_for(either), (self.pivot[:, None] * either).sum(axis=0, keepdims=True)
        floors = xp.where(self.limits > 0, xp.log(xp.where(self.limits > 0, self.limits, 1)), -np.inf)
        return -xp.logaddexp(-2 * self.rates[:, None] * level, floors[:, None]) / 2

    def outward(self, y: Values) -> tuple[Values, Values]:
        return y * numpy_for(y).exp(self._log_scales(y)), self._log_scales(y).sum(axis=0)

    def inward(self, x: Values) -> Values:
        return x * numpy_for(x).exp(-self._log_scales(x))


@stored("bend")
@pytree
class Bend(Map):
    """Each axis is moved along a curve in one other, its parent."""

    centres: Values  # (dim,) of each axis's parent
    units: Values
    curves: Values  # (dim, terms)
    parents: tuple[int, ...] = static()  # a root is its own

    name = "unbending"

    @staticmethod
    def terms(z: Values) -> list[Values]:
        """Of a parabola, and bumps."""
        return [z, z**2, *(numpy_for(z).exp(-((z - place) ** 2)) for place in np.linspace(-2.8, 2.8, 9).tolist())]

    def _shifts(self, x: Values) -> Values:
        terms = self.terms((x[np.array(self.parents)] - self.centres[:, None]) / self.units[:, None])
        return sum(weights[:, None] * term for weights, term in zip(self.curves.T, terms, strict=True))

    def outward(self, y: Values) -> tuple[Values, Values]:
        xp, x, parents = numpy_for(y), y, np.array(self.parents)
        is_known = parents == np.arange(len(y))
        while not is_known.all():
            x = xp.where((is_known[parents] & ~is_known)[:, None], y + self._shifts(x), x)
            is_known = is_known[parents]
        return x, xp.zeros_like(y[0])

    def inward(self, x: Values) -> Values:
        return x - self._shifts(x)


@stored("angles")
@pytree
class Angles(Map):
    """From differences of periodic axes, each within half a period of zero."""

    periodic_axes: Values  # as in an `Extent`
    middles: Values
    shear: Values  # whole numbers: a difference is shear·x − middle
    inverse: Values

    name = "opened angles"

    def outward(self, y: Values) -> tuple[Values, Values]:
        return wrapped(product(self.inverse, y + self.middles[:, None]), self.periodic_axes), numpy_for(y).zeros_like(
            y[0]
        )

    def inward(self, x: Values) -> Values:
        return wrapped(
            product(self.shear, x) - self.middles[:, None], (-self.periodic_axes[1] / 2, self.periodic_axes[1])
        )

    def seams(self) -> Values:
        return self.periodic_axes


@stored("mirror")
@pytree
class Mirror(Map):
    """A table blurs an edge by about a cell. This sends what spills past a limit back to the side that it came from."""

    low: Values
    high: Values

    is_physical = is_axiswise = True

    def outward(self, y: Values) -> tuple[Values, Values]:
        xp, low, high = numpy_for(y), self.low[:, None], self.high[:, None]
        return y + 2 * (xp.maximum(low - y, 0) - xp.maximum(y - high, 0)), xp.zeros_like(y[0])


@stored("pin")
@pytree
class Pin(Map):
    """Some axes have known values, wherever particles are on them."""

    known: Values  # (dim,), with NaN on the others

    def outward(self, y: Values) -> tuple[Values, Values]:
        xp, known = numpy_for(y), self.known[:, None]
        return xp.where(xp.isnan(known), y, known), xp.zeros_like(y[0])


def pulled_back(coordinates: Map | None, field: Callable[[Values], Values], x: Values) -> Values:
    """The gradient in the user's coordinates of what has the gradient `field(y)` where particles move."""
    if coordinates is None:
        return field(x)
    y, pull = jax.vjp(coordinates.inward, x)
    return pull(field(y))[0]


def inward(coordinates: Map | None, x: Values) -> Values:
    return x if coordinates is None else coordinates.inward(x)


def outward(coordinates: Map | None, y: Values) -> tuple[Values, Values]:
    return (y, numpy_for(y).zeros_like(y[0])) if coordinates is None else coordinates.outward(y)
