"""`inpaint`: a target given some of its values. In closed form, by a table, or by sequential Monte Carlo."""

import functools

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from activejax.base import checks
from activejax.base.grid import in_batches
from activejax.base.pytree import as_arrays, replace
from activejax.densities.coordinates import inward
from activejax.densities.extent import Extent
from activejax.densities.inpainted import Conditioned, Inpainted
from activejax.densities.kinds import Kinds
from activejax.densities.mixture import GaussianMixture
from activejax.densities.scales import HostScore
from activejax.densities.target import Target, check_target, concrete_extent, host_score
from activejax.sources.fitting.from_draws import TOLD, surrogate_of
from activejax.sources.log_density import from_log_density

_MOST_FILTERED = 64  # dimensions
_PATHS, _FOLLOWERS = 16, 512  # of the known values' noise, and the particles that follow each
_STEPS_PER_EFOLD, _CORRECTIONS = 16, 64  # down the noise, and Langevin steps that mend their error
_MOST_SOLVES = 3  # steps of conjugate gradients, each of which costs a JVP
_log_density = jax.jit(lambda target, x, var: target.column_log_density(x, var))


def inpaint(target: Target, known: ArrayLike) -> Target:
    """The target given some of its pixels or columns.

    This is exact for a Gaussian mixture, and converges to the true conditional for anything else in up to 64
    dimensions. For images it is a Gaussian approximation at each step.

    Args:
        target: any target whose axes are the user's own, such as a model from `train`.
        known: one point or image, with NaN where values are wanted. Samples keep the others exactly.

    Examples:
        >>> gaussian = aj.targets.GaussianMixture([[0, 0]], [[[1, 0.5], [0.5, 1]]])
        >>> aj.inpaint(gaussian, [2, np.nan]).extent()[0].tolist()
        [2.0, 1.0]
    """
    try:
        values = np.array(known, np.float64).ravel()
    except (TypeError, ValueError):
        values = np.empty(0)
    if len(values) != check_target(target).dim or np.isinf(values).any():
        raise ValueError(f"known must be one point or image of {target.dim} finite numbers, with NaN for unknown ones.")
    is_known, coordinates = ~np.isnan(values), target.coordinate_map()
    if is_known.all():
        raise ValueError("known has no NaN, so there is nothing to fill in. Put NaN where values are wanted.")
    if not is_known.any():
        return target
    if not (coordinates is None or coordinates.is_axiswise):
        raise ValueError('This target has coordinates of its own. To inpaint, make it with coordinates="physical".')
    extent, mixture = concrete_extent(target), getattr(target, "_fit", target)
    pinned = np.where(is_known, inward(coordinates, np.nan_to_num(values)[:, None])[:, 0], 0)
    if (far := is_known & ~(np.abs(pinned - (extent.low + extent.high) / 2) < np.max(extent.high - extent.low))).any():
        raise ValueError(f"The known value on axis {far.argmax()} is far outside the target. Check its units.")
    fields = target.dim, target.columns, target.image_shape, target.tree_layout
    if isinstance(mixture, GaussianMixture):
        part: Target = _of_mixture(mixture, is_known, pinned)
    elif target.has_log_density and target.levels_are_exact and (~is_known).sum() <= 2:
        part = _tabulated(target, extent, is_known, pinned)
    elif target.dim <= _MOST_FILTERED and target.image_shape is None:
        working = as_arrays(target).softened(extent.finest)
        ends = pinned[:, None].repeat(_PATHS, axis=1)
        if isinstance(
            target.own_map, Kinds
        ):  # a discrete value stands for a stretch, and each path ends somewhere in it
            repeated = np.nan_to_num(values)[:, None].repeat(_PATHS, axis=1)
            ends = target.own_map.dequantised(repeated, np.random.default_rng(0))[0]
            ends /= target.axis_scales()[:, None]  # type: ignore[attr-defined]
        draws = _filtered(functools.partial(host_score, working), extent, is_known, ends)
        part, error = surrogate_of(draws.T, jax.random.key(0), False)
        if error > TOLD:
            checks.warn(f"The inpainted target's surrogate misplaces about {error:.0%} of the mass of its draws.")
    else:
        if target.image_shape is None:
            checks.warn(f"Above {_MOST_FILTERED} dimensions inpainting is approximate, and may misweigh modes.")
        solves = min(int(is_known.sum()), _MOST_SOLVES)
        return Inpainted(values, _start(extent, is_known, pinned), *fields, target, solves, target.point_shape)
    unknown = tuple(np.flatnonzero(~is_known).tolist())
    whole = _embedded(concrete_extent(part), ~is_known, pinned)
    described = part.has_edges, target.category_labels, target.point_shape
    return Conditioned(values, whole, *fields, part, coordinates, unknown, *described)


def _of_mixture(mixture: GaussianMixture, is_known: np.ndarray, pinned: np.ndarray) -> GaussianMixture:
    means, covariances = np.asarray(mixture.means, np.float64), np.asarray(mixture.covariances, np.float64)
    gaps, rows = (pinned - means)[:, is_known, None], covariances[:, is_known]
    block, cross = rows[..., is_known], rows[..., ~is_known]
    pulls = np.linalg.solve(block, gaps)
    with np.errstate(divide="ignore"):
        log_shares = np.log(mixture.weights) - ((gaps * pulls).sum((1, 2)) + np.linalg.slogdet(block)[1]) / 2
    shares = special.softmax(log_shares)
    rest, kept = covariances[:, ~is_known][..., ~is_known] - cross.mT @ np.linalg.solve(block, cross), shares > 1e-12
    return GaussianMixture((means[:, ~is_known] + (cross.mT @ pulls)[..., 0])[kept], rest[kept], shares[kept])


