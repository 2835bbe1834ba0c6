"""A map for hierarchies, in which one axis sets the place and the scale of all the others."""

from activejax.base.linalg import product
from activejax.base.pytree import numpy_for, pytree
from activejax.base.shapes import Values
from activejax.densities.coordinates import Map
from activejax.storage.registry import stored

_TRUSTED = 3.5  # standard deviations of the pivot, beyond which there are too few draws to know a curve by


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

    name = "non-centring"

    @staticmethod
    def terms(t: Values) -> Values:
        """A cubic, of which only the line goes on far out. (terms, n)"""
        xp = numpy_for(t)
        near = xp.clip(t, -_TRUSTED, _TRUSTED)
        return xp.stack([xp.ones_like(t), t, near**2, near**3])

    def _curves(self, either: Values) -> tuple[Values, Values]:
        terms = self.terms((self.pivot[:, None] * either).sum(axis=0))
        return product(self.shifts, terms), product(self.log_scales, terms)

    def outward(self, y: Values) -> tuple[Values, Values]:
        shift, log_scale = self._curves(y)
        return shift + product(self.matrix, y * numpy_for(y).exp(log_scale)), log_scale.sum(axis=0) + self.log_volume

    def inward(self, x: Values) -> Values:
        shift, log_scale = self._curves(x)
        return product(self.inverse, x - shift) * numpy_for(x).exp(-log_scale)
