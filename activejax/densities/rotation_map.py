"""A map for a density that a rotation leaves as it is. One axis is the angle, so each orbit becomes a single mode."""

import math

import numpy as np

from activejax.base.pytree import numpy_for, pytree, special_for
from activejax.base.shapes import Values
from activejax.densities.coordinates import Map
from activejax.storage.registry import stored


@stored("rotation")
@pytree
class Rotation(Map):
    """The first axes pair up into planes. Of the first, y holds the log of the radius and the angle's normal score.

    The other planes turn with it, each by a whole multiple of its angle.
    """

    windings: Values  # (planes,) those multiples

    name = "turning"

    def _turned(self, rows: Values, angle: Values) -> Values:
        xp, count = numpy_for(rows), 2 * len(self.windings)
        cos, sin = (part(self.windings[:, None] * angle[None]) for part in (xp.cos, xp.sin))
        first, second = rows[:count:2], rows[1:count:2]
        planes = xp.stack([cos * first - sin * second, sin * first + cos * second], axis=1)
        return xp.concatenate([planes.reshape(count, rows.shape[1]), rows[count:]])

    def outward(self, y: Values) -> tuple[Values, Values]:
        xp, angle = numpy_for(y), 2 * math.pi * (special_for(y).ndtr(y[1]) - 0.5)
        unturned = xp.concatenate([xp.exp(y[:1]), 0 * y[:1], y[2:]])
        return self._turned(unturned, angle), 2 * y[0] - y[1] ** 2 / 2 + math.log(2 * math.pi) / 2

    def inward(self, x: Values) -> Values:
        xp = numpy_for(x)
        angle, least = xp.arctan2(x[1], x[0]), float(np.finfo(x.dtype).eps)
        score = special_for(x).ndtri(xp.clip(angle / (2 * math.pi) + 0.5, least, 1 - least))
        return xp.concatenate([xp.log(xp.hypot(x[:1], x[1:2])), score[None], self._turned(x, -angle)[2:]])
