"""Measure the extent of a target that has no closed form for it."""

from collections.abc import Callable

import jax
import numpy as np

from activejax.base.pytree import as_arrays, float_type
from activejax.densities.extent import Extent
from activejax.densities.target import Target

HostScore = Callable[[np.ndarray, float], np.ndarray]
PILOTS = 2048
_MOST_DENSE = 1024  # dimensions in which a whole covariance is kept
_LEAST_BLUR = 1e-9  # of the total variance: float32 resolves little below it
_SHARPENING = 1.5e-3  # twice what a Gaussian shows where its slopes count as resolved

_score = jax.jit(lambda target, x, var: target._score(x, var))


def host_score(target: Target) -> HostScore:
    """The target's score on NumPy points (dim, n)."""
    target, dtype = as_arrays(target), float_type()
    return lambda x, var: np.asarray(_score(target, x.astype(dtype), np.asarray(var, dtype)), np.float64)


def extent_of_draws(draws: np.ndarray, blur: float = 0.0) -> Extent:
    """The extent of points (dim, n) that carry a known blur, with a guess for the fine scales."""
    if len(draws) <= _MOST_DENSE:
        covariance = np.atleast_2d(np.cov(draws))
    else:
        offsets = (draws - draws.mean(axis=1, keepdims=True))[:, :1024]
        covariance = (offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, -64:]).T / offsets.shape[1] ** 0.5
    low, high = draws.min(axis=1), draws.max(axis=1)
    margin = 0.15 * (high - low) + 3 * blur**0.5
    scale = float(draws.var(axis=1, ddof=1).mean())
    return Extent(draws.mean(axis=1), covariance, low - margin, high + margin, 1e-3 * scale, 0.1 * scale)


def fine_scales(score: HostScore, draws: np.ndarray, least: float = 0.0, is_exact: bool = False) -> tuple[float, float]:
    """The `finest` and `feature` variances of a target, from draws (dim, n) of it.

    var·S² is of order 1 while the blur hides structure, and falls off once all is resolved. Its mean
    tells the typical feature. A high quantile also sees edges and narrow modes that hold little mass. A step between
    two levels is never steep, but goes on sharpening as the blur falls. Only an exact score can be asked about that.
    """
    generator = np.random.default_rng(0)
    total = float(draws.var(axis=1).sum())
    draws = draws[:, np.arange(PILOTS if len(draws) <= 8 else PILOTS // 4) % draws.shape[1]]
    normal = generator.standard_normal(draws.shape)
    direction = generator.standard_normal(len(draws))
    var = finest = feature = 4 * total
    while var > max(least, _LEAST_BLUR * total):
        var /= 2**0.5
        points = draws + var**0.5 * normal
        slopes = var**0.5 * score(points, var)
        if not np.isfinite(slopes).all():
            break
        for _ in range(3):  # power iteration towards the stiffest direction
            direction = slopes @ (direction @ slopes) + 1e-30
            direction /= np.linalg.norm(direction)
        typical = np.mean((direction @ slopes) ** 2)
        extreme = max(np.quantile(slopes**2, 0.995, axis=1).max() / 8, typical)
        # A feature is followed down as far as 0.05, since a ring's slopes are shared between directions.
        feature = (
            min(feature, var * max(1 / typical - 1, 1)) if typical > (0.05 if len(draws) <= 3 else 0.2) else feature
        )
        if extreme > 0.1 or (is_exact and np.mean((var**0.5 * score(points, var / 4) - slopes) ** 2) > _SHARPENING):
            finest = 3 * var
        if extreme < 1e-3 and var < 1e-6 * total:
            break
    return max(finest, least), max(feature, least)


def widest_valid_blur(score: HostScore, dim: int, ceiling: float) -> float | None:
    """The largest variance up to `ceiling` at which the score points home as −x/var, if there is one."""
    normal = np.random.default_rng(0).standard_normal((dim, PILOTS))
    variances = min(ceiling, 1e14) * 10.0 ** -np.arange(0, 30, 0.5)
    errors = []
    with np.errstate(all="ignore"):
        for var in variances:
            error = np.sqrt(np.mean((var**0.5 * score(var**0.5 * normal, var) + normal) ** 2))
            if error < 0.03:
                return float(var)
            errors.append(error if np.isfinite(error) else np.inf)
    return float(variances[np.argmin(errors)]) if min(errors) < 0.5 else None


def pilot_draws(score: HostScore, dim: int, var: float, least: float) -> np.ndarray:
    """Rough draws (dim, n), by ordinary reverse diffusion from the variance `var` down."""
    generator = np.random.default_rng(0)
    x = var**0.5 * generator.standard_normal((dim, PILOTS))
    for _ in range(1000):
        drop = 0.2 * var
        moved = x + drop * score(x, var) + (0.8 * drop) ** 0.5 * generator.standard_normal(x.shape)
        if not np.isfinite(moved).all():
            raise ValueError(
                f"The score is NaN or infinite at a blur variance of {var:.3g}, where the target has mass. "
                "Check the function there; a sum of densities should go through logsumexp."
            )
        x, var = moved, var - drop
        if var < max(least, _LEAST_BLUR * x.var(axis=1).sum()):
            break
    return x
