"""A map for hierarchies, in which one axis sets the place and the scale of all the others."""

import numpy as np

from activejax.base.linalg import product
from activejax.base.pytree import numpy_for, pytree
from activejax.base.shapes import Values
from activejax.densities.coordinates import Map
from activejax.storage.registry import stored

_TRUSTED = 3.5  # standard deviations of the pivot, beyond which a cubic is held level
_ROUNDING = 0.5  # the width of a hinge, in standard deviations
_NUDGE = 1e-5  # of the pivot, for the slopes of the terms


@stored("conditional")
@pytree
class Conditional(Map):
    """x = shift(t) + matrix·(y·exp(log_scale(t))), where t is the pivot, which is standard and is left as it is."""

    pivot: Values  # (dim,) 1 on that axis
    shifts: Values  # (dim, terms)
    log_scales: Values
    matrix: Values
    inverse: Values
    log_volume: Values
    hinges: Values = None  # values of t at which the curves may bend. Without them, as in 0.4, they are cubics

    name = "non-centring"

    @staticmethod
    def terms(t: Values, hinges: Values) -> Values:
        """Far out, each curve goes on along its last slope, as a funnel's neck does. (terms, n)"""
        xp = numpy_for(t)
        near = xp.clip(t, -_TRUSTED, _TRUSTED)
        bent = xp.stack([near**2, near**3]) if hinges is None else xp.hypot(t[None] - hinges[:, None], _ROUNDING)
        return xp.concatenate([xp.ones_like(t)[None], t[None], bent])

    def _curves(self, either: Values) -> tuple[Values, Values]:
        terms = self.terms((self.pivot[:, None] * either).sum(axis=0), self.hinges)
        return product(self.shifts, terms), product(self.log_scales, terms)

    def outward(self, y: Values) -> tuple[Values, Values]:
        shift, log_scale = self._curves(y)
        return shift + product(self.matrix, y * numpy_for(y).exp(log_scale)), log_scale.sum(axis=0) + self.log_volume

    def inward(self, x: Values) -> Values:
        shift, log_scale = self._curves(x)
        return product(self.inverse, x - shift) * numpy_for(x).exp(-log_scale)

    def pulled(self, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        t = self.pivot @ y
        slopes = (self.terms(t + _NUDGE, self.hinges) - self.terms(t - _NUDGE, self.hinges)) / (2 * _NUDGE)
        pulled = self.matrix.T @ gradient * np.exp(self.log_scales @ self.terms(t, self.hinges))
        by_terms = self.shifts.T @ gradient + self.log_scales.T @ (pulled * y + 1)
        return pulled + np.outer(self.pivot, np.sum(by_terms * slopes, axis=0))
