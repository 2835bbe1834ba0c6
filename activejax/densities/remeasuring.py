"""Keep the extent of a model true when its weights change."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from activejax.base.compiling import jit_for
from activejax.base.linalg import product
from activejax.base.pytree import Scalar, as_arrays, outside_transformation, replace
from activejax.base.shapes import Values
from activejax.densities import scales
from activejax.densities.extent import Extent
from activejax.densities.target import Target, host_score

_WIDE_ENOUGH = 4  # noise variance over the spread, from which a target has one mode, close to its mean
# A new measurement is itself rough, so it replaces the old only if it differs by more than these factors.
_OTHER_FEATURE, _OTHER_FINEST, _OTHER_WIDTH = 2.5, 5.0, 1.5


def shifted(extent: Extent, shift: Values) -> Extent:
    if shift is None:
        return extent
    return replace(extent, mean=extent.mean + shift, low=extent.low + shift, high=extent.high + shift)


def shift_of_mean(target: Target, most_var: Scalar) -> Values:
    """Under wide noise the score points to the mean, so one call finds it, also for traced weights."""
    with outside_transformation():
        shift = jit_for(0, _shift_of_mean)(*as_arrays((target, most_var)))
    return jax.device_get(shift)


def _shift_of_mean(target: Target, most_var: Values) -> Values:
    extent = target.compute_extent()
    variance = jnp.minimum(extent.hiding_variance(), most_var)
    score = target.column_score(extent.mean[:, None], variance)[:, 0]
    covariance = extent.covariance
    spread = product(covariance, score) if extent.is_dense() else product(covariance.T, product(covariance, score))
    return jnp.where(variance > _WIDE_ENOUGH * extent.spread(), variance * score + spread, 0)


def refreshed(known: Extent, target: Target, most_var: float, least_var: float) -> Extent:
    """With the widths and fine scales of the target's own samples, where those are plainly others."""
    top = min(most_var, float(known.hiding_variance()))
    levels = scales.descent(functools.partial(host_score, target), target.dim, top, least_var)
    (finest, feature), points = scales.fine_scales(levels, least_var), levels[-1].points
    if _differs(feature, known.feature, _OTHER_FEATURE) or _differs(finest, known.finest, _OTHER_FINEST):
        known = replace(known, finest=finest, feature=feature)
    seen = scales.extent_of_draws(points - (points.mean(axis=1) - known.mean)[:, None])
    if np.max((seen.high - seen.low) / (known.high - known.low)) > _OTHER_WIDTH or (
        np.trace(seen.gram()) > _OTHER_WIDTH**2 * np.trace(known.gram())
    ):
        known = replace(seen, finest=known.finest, feature=known.feature)
    return known


def _differs(new: float, old: Scalar, factor: float) -> bool:
    return not 1 / factor < new / old < factor
