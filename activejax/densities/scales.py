"""Measure the extent and the fine scales of a target that has no closed form for them, in few calls of its score."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from activejax.base.pytree import replace
from activejax.densities.extent import Extent

HostScore = Callable[[np.ndarray, float], np.ndarray]  # of points (dim, n) and a variance
PILOTS = 2048  # they give a variance to about 3%
USUAL_PAIRS = 8  # of pilots, at least
_MOST_DENSE = 1024  # dimensions in which a whole covariance is kept
_LEAST_NOISE = 1e-9  # of the total variance: float32 resolves little below it
_LEADING_AXES = 64  # of the covariance, that are kept in more dimensions
_MARGIN = 0.15  # of the draws' range, by which the box reaches past them
_RESOLVED_BELOW, _RESOLVED_SQUARE = 1e-6, 8e-3  # of the total variance, and of var·S²: all structure is then resolved
_HIGH_QUANTILE = 0.995  # of var·S², which sees an edge or a mode that holds 1% of the mass
_HIGH_OVER_MEAN = 8  # that quantile over the mean, in a Gaussian
_STEEP = 0.1  # of var·S²: above it, the noise still hides a tenth of some feature's curvature
_SHARPENING = 1.5e-3  # twice what a Gaussian shows where its scores count as resolved
_KEPT_AT_A_STEP = 0.65  # of the change in the score, from level to level: a step keeps 0.84, and a Gaussian 0.35
# var·S² down to which a feature is followed. In few dimensions it is lower, since a ring shares its score between them.
_FEATURE_IN_FEW, _FEATURE_IN_MANY = 0.05, 0.2
_VALID, _USABLE = 0.03, 0.5  # errors of √var·S from that of pure noise
_POWER_STEPS, _SAFETY = 5, 1.5  # the steps find an eigenvalue within that factor, among thousands
_MOST_CALLS, _MOST_SETTLING = 200, 15  # of one descent, and of its Langevin steps at the top


class Level(NamedTuple):
    var: float
    points: np.ndarray  # (dim, n) of the target at that noise variance
    scores: np.ndarray  # √var·S at them


def paired_normals(dim: int, generator: np.random.Generator, fewest: int = USUAL_PAIRS) -> np.ndarray:
    """In opposite pairs. In many dimensions a few pilots hold as many numbers, and each is costly."""
    half = generator.standard_normal((dim, int(np.clip(2 * PILOTS // dim, fewest, PILOTS // 2))))
    return np.concatenate([half, -half], axis=1)


def extent_of_draws(draws: np.ndarray, noise: float = 0.0) -> Extent:
    """The extent of points (dim, n) that carry noise of a known variance, with a guess for the fine scales."""
    if len(draws) <= _MOST_DENSE:
        covariance = np.atleast_2d(np.cov(draws))
    else:
        offsets = (draws - draws.mean(axis=1, keepdims=True))[:, :1024]
        covariance = (offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, -_LEADING_AXES:]).T / offsets.shape[1] ** 0.5
    low, high = draws.min(axis=1), draws.max(axis=1)
    margin = _MARGIN * (high - low) + 3 * noise**0.5
    scale = float(draws.var(axis=1, ddof=1).mean())
    return Extent(draws.mean(axis=1), covariance, low - margin, high + margin, 1e-3 * scale, 0.1 * scale)


def noised_levels(score: HostScore, draws: np.ndarray, least: float) -> Iterator[Level]:
    """From draws (dim, n) of the target."""
    draws = draws[:, np.arange(PILOTS if len(draws) <= 8 else PILOTS // 4) % draws.shape[1]]
    normal, total = np.random.default_rng(0).standard_normal(draws.shape), float(draws.var(axis=1).sum())
    var = 4 * total
    while var > max(least, _LEAST_NOISE * total):
        var /= 2**0.5
        points = draws + var**0.5 * normal
        if not np.isfinite(scores := var**0.5 * score(points, var)).all():
            return
        yield Level(var, points, scores)
        if _is_resolved(var, scores, total):
            return


def _is_resolved(var: float, scores: np.ndarray, total: float) -> bool:
    return var < _RESOLVED_BELOW * total and np.quantile(scores**2, _HIGH_QUANTILE, axis=1).max() < _RESOLVED_SQUARE


def fine_scales(levels: Iterable[Level], least: float, exact: HostScore | None = None) -> tuple[float, float]:
    """The `finest` and `feature` variances of a target.

    var·S² is of order 1 while the noise hides structure, and falls off once all is resolved. Its mean
    tells the typical feature. A high quantile also sees edges and narrow modes that hold little mass. A step between
    two levels is never steep, but goes on sharpening as the noise falls. Only an exact score can be asked about that.
    """
    finest = feature = change = np.inf
    for var, points, scores in levels:
        if finest == np.inf:
            finest, feature, direction = 3 * var, 3 * var, np.random.default_rng(0).standard_normal(len(points))
        for _ in range(3):  # power iteration towards the stiffest direction
            direction = scores @ (direction @ scores) + 1e-30
            direction /= np.linalg.norm(direction)
        typical = np.mean((direction @ scores) ** 2)
        if typical > (_FEATURE_IN_FEW if len(points) <= 3 else _FEATURE_IN_MANY):
            feature = min(feature, var * max(1 / typical - 1, 1))
        is_steep = max(np.quantile(scores**2, _HIGH_QUANTILE, axis=1).max() / _HIGH_OVER_MEAN, typical) > _STEEP
        last, change = change, np.mean((var**0.5 * exact(points, var / 4) - scores) ** 2) if exact else 0
        if is_steep or change > _SHARPENING or change > max(_KEPT_AT_A_STEP * last, _SHARPENING / 6):
            finest = 3 * var
    return max(finest, least), max(feature, least)


def widest_valid_noise(score: HostScore, dim: int, ceiling: float, fewest: int = USUAL_PAIRS) -> float | None:
    """The largest variance up to `ceiling` at which the score points home as −x/var, if there is one."""
    normal, errors = paired_normals(dim, np.random.default_rng(0), fewest)[:, :64], []
    variances = min(ceiling, 1e14) * 10.0 ** -np.arange(0, 30, 0.5)
    for var in variances:
        with np.errstate(all="ignore"):
            gaps = var**0.5 * score(var**0.5 * normal, var) + normal
            errors.append(np.nan_to_num(np.mean(gaps**2), nan=9) ** 0.5)
        if errors[-1] < _VALID:
            return float(var)
    return float(variances[np.argmin(errors)]) if min(errors) < _USABLE else None


def descent(score: HostScore, dim: int, var: float, least: float, fewest: int = USUAL_PAIRS) -> list[Level]:
    """Ordinary reverse diffusion from this variance down, by a second-order rule in long steps."""
    generator, levels = np.random.default_rng(0), list[Level]()
    noise = paired_normals(dim, generator, fewest)
    x, last, is_settled = var**0.5 * noise, None, False
    for call in range(_MOST_CALLS):
        scores = var**0.5 * score(x, var)
        if not np.isfinite(scores).all():
            raise ValueError(
                f"The score is NaN or infinite at a noise variance of {var:.3g}, where the target has mass. "
                "Check the function there; a sum of densities should go through logsumexp."
            )
        clean, before, noise = x + var**0.5 * scores, noise, paired_normals(dim, generator, fewest)
        is_settled = is_settled or call > _MOST_SETTLING or (call == 0 and np.mean(clean**2) < 0.01 * var)
        if not is_settled:  # the noise is too narrow to forget the start, so Langevin steps do that first
            x = x + var**0.5 * (scores + (before + noise) / 2**0.5)
            continue
        levels.append(Level(var, x, scores))
        total = float(x.var(axis=1).sum())
        if var <= max(least, _LEAST_NOISE * total) or _is_resolved(var, scores, total):
            break
        is_far = clean.var(axis=1).sum() < 1e-4 * var  # above all structure
        kept = max(0.1 if is_far else 0.5, least / var)
        denoised = clean if last is None or is_far else clean + (clean - last[0]) * np.log(kept) / (2 * np.log(last[1]))
        x = denoised + kept * (x - denoised) + (var * kept * (1 - kept)) ** 0.5 * noise
        var, last = max(var * kept, least), (clean, kept)
    return levels


def probed(extent: Extent, score: HostScore, levels: list[Level]) -> Extent:
    """With scales no farther apart than the target's curvature allows.

    A few pilots in many dimensions overstate the widest variance and the stiffest score, by up to the dimensions for
    each of them. Power iteration at those same pilots has no such bias.
    """
    if len(extent.mean) <= levels[-1].points.shape[1] / 2:
        return extent
    wide = min(levels, key=lambda level: abs(np.log(level.var / (2 * extent.spread()))))
    narrowest = levels[-1].var * (1 / _greatest_response(score, levels[-1], 0) - 1)
    kept = _greatest_response(score, wide, 1)
    widest = _SAFETY * wide.var * kept / (1 - kept) if kept < 1 else np.inf
    values, vectors = np.linalg.eigh(extent.gram())
    shrinking = vectors * np.minimum(1, widest / np.maximum(values, 1e-300)) ** (1 if extent.is_dense() else 0.5)
    finest, feature = max(extent.finest, narrowest / _SAFETY**2), max(extent.feature, narrowest / _SAFETY)
    covariance = shrinking @ (vectors.T @ extent.covariance)
    if extent.is_dense():  # each axis keeps its variance, or its box would seem to hold a distant mode
        covariance += np.diag(np.diagonal(extent.covariance - covariance))
    return replace(extent, covariance=covariance, finest=finest, feature=feature)


def _greatest_response(score: HostScore, level: Level, own: float) -> float:
    """The top eigenvalue of own + var·∇S at any pilot, in size. In a Gaussian that is var/(λ + var), or 1 less it."""
    (var, points, scores), moves = level, np.random.default_rng(0).standard_normal(level.points.shape)
    for _ in range(_POWER_STEPS):
        moves /= np.linalg.norm(moves, axis=0) + 1e-300
        moves = own * moves + var**0.5 * score(points + var**0.5 * moves, var) - scores
    return max(float(np.nan_to_num(np.linalg.norm(moves, axis=0).max(), nan=1)), 1e-12)
