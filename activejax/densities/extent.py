"""The summary of a target from which a run is planned."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base.linalg import product
from activejax.base.pytree import Scalar, numpy_for, pytree
from activejax.base.shapes import Values
from activejax.storage.registry import stored

_HIDING_SPREADS = 16  # noise of this many times a target's variance leaves it an excess kurtosis below 1%
_HIDING_DISTANCES = 2  # in squared distances to a rare mode, whose weight is then right to a few per cent
_BULK = 6  # standard deviations. A box that reaches farther holds a far mode or a long tail
_BOX_VARIANCES = 200  # the square of a box's side over the variance that covers it: about ±7 standard deviations


def wrapped(x: Values, periodic_axes: Values) -> Values:
    """Columns, with each periodic axis brought into its first period."""
    if periodic_axes is None:
        return x
    start, period = periodic_axes[0][:, None], periodic_axes[1][:, None]
    return x - period * numpy_for(x, period).floor((x - start) / (period + (period == 0).astype(period.dtype)))


@stored("extent")
@pytree
class Extent:
    """Where a target lies and how fine it is: all that a schedule needs to know."""

    mean: Values  # (dim,)
    covariance: Values  # (dim, dim); or in very many dimensions (k, dim), the leading axes times their widths
    low: Values  # (dim,) corners of a box that holds the mass
    high: Values
    finest: Scalar  # the least variance that the time grid resolves
    feature: Scalar  # variance of the smallest feature that holds real mass, to compare with Dτ
    periodic_axes: Values = None  # (2, dim): the start and the period of each axis, with 0 for an open one; or None

    def is_periodic(self) -> Values:
        return np.zeros(len(self.mean), bool) if self.periodic_axes is None else self.periodic_axes[1] > 0

    def is_dense(self) -> bool:
        return len(self.covariance) == len(self.mean)

    def gram(self) -> Values:
        """A square matrix with the covariance's eigenvalues."""
        return self.covariance if self.is_dense() else self.covariance @ self.covariance.T

    def spread(self) -> Array:
        """A variance that covers the target: about its widest one, or more if it has far modes."""
        xp = numpy_for(self)
        total = xp.trace(self.gram())
        # A high norm in place of the top eigenvalue, which has no gradient when it is repeated.
        widest = total * xp.sum(product(*[self.gram() / total] * 2) ** 2) ** 0.25
        return xp.maximum(widest, xp.max(self.high - self.low) ** 2 / _BOX_VARIANCES)

    def hiding_variance(self) -> Array:
        """A noise variance under which the target is all but Gaussian, so that particles can start as one.

        A rare, distant mode adds little to the covariance, but stays visible until the noise reaches that far.
        """
        xp = numpy_for(self)
        distance_squared = xp.maximum(xp.max(self._reach()) ** 2, self.far_mode_distance_squared())
        return xp.maximum(_HIDING_SPREADS * self.spread(), _HIDING_DISTANCES * distance_squared)

    def far_mode_distance_squared(self) -> Values:
        """How far the box reaches beyond the bulk. A far mode may lie along a diagonal."""
        xp = numpy_for(self)
        if not self.is_dense():
            return 0 * self.feature
        return xp.sum(xp.maximum(self._reach() - _BULK * xp.sqrt(xp.diagonal(self.covariance)), 0) ** 2)

    def _reach(self) -> Array:
        xp = numpy_for(self)
        return xp.where(self.is_periodic(), 0, xp.maximum(self.high - self.mean, self.mean - self.low))


@stored("wide-gaussian")
@pytree
class WideGaussian:
    """What is left of a target under noise so wide that only its mean and covariance matter.

    Kept along its principal axes, so that no step has to invert a matrix.
    """

    mean: Values  # (dim,)
    axes: Values  # (dim, k), as columns. In very many dimensions, only the leading ones
    variances: Values  # (k,)

    @classmethod
    def of(cls, extent: Extent) -> "WideGaussian":
        covariance = np.asarray(extent.covariance, np.float64)
        if not extent.is_dense():
            axes, widths, _ = np.linalg.svd(covariance.T, full_matrices=False)
            return cls(np.asarray(extent.mean), axes, widths**2)
        variances, axes = np.linalg.eigh(covariance)
        is_level = np.abs(axes[extent.is_periodic()]).sum(axis=0) > 0.5
        variances = np.where(is_level, 1e9 * variances.max(), variances)
        return cls(np.asarray(extent.mean), axes, np.maximum(variances, 0))

    def score(self, x: Array, var: Array) -> Array:
        offsets = self.mean[:, None] - x
        along_axes = product(self.axes.T, offsets)
        if len(along_axes) < len(x):
            return (offsets - product(self.axes * (self.variances / (self.variances + var))[None], along_axes)) / var
        return product(self.axes / (self.variances + var)[None], along_axes)

    def log_density(self, x: Array, var: Array) -> Array:
        exponent = jnp.sum((x - self.mean[:, None]) * self.score(x, var), axis=0)
        return (exponent - jnp.log(2 * jnp.pi * (self.variances + var)).sum()) / 2
