"""Faults of a user's function and bounds that show once there are draws."""

import numpy as np

from activejax.base import checks
from activejax.base.grid import HostDensity
from activejax.sources.domain import Domain
from activejax.sources.exploring.draws import WeightedDraws
from activejax.sources.exploring.walkers import finite_part


def check_function(density: HostDensity, domain: Domain, cloud: WeightedDraws) -> None:
    typical = cloud.resampled(256)
    points, values = cloud.points[typical], cloud.values[typical]
    step = float(np.spacing(np.float32(min(np.abs(values).min(), 1e38))))
    if step > 0.03 and (values == values.astype(np.float32)).all() and np.ptp(cloud.values[cloud.values > -np.inf]) > 0:
        raise ValueError(
            f"The log-density is about {np.median(values):.3g}, where float32 rounds it to steps of {step:.2g}. "
            "Subtract a constant before that rounding, or set JAX_ENABLE_X64=1."
        )
    if np.spacing(np.abs(values).max()) > 0.03:
        raise ValueError(f"Even float64 rounds a log-density of {np.median(values):.3g}. Subtract a constant.")
    if domain.is_guessed and not np.allclose(density(points + 2 * np.pi * domain.periodic), values, atol=0.01, rtol=0):
        raise ValueError("The log-density does not repeat after 2π. Give each periodic axis's range in bounds.")
    # Each face of the bounds is judged by the mass in a layer just beyond it, from its mirror image inside.
    outside = 0.0
    for side, axis in zip(*np.nonzero(np.isfinite(domain.bounds) & ~domain.periodic), strict=True):
        face, many = domain.bounds[side, axis], cloud.resampled(1024)
        images = cloud.points[many]
        images[:, axis] = 2 * face - images[:, axis]
        is_possible = (images[:, axis] > domain.low[axis]) & (images[:, axis] < domain.high[axis])
        gains = finite_part(density)(images[is_possible]) - cloud.values[many][is_possible]
        outside += np.exp(np.minimum(gains, 3)).sum() / len(many)
    if outside > 0.01:
        checks.warn(
            "The density has mass outside the bounds, and is cut off at them. Widen the bounds. If the cut is meant, "
            "give them as support, and for an angle pass periodic=True."
        )
