"""Measure the extent and the fine scales of a target that has no closed form for them, in few calls of its score."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from activejax.densities.extent import Extent

HostScore = Callable[[np.ndarray, float], np.ndarray]  # of points (dim, n) and a variance
PILOTS = 2048
_MOST_DENSE = 1024  # dimensions in which a whole covariance is kept
_LEAST_BLUR = 1e-9  # of the total variance: float32 resolves little below it
_SHARPENING = 1.5e-3  # twice what a Gaussian shows where its slopes count as resolved


class Level(NamedTuple):
    var: float
    points: np.ndarray  # (dim, n) of the target at that blur
    slopes: np.ndarray  # √var·S at them


def paired_normals(dim: int, generator: np.random.Generator) -> np.ndarray:
    """In opposite pairs. In many dimensions a few pilots hold as many numbers, and each is costly."""
    half = generator.standard_normal((dim, int(np.clip(2 * PILOTS // dim, 8, PILOTS // 2))))
    return np.concatenate([half, -half], axis=1)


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


def blurred_levels(score: HostScore, draws: np.ndarray, least: float) -> Iterator[Level]:
    """From draws (dim, n) of the target."""
    draws = draws[:, np.arange(PILOTS if len(draws) <= 8 else PILOTS // 4) % draws.shape[1]]
    normal, total = np.random.default_rng(0).standard_normal(draws.shape), float(draws.var(axis=1).sum())
    var = 4 * total
    while var > max(least, _LEAST_BLUR * total):
        var /= 2**0.5
        points = draws + var**0.5 * normal
        if not np.isfinite(slopes := var**0.5 * score(points, var)).all():
            return
        yield Level(var, points, slopes)
        if _is_resolved(var, slopes, total):
            return


def _is_resolved(var: float, slopes: np.ndarray, total: float) -> bool:
    return var < 1e-6 * total and np.quantile(slopes**2, 0.995, axis=1).max() < 8e-3


def fine_scales(levels: Iterable[Level], least: float, exact: HostScore | None = None) -> tuple[float, float]:
    """The `finest` and `feature` variances of a target.

    var·S² is of order 1 while the blur hides structure, and falls off once all is resolved. Its mean
    tells the typical feature. A high quantile also sees edges and narrow modes that hold little mass. A step between
    two levels is never steep, but goes on sharpening as the blur falls. Only an exact score can be asked about that.
    """
    finest = feature = change = np.inf
    for var, points, slopes in levels:
        if finest == np.inf:
            finest, feature, direction = 3 * var, 3 * var, np.random.default_rng(0).standard_normal(len(points))
        for _ in range(3):  # power iteration towards the stiffest direction
            direction = slopes @ (direction @ slopes) + 1e-30
            direction /= np.linalg.norm(direction)
        typical = np.mean((direction @ slopes) ** 2)
        # A feature is followed down as far as 0.05, since a ring's slopes are shared between directions.
        if typical > (0.05 if len(points) <= 3 else 0.2):
            feature = min(feature, var * max(1 / typical - 1, 1))
        is_steep = max(np.quantile(slopes**2, 0.995, axis=1).max() / 8, typical) > 0.1
        last, change = change, np.mean((var**0.5 * exact(points, var / 4) - slopes) ** 2) if exact else 0
        # From one level to the next, that change keeps 0.84 of itself at a step, and 0.35 in a Gaussian.
        if is_steep or change > _SHARPENING or change > max(0.65 * last, _SHARPENING / 6):
            finest = 3 * var
    return max(finest, least), max(feature, least)


def widest_valid_blur(score: HostScore, dim: int, ceiling: float) -> float | None:
    """The largest variance up to `ceiling` at which the score points home as −x/var, if there is one."""
    normal, errors = paired_normals(dim, np.random.default_rng(0))[:, :64], []
    variances = min(ceiling, 1e14) * 10.0 ** -np.arange(0, 30, 0.5)
    for var in variances:
        with np.errstate(all="ignore"):
            gaps = var**0.5 * score(var**0.5 * normal, var) + normal
            errors.append(np.nan_to_num(np.mean(gaps**2), nan=9) ** 0.5)
        if errors[-1] < 0.03:
            return float(var)
    return float(variances[np.argmin(errors)]) if min(errors) < 0.5 else None


def descent(score: HostScore, dim: int, var: float, least: float) -> list[Level]:
    """Ordinary reverse diffusion from this variance down, by a second-order rule in long steps."""
    generator, levels = np.random.default_rng(0), list[Level]()
    noise = paired_normals(dim, generator)
    x, last, is_settled = var**0.5 * noise, None, False
    for call in range(200):
        slopes = var**0.5 * score(x, var)
        if not np.isfinite(slopes).all():
            raise ValueError(
                f"The score is NaN or infinite at a blur variance of {var:.3g}, where the target has mass. "
                "Check the function there; a sum of densities should go through logsumexp."
            )
        clean, before, noise = x + var**0.5 * slopes, noise, paired_normals(dim, generator)
        is_settled = is_settled or call > 15 or (call == 0 and np.mean(clean**2) < 0.01 * var)
        if not is_settled:  # the blur is too narrow to forget the start, so Langevin steps do that first
            x = x + var**0.5 * (slopes + (before + noise) / 2**0.5)
            continue
        levels.append(Level(var, x, slopes))
        total = float(x.var(axis=1).sum())
        if var <= max(least, _LEAST_BLUR * total) or _is_resolved(var, slopes, total):
            break
        is_far = clean.var(axis=1).sum() < 1e-4 * var  # above all structure
        kept = max(0.1 if is_far else 0.5, least / var)
        aim = clean if last is None or is_far else clean + (clean - last[0]) * np.log(kept) / (2 * np.log(last[1]))
        x = aim + kept * (x - aim) + (var * kept * (1 - kept)) ** 0.5 * noise
        var, last = max(var * kept, least), (clean, kept)
    return levels
