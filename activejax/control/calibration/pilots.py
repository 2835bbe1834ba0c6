"""Steer a pilot cloud along the path of blurred targets, fitting φ in each frame.

For every spline ψ of a frame's grid, the pilots' sum of ψ must change over the frame as the target's
expectation does, plus a share of any gap left from before. A trial step with the last frame's φ leaves a
residual, and a density-weighted Poisson equation turns it into the change of φ.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg

from activejax.base import splines
from activejax.base.grid import along_axes
from activejax.base.progress import Advance
from activejax.base.pytree import Tree, replace
from activejax.base.shapes import Values
from activejax.base.threads import on_all_cores
from activejax.control.calibration.frame import DEGREE, Frame, moved_to
from activejax.densities.target import Target
from activejax.particles import Particle
from activejax.particles.damping import Kernel, increment_weights
from activejax.particles.noise import Noise
from activejax.planners.base import Plan

_FEEDBACK = 0.15  # share of the gap to the path that a frame closes
_RIDGE = 3.0  # in pilots per cell: where there are fewer, φ relaxes and the closed form takes over
_CHUNK = 4096


class _Showing(NamedTuple):
    frame: Frame
    duration: Array


class Cloud(NamedTuple):
    """Arrays of shape (chunks, dim, particles), or one chunk of those."""

    x: Array
    midpoint: Array  # where the last step's force was taken
    force: Array
    inner: Array


def fit_frames(
    target: Target, particle: Particle, plan: Plan, frames: Frame, pilots: int, seed: Array, advance: Advance
) -> np.ndarray:
    """The coefficients of φ for each of `frames`, whose own give only the grid's shape."""
    groups = 2 if jax.default_backend() == "cpu" else 1
    chunk = _CHUNK if groups == 2 else pilots
    ids = np.arange(math.ceil(pilots / (groups * chunk)) * groups * chunk, dtype=np.uint32).reshape(groups, -1, chunk)
    clouds = tuple(_start(particle, plan, seed, group) for group in ids)
    time_left, fitted = np.asarray(plan.time_left), []

    def blank(index: int) -> Frame:
        return Frame(frames.coefficients, *jax.tree.map(lambda field: jnp.asarray(field[index]), frames[1:]))

    frame = change = blank(0)
    for index, (s0, s1) in enumerate(itertools.pairwise(time_left)):
        frame = moved_to(frame, blank(index))
        showings = _Showing(change, time_left[max(index - 1, 0)] - s0), _Showing(frame, s0 - s1)
        noises = [Noise(np.asarray(seed) + np.array([0, 2 * index + 2], np.uint32), group) for group in ids]
        trials = on_all_cores(functools.partial(_trial, target, particle, *showings), clouds, noises)
        clouds, before, after = zip(*trials, strict=True)
        frame, change = _corrected(target, particle, frame, time_left[index : index + 2], (before, after))
        fitted.append(np.asarray(frame.coefficients))
        if not np.isfinite(fitted[-1]).all():
            raise ValueError(f"The pilots diverged in frame {index + 1}. Check that the score is finite, or lower τ.")
        advance(1)
    return np.stack(fitted)


@jax.jit
def _start(particle: Particle, plan: Plan, seed: Array, ids: Array) -> Cloud:
    def one_chunk(ids: Array) -> Cloud:
        noise = Noise(seed, ids)
        x = plan.start.place(noise.stream(0))
        return Cloud(x, x, jnp.zeros_like(x), particle.stationary_state(noise.stream(1), len(x)))

    return jax.vmap(one_chunk)(ids)


@jax.jit
def _trial(
    target: Target, particle: Particle, mended: _Showing, tried: _Showing, cloud: Cloud, noise: Noise
) -> tuple[Cloud, Array, Array]:
    """Finish the last step with the change in φ, then try the next. Gives the sums of ψ before and after."""
    (change, last_h), (frame, h) = mended, tried

    weights = jax.tree.map(lambda w: w[0], increment_weights(particle, Kernel.flat(h[None] / 2, 0 * h[None])))

    def one_chunk(sums: Array, chunk: tuple[Cloud, Values]) -> tuple[Array, Cloud]:
        cloud, own = chunk[0], Noise(noise.seed, chunk[1])
        x = cloud.x + last_h * particle.D * change.spline_force(cloud.midpoint)

        def half_step(inner: Array, half: Array) -> tuple[Array, Array]:
            return particle.damped_step(inner, weights, own.at_step(half))

        # The midpoint rule, with the noise drawn in halves so that the midpoint has the right spread.
        inner, kicks = jax.lax.scan(half_step, cloud.inner, jnp.arange(2))
        midpoint = x + (h / 2 * particle.D * cloud.force + kicks[0])
        force = frame.force(target, midpoint)
        moved = x + (h * particle.D * force + kicks[0] + kicks[1])
        return _deposit(sums, frame, x, moved), Cloud(moved, midpoint, force, inner)

    shape = frame.coefficients.shape
    empty = jnp.zeros((2 * math.prod(shape), (DEGREE + 1) ** len(shape)), cloud.x.dtype)
    sums, cloud = jax.lax.scan(one_chunk, empty, (cloud, noise.ids))
    by_offset = sums.reshape(2, *shape, -1)
    axes, offsets = tuple(range(1, len(shape) + 1)), np.ndindex((DEGREE + 1,) * len(shape))
    total = jnp.asarray(sum(jnp.roll(by_offset[..., column], offset, axes) for column, offset in enumerate(offsets)))
    return cloud, total[0], total[1]


