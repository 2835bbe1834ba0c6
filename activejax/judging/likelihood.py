"""`log_likelihood`: the density that a target's probability flow gives to points."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base import checks
from activejax.base.compiling import jit_for
from activejax.base.pytree import as_arrays, float_type, replace
from activejax.base.shapes import Columns, PerParticle, Points
from activejax.base.threads import on_all_cores
from activejax.densities.coordinates import inward, outward
from activejax.densities.extent import Extent
from activejax.densities.inpainted import PartlyKnown
from activejax.densities.kinds import Kinds
from activejax.densities.target import Target, check_target, concrete_extent
from activejax.particles.noise import Noise, seed_of

_MOST_EXACT = 16  # dimensions in which the divergence is summed in full
_STAGES = np.array([[0, 0.5, 0.5, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]])  # Runge and Kutta's places and weights


def log_likelihood(key: Array, target: Target, x: Points) -> Array:
    """The normalised log-density of points, in nats and in the data's units. Shape (n,).

    Each point is carried by the probability flow to where the noised target is Gaussian. Above 16 dimensions the
    flow's divergence is Hutchinson's estimate, which is unbiased, with noise that depends on `key`.
    For whole numbers and categories it is a lower bound on the log of a probability, on average over keys.

    Args:
        key: a JAX random key.
        target: any target but an inpainted one.
        x: points (n, dim), or images.
    """
    seed, dim = seed_of(checks.random_key(key)), check_target(target).dim
    if isinstance(target, PartlyKnown):
        raise ValueError("An inpainted target has no density on its known axes. Pass the whole target.")
    points = np.asarray(checks.numbers_in(x), float_type())
    points = points.reshape(len(points), -1) if points.ndim > 2 or (points.ndim, dim) == (1, 1) else points
    is_given = np.isfinite(points) | (np.isnan(points) & (getattr(target.own_map, "has_blanks", None) is not None))
    if points.ndim != 2 or points.shape[1] != dim or not len(points) or not is_given.all():
        raise ValueError(f"x must be finite, with shape (n, {dim}), one row a point. Its shape is {points.shape}.")
    gains = np.zeros(len(points))
    if isinstance(target.own_map, Kinds):
        kinds = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), target.own_map)
        places, gains = kinds.dequantised(points.T.astype(np.float64), checks.host_generator(key))
        points, target = places.T.astype(points.dtype), replace(target, own_map=None)
    extent = concrete_extent(target)
    spread = max(np.linalg.eigvalsh(extent.gram())[-1], np.max(extent.high - extent.low) ** 2 / 200)
    widest = (400 if target.levels_are_exact else 16) * float(spread)  # a network knows no more than that
    finest = float(extent.finest) * (1 if target.has_edges else 0.5)
    steps = math.ceil((4 if dim <= _MOST_EXACT else 1.5) * math.log1p(widest / finest))
    h = math.log1p(widest / finest) / steps
    working = as_arrays((as_arrays(target).softened(as_arrays(extent.finest)), finest, h))
    width = target.floats_per_particle() * (dim if dim <= _MOST_EXACT else 1)
    chunk = 2 ** int(np.clip(min(math.log2(2**19 / width), math.ceil(math.log2(len(points)))), 3, 12))
    parts = np.pad(points, ((0, -len(points) % chunk), (0, 0)), "edge").reshape(-1, chunk, dim)
    carried = jit_for(2 * steps * len(points) * width, _carried)

    def carry(index: int) -> tuple[Columns, PerParticle]:
        ids = index * chunk + np.arange(chunk, dtype=np.uint32)
        return carried(*working, np.int32(steps), parts[index].T, Noise(seed, ids))

    ends, changes = zip(carry(0), *on_all_cores(carry, range(1, len(parts))), strict=True)
    values = _wide_log_density(np.concatenate(ends, axis=1, dtype=float), extent, widest) + np.concatenate(changes)
    return jnp.asarray(values[: len(points)] + gains, float_type())


def _carried(target: Target, finest: Array, h: Array, steps: Array, x: Columns, noise: Noise) -> tuple[Array, Array]:
    """Steps are even in log(var + finest). Gives the ends, and what the log-density gains from there back."""
    coordinates, dim = target.coordinate_map(), len(x)
    y = inward(coordinates, x)
    is_inside = jnp.isfinite(y).all(axis=0)
    y = jnp.where(is_inside[None], y, target.compute_extent().mean[:, None])

    def rates(state: Array, u: Array, probes: Array) -> Array:
        var = finest * jnp.expm1(u)
        score, derivative_along = jax.linearize(lambda y: target.column_score(y, var), state[:-1])
        divergence = jnp.sum(probes * jax.vmap(derivative_along)(probes), axis=(0, 1))
        return -(var + finest) / 2 * jnp.concatenate([score, divergence[None]])

    def step(index: Array, state: Array) -> Array:
        probes = jnp.broadcast_to(jnp.eye(dim, dtype=x.dtype)[..., None], (dim, *x.shape))
        if dim > _MOST_EXACT:  # new signs at each step, so that their noise averages out
            probes = jnp.sign(noise.at_step(index).uniform(dim) - 0.5)[None]

        def stage(last: Array, given: Array) -> tuple[Array, Array]:
            new = rates(state + h * given[0] * last, h * (index.astype(x.dtype) + given[0]), probes)
            return new, given[1] * new

        return state + h * lax.scan(stage, jnp.zeros_like(state), jnp.asarray(_STAGES.T, x.dtype))[1].sum(axis=0)

    first = -outward(coordinates, y)[1]
    state = lax.fori_loop(0, steps, step, jnp.concatenate([y, first[None]]))
    return state[:-1], jnp.where(is_inside, state[-1], -jnp.inf)


def _wide_log_density(y: np.ndarray, extent: Extent, noise_variance: float) -> np.ndarray:
    is_open = ~extent.is_periodic()
    offsets, covariance = (y - extent.mean[:, None])[is_open], np.asarray(extent.covariance, np.float64)
    if extent.is_dense():
        variances, axes = np.linalg.eigh(covariance[np.ix_(is_open, is_open)])
    else:
        axes, widths, _ = np.linalg.svd(covariance.T, full_matrices=False)
        variances = widths**2
    squares = (
        np.sum(offsets**2, axis=0) / noise_variance
        - (variances / (noise_variance * (noise_variance + variances))) @ (axes.T @ offsets) ** 2
    )
    log_volume = len(offsets) * np.log(2 * np.pi * noise_variance) + np.log1p(variances / noise_variance).sum()
    return -(squares + log_volume) / 2 - np.log((extent.high - extent.low)[~is_open]).sum()