def _tabulated(target: Target, extent: Extent, is_known: np.ndarray, pinned: np.ndarray) -> Target:
    working, var = as_arrays(target), 0.1 * float(extent.finest)

    def sliced(points: np.ndarray) -> np.ndarray:
        x = np.tile(pinned, (len(points) + 1, 1))  # never empty
        x[1:, ~is_known] = points
        return in_batches(lambda part: _log_density(working, *as_arrays((part.T, var))), x, 1024)[1:]

    box, wraps = np.stack([extent.low, extent.high], axis=1)[~is_known], extent.is_periodic()[~is_known]
    return from_log_density(sliced, support=box, periodic=wraps, coordinates="physical", batched=True)


def _filtered(score: HostScore, extent: Extent, is_known: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Draws (unknown, n), by the particle filter of Trippe et al. (2023), and then a corrector.

    The known axes follow a path of noise back to their values. Particles are weighed by how well they foresee it.
    """
    generator, shape = np.random.default_rng(0), (_PATHS, _FOLLOWERS)
    least, most = 0.1 * float(extent.finest), 16 * float(extent.spread())
    variances = np.geomspace(most, least, int(_STEPS_PER_EFOLD * np.log(most / least)))
    drops = -np.diff(variances, append=0)[:, None, None]
    kicks = drops**0.5 * generator.standard_normal((len(drops), is_known.sum(), _PATHS))
    paths = (ends[is_known] + np.cumsum(kicks[::-1], axis=0)[::-1])[..., None]
    widths = (most + np.diag(extent.covariance)) ** 0.5
    x = extent.mean[:, None, None] + widths[:, None, None] * generator.standard_normal((len(ends), *shape))
    log_weights, least_share = np.zeros(shape), 1.0
    for var, drop, here, there in zip(variances, drops, paths, paths[1:], strict=False):
        x[is_known] = here
        moves = drop * score(x.reshape(len(x), -1), var).reshape(x.shape)
        log_weights -= np.sum((there - here - moves[is_known]) ** 2, axis=0) / (2 * drop * (1 - drop / var / 2))
        x += moves
        for path, weights in enumerate(map(special.softmax, log_weights)):
            if (share := 1 / np.sum(weights**2) / _FOLLOWERS) < 0.7 or var == variances[-2]:
                places = (np.arange(_FOLLOWERS) + generator.uniform()) / _FOLLOWERS
                x[:, path], log_weights[path] = x[:, path, np.searchsorted(np.cumsum(weights)[:-1], places)], 0
                least_share = min(least_share, share)
        x += (drop * (1 - drop / var / 2)) ** 0.5 * generator.standard_normal(x.shape)
    x = np.where(is_known[:, None], ends.repeat(_FOLLOWERS, axis=1), x.reshape(len(x), -1))
    # Langevin steps, whitened by the scores' own covariance, so that axes of any scale move alike.
    noise = generator.standard_normal(x[~is_known].shape)
    for _ in range(_CORRECTIONS):
        scores, before, noise = score(x, least)[~is_known], noise, generator.standard_normal(noise.shape)
        sizes, axes = np.linalg.eigh(scores @ scores.T / scores.shape[1])
        root = axes * (0.2 / np.maximum(sizes, 1 / most)) ** 0.5
        x[~is_known] += root @ (root.T @ scores) + (root @ axes.T) @ (before + noise) / 2**0.5
    if not np.isfinite(x).all():
        raise ValueError("The score is NaN or infinite at these known values. Check them, and the model.")
    if least_share < 0.02:
        checks.warn("The known values are very unlikely under this target, so the samples are a guess. Check them.")
    return x[~is_known]


def _embedded(part: Extent, unknown: np.ndarray, pinned: np.ndarray) -> Extent:
    reach, covariance = 5 * float(part.feature) ** 0.5, float(part.feature) * np.eye(len(pinned))
    mean, low, high, periodic_axes = pinned.copy(), pinned - reach, pinned + reach, np.zeros((2, len(pinned)))
    mean[unknown], low[unknown], high[unknown] = part.mean, part.low, part.high
    covariance[np.ix_(unknown, unknown)] = part.covariance
    periodic_axes[:, unknown] = 0 if part.periodic_axes is None else part.periodic_axes
    return Extent(
        mean, covariance, low, high, part.finest, part.feature, periodic_axes if periodic_axes.any() else None
    )


def _start(extent: Extent, is_known: np.ndarray, pinned: np.ndarray) -> Extent:
    """Conditioned as for a Gaussian, which is all that the start needs."""
    covariance, gap = np.asarray(extent.covariance, np.float64), (pinned - extent.mean)[is_known]
    cross = covariance[:, is_known] if extent.is_dense() else covariance.T @ covariance[:, is_known]
    block = cross[is_known] + (0.01 * np.diag(cross[is_known]).mean() + 1e-30) * np.eye(len(gap))
    mean = np.where(is_known, pinned, extent.mean + cross @ np.linalg.solve(block, gap))
    if extent.is_dense():
        covariance = covariance - cross @ np.linalg.solve(block, cross.T)
    return replace(extent, mean=mean, covariance=covariance)