def _deposit(sums: Array, frame: Frame, before: Array, after: Array) -> Array:
    """Add each pilot's spline values to the row of its first node: one scatter, where each node would be many."""
    first, t, _ = frame.locate(jnp.concatenate([before, after], axis=1))
    per_axis = [splines.basis(row, DEGREE) for row in t]
    weights = jnp.stack([math.prod(factors) for factors in itertools.product(*per_axis)], axis=1)
    halves = np.repeat(np.array([0, len(sums) // 2], np.int32), before.shape[1])  # before, then after
    rows = splines.flat_index(first, frame.shape()) + halves
    return sums.at[rows].add(weights, mode="promise_in_bounds", wrap_negative_indices=False)


@jax.jit
def _corrected(target: Target, particle: Particle, frame: Frame, span: Array, sums: Tree) -> tuple[Frame, Frame]:
    folds = [] if frame.cycles is None else frame.folds()
    fold, unfold = functools.partial(along_axes, folds), functools.partial(along_axes, [one.T for one in folds])
    before, after = (fold(jnp.stack(groups).sum(axis=0)) for groups in sums)
    is_own = fold(jnp.ones_like(before)) > 0  # on a periodic axis, the other nodes are copies

    def laplacian(density: Array, values: Array) -> Array:
        stiffness = (frame.spacing.max() / frame.spacing) ** 2
        return fold(_weighted_laplacian(unfold(density), unfold(values), is_own, stiffness))

    indices = jnp.indices(before.shape, before.dtype).reshape(before.ndim, -1)
    nodes = frame.origin[:, None] + frame.spacing[:, None] * indices

    def expected(s: Array) -> Array:
        # A quadratic B-spline is all but a Gaussian of variance cell²/4, so this needs no quadrature.
        log_density = target.column_log_density(nodes, particle.variance(s) + frame.spacing.max() ** 2 / 4)
        return before.sum() * jax.nn.softmax(log_density, where=is_own.ravel()).reshape(before.shape)

    wanted_before, wanted_after = jax.lax.map(expected, span)
    residual = (wanted_after - after) - (1 - _FEEDBACK) * (wanted_before - before)
    residual = residual * (frame.spacing.max() ** 2 / (particle.D * (span[0] - span[1])))
    residual -= laplacian(jnp.full_like(before, _RIDGE), frame.coefficients)
    density = jnp.maximum(before + after, wanted_before + wanted_after) / 2 + _RIDGE
    operator = functools.partial(laplacian, density)
    balanced = jnp.where(is_own, residual - residual.mean(where=is_own), 0)
    change = unfold(cg(operator, balanced, tol=1e-3, maxiter=2 * max(before.shape), M=lambda r: r / density)[0])
    coefficients = frame.coefficients + change
    return replace(frame, coefficients=coefficients - coefficients.mean()), replace(frame, coefficients=change)


def _weighted_laplacian(density: Array, values: Array, is_own: Array, stiffness: Array) -> Array:
    """−∇·(density ∇values) in grid units, with no flux through the borders: the lumped Gram matrix."""
    total = jnp.zeros_like(values)
    for axis, size in enumerate(values.shape):
        below, above = (jax.lax.slice_in_dim(density, start, start + size - 1, axis=axis) for start in (0, 1))
        flux = stiffness[axis] * (below + above) / 2 * jnp.diff(values, axis=axis)
        flux = jnp.where(jax.lax.slice_in_dim(is_own, 0, size - 1, axis=axis), flux, 0)
        total -= jnp.diff(jnp.pad(flux, [(int(other == axis),) * 2 for other in range(values.ndim)]), axis=axis)
    return total
