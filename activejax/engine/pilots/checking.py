"""Measure a fitted law on fresh pilots, against samples of the driven law, which is accurate at any τ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.linalg import product
from activejax.base.pytree import as_arrays, assemble
from activejax.base.shapes import Number, Rows, Values
from activejax.densities.extent import wrapped
from activejax.densities.target import Target
from activejax.engine.dynamics import Dynamics
from activejax.engine.planning import assembled, resolved_plan
from activejax.engine.running import outcome_of
from activejax.engine.scan import Job
from activejax.laws.driven import Driven
from activejax.methods.base import Setup
from activejax.particles import AOUP, Particle
from activejax.planners.base import Request
from activejax.planners.noise_path import NoisePathPlanner

_REFERENCE_STEPS = 63  # where they cannot be chosen from the target
_MOST_CELLS, _PER_CELL = 256, 256  # cells, and the fewest pilots in one on average
_STANDARD_ERRORS = 2  # that are allowed for, so that chance seldom raises the drive
_BATCH = 4096


class Misfit(NamedTuple):
    """In χ², the mean square of the relative error of the density. The total variation is about 0.4 √χ²."""

    size: Number
    allowance: Number  # for the check's own noise


def reference_points(target: Target, particle: Particle, request: Request, seed: Values, n: int) -> Rows:
    plain = particle.plain_equivalent()
    particle = assemble(AOUP, tau=plain.tau, D=plain.D, D_thermal=plain.D_thermal, inertia=0.0)
    setup = Setup(Driven.for_run(target, particle, None, None), NoisePathPlanner(), particle)
    law, plan = resolved_plan(setup, Request(steps=request.steps and _REFERENCE_STEPS))
    return final_points(assembled(law, particle, particle, plan), seed, n)


def final_points(dynamics: Dynamics, seed: Values, n: int) -> Rows:
    """In the space where particles move, with NaN for the lost."""
    space, seed = dynamics.law.space(), as_arrays(seed)
    outcome = outcome_of(
        Job(dynamics, seed, seed, None, np.uint32(0), is_mapped=space.coordinates is None), n, None, False
    )
    return _marked(outcome.positions, outcome.lost, space.periodic_axes)


@jax.jit
def _marked(positions: Rows, lost: Array, periodic_axes: Values) -> Rows:
    return jnp.where(lost[:, None], np.nan, wrapped(positions.T, periodic_axes).T)


@jax.jit
def misfit(points: Rows, reference: Rows) -> Misfit:
    """Cells see the weights of modes, and in few dimensions their shapes. In many, the widths are compared too."""
    count = int(np.clip(len(points) // _PER_CELL, 2, _MOST_CELLS))
    centres = jnp.nan_to_num(reference[:count])
    ours, theirs = (_cells(cloud, centres) for cloud in (points, reference))
    found = _by_counts(ours, theirs, count + 1)
    if points.shape[1] <= 3:
        return found
    widths = _by_widths(points, reference)
    return jax.tree.map(
        lambda a, b: jnp.where(found.size - found.allowance > widths.size - widths.allowance, a, b), found, widths
    )


def _cells(points: Rows, centres: Rows) -> Array:
    """The number of each point's nearest centre. Lost points have a cell of their own."""
    middle = centres.mean(axis=0, keepdims=True)
    centres = centres - middle

    def nearest(point: Array) -> Array:
        cell = jnp.argmin(jnp.sum(centres**2, axis=1) / 2 - product(centres, point))
        return jnp.where(jnp.isfinite(point).all(), cell, len(centres))

    return lax.map(nearest, points - middle, batch_size=_BATCH)


def _by_counts(ours: Array, theirs: Array, cells: int) -> Misfit:
    first, second = (jnp.bincount(numbers, length=cells).astype(float) for numbers in (ours, theirs))
    excess = jnp.sum(((first - second) ** 2 - (first + second)) / jnp.maximum(first + second, 1))
    return Misfit(2 * excess / len(ours), jnp.asarray(_STANDARD_ERRORS * 2 * (2 * cells) ** 0.5 / len(ours), float))


def _by_widths(points: Rows, reference: Rows) -> Misfit:
    """Of the worst axis. A Gaussian whose mean is off by m of its width, and its width by a share δ, has m² + 2δ²."""
    n, dim = points.shape
    (mean, width), (true_mean, true_width) = (
        (jnp.nanmean(x, axis=0), jnp.nanstd(x, axis=0)) for x in (points, reference)
    )
    kurtosis = jnp.nanmean(((reference - true_mean[None]) / true_width[None]) ** 4, axis=0)
    errors = ((mean - true_mean) / true_width) ** 2 + 2 * jnp.log(width / true_width) ** 2 / jnp.maximum(
        (kurtosis - 1) / 2, 1
    )
    # By chance, each is 2/n times a χ² of two degrees of freedom.
    return Misfit(errors.max() - 4 / n * np.log(dim).item(), jnp.asarray(_STANDARD_ERRORS * 8 / n, float))
