"""The local potential of the projected law, from a second and larger cloud of pilots.

Smoothed by a Gaussian of variance w, a cloud on the path has the density exp ℓ(x, v + w), and moves at r·S(x, v + w).
What the smoothed pilots' velocity lacks of that is projected onto gradients, by a density-weighted Poisson equation.
"""

import functools
import itertools
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg

from activejax.base import splines
from activejax.base.fusion import in_memory
from activejax.base.grid import along_axes
from activejax.base.pytree import replace
from activejax.base.shapes import Columns, Number, Values
from activejax.densities.extent import Extent
from activejax.engine.dynamics import Dynamics
from activejax.engine.pilots.effort import Effort
from activejax.engine.pilots.needs import Moment
from activejax.engine.pilots.steering import steered
from activejax.laws.chamber import PERIODIC, Chamber
from activejax.laws.local_potential import LocalPotential
from activejax.laws.projected import Projected

_REACH = 4.0  # standard deviations of the noise, by which the grid reaches past the target's box
_LEAST_SMOOTHING = 0.8  # cells, below which the grid would show through
# The pull back to the path, as a diffusion. In one step it may not reach farther than the kernel, or it would be
# unstable; nor than the noise, or it would push particles through an edge.
_FEEDBACK_IN_KERNELS, _FEEDBACK_IN_NOISE = 0.8, 0.4
_RIDGE = 60.0  # pilots under the kernel, with which half of the measured velocity is believed
_STILL = 0.1  # of the kernel's width. Under less noise than this, only the edges still sharpen


def blank(law: Projected, extent: Extent, variance: Number, cells: int) -> LocalPotential:
    """No potential, on a grid that covers the cloud at this noise variance."""
    is_open = 1 - jnp.asarray(extent.is_periodic(), variance.dtype)
    low, high = extent.low, extent.high
    if extent.periodic_axes is not None:
        start, period = extent.periodic_axes
        low, high = jnp.where(is_open > 0, low, start), jnp.where(is_open > 0, high, start + period)
    margin = is_open * _REACH * jnp.sqrt(variance + ((high - low) / cells) ** 2)
    values = Chamber(low, high, (cells,) * law.dim, (PERIODIC,) * law.dim).padded(
        jnp.zeros((cells,) * law.dim, variance.dtype)
    )
    return LocalPotential(values, low - margin, high + margin, is_open)


@jax.jit(static_argnums=2)
def fitted_local(given: tuple[Dynamics, Extent], seed: Array, effort: Effort) -> LocalPotential:
    """At each of the plan's times, for a law that has its weights, and its target's extent."""
    (dynamics, extent), cells = given, effort.cells
    law, particle = cast(Projected, dynamics.law), dynamics.particle
    plain = particle.plain_equivalent()

    def steer(moment: Moment, last: LocalPotential) -> tuple[Columns, LocalPotential]:
        s, rate = moment.step.interval.s1, moment.drift.rate
        variance = law.noise_variance(particle, s)
        local = blank(law, extent, variance, cells)
        chamber, gradient = local.chamber(), moment.drift.gradient(moment.x, 0 * moment.x)
        width = jnp.maximum(
            effort.smoothing * jnp.sqrt(variance + extent.feature), _LEAST_SMOOTHING * chamber.spacing().max()
        )
        kept = replace(local, values=effort.kept * last.values)
        need = moment.need(lambda: rate * (gradient + kept.gradient(moment.x)))
        pull, velocity = need.along / rate, need.velocity / rate + gradient
        if need.excess is None and dynamics.interaction is None:  # then the weights are right where V is noise
            pull, velocity = pull - (1 - need.velocity_weight), velocity - (1 - need.velocity_weight) * gradient
        carried = velocity if need.excess is None else jnp.concatenate([velocity, need.excess / rate])
        counts, flows = _deposited(local, moment.x, carried)
        flows = flows.at[: law.dim].add(counts[None] * kept.gradient(_places(chamber)).reshape(-1, *counts.shape))

        reach = jnp.minimum(_FEEDBACK_IN_KERNELS * width**2, _FEEDBACK_IN_NOISE * (variance + law.finest))
        feedback = reach / (moment.feedback_time() * rate)
        if dynamics.interaction is None and particle.has_plain_form():  # while Dτ is small, the G suffice
            feedback /= 1 + (variance + extent.feature) / (plain.D * plain.tau)
        pull += feedback
        diffusing = feedback * counts if need.excess is None else feedback * counts - flows[-1]
        sources, densities = [], []
        for axis in range(law.dim):
            faces = _Faces.of(chamber, axis, width)
            density, score = faces.smoothed(counts), law.target.column_score(faces.places, variance + width**2)[axis]
            score = jnp.where(jnp.isfinite(score), score, 0).reshape(density.shape)
            sources.append(pull * density * score - faces.gradient(diffusing) - faces.smoothed(flows[axis]))
            densities.append(density + _RIDGE / effort.clouds * jnp.prod(chamber.spacing() / (2 * np.pi**0.5 * width)))
        local = replace(local, values=chamber.padded(_projected(sources, densities, chamber.spacing())) + kept.values)
        return gradient + in_memory(local.gradient(moment.x)), local

    variances = law.noise_variance(particle, dynamics.plan.time_left) + law.finest
    is_moving = variances > (_STILL * effort.smoothing) ** 2 * extent.feature
    local = steered(dynamics, seed, effort.local_pilots, steer, blank(law, extent, law.T, cells), is_moving)
    return replace(local, values=jnp.where(is_moving.reshape((-1,) + (1,) * law.dim), local.values, 0))


def _deposited(local: LocalPotential, x: Columns, values: Array) -> tuple[Array, Array]:
    """The pilots' count, and the sums of these rows, on each cell, shared linearly between neighbours."""
    chamber, dim, width = local.chamber(), len(x), 1 + len(values)
    is_sound = jnp.isfinite(jnp.concatenate([x, values])).all(axis=0, keepdims=True)
    low, spacing = local.low[:, None], chamber.spacing()[:, None]
    place = (jnp.where(is_sound, local.clamped(x), low) - low) / spacing - 0.5
    first = jnp.floor(jax.lax.stop_gradient(place))
    counts = np.array(chamber.shape, x.dtype)[:, None]
    cells = splines.flat_index((first - counts * jnp.floor((first + 0.5) / counts)).astype(np.int32), chamber.shape)
    carried = jnp.where(is_sound, jnp.concatenate([jnp.ones_like(x[:1]), values]), 0)
    cells, t, carried = in_memory((cells, place - first, carried))
    corners = np.array(list(itertools.product((0, 1), repeat=dim)))
    ups, down = (np.repeat(one, width, axis=0).astype(x.dtype) for one in (2 * corners - 1, 1 - corners))
    shares = functools.reduce(
        jnp.multiply, (down[None, :, axis] + ups[None, :, axis] * t[axis, :, None] for axis in range(dim))
    )
    # One scatter of a row for each pilot, where each corner would be a scatter of its own.
    rows = shares * jnp.tile(carried.T, (1, len(corners)))
    sums = jnp.zeros((math.prod(chamber.shape), rows.shape[1]), x.dtype).at[cells].add(rows)
    sums = sums.reshape(*chamber.shape, len(corners), width)
    total = sum(
        jnp.roll(sums[..., number, :], tuple(corner), tuple(range(dim))) for number, corner in enumerate(corners)
    )
    total = jnp.moveaxis(total, -1, 0)
    return total[0], total[1:]


def _places(chamber: Chamber) -> Columns:
    """The centres of the cells."""
    indices = jnp.indices(chamber.shape, chamber.low.dtype).reshape(len(chamber.shape), -1)
    return chamber.low[:, None] + chamber.spacing()[:, None] * (indices + 0.5)


class _Faces(NamedTuple):
    """The upper faces of the cells along one axis, and the Gaussian smoothing of cells onto them."""

    places: Columns
    kernels: list[Array]
    derivatives: list[Array]

    @classmethod
    def of(cls, chamber: Chamber, axis: int, width: Number) -> "_Faces":
        spacing, shifts = chamber.spacing(), 0.5 * (np.arange(len(chamber.shape)) == axis)
        kernels, derivatives = [], []
        for other, count in enumerate(chamber.shape):
            gaps = (np.arange(count)[:, None] + shifts[other] - np.arange(count) + count / 2) % count - count / 2
            variance = (width / spacing[other]) ** 2 - 1 / 6  # linear sharing has smoothed by the rest
            images = (gaps[None] + count * np.array([-1, 0, 1])[:, None, None]).astype(spacing.dtype)
            weights = jnp.exp(-(images**2) / (2 * variance))
            weights = weights / weights.sum(axis=(0, 2), keepdims=True)
            kernels.append(weights.sum(axis=0))
            derivatives.append(
                (-images / (variance * spacing[other]) * weights).sum(axis=0) if other == axis else kernels[-1]
            )
        return cls(_places(chamber) + (spacing * shifts.astype(spacing.dtype))[:, None], kernels, derivatives)

    def smoothed(self, values: Array) -> Array:
        return along_axes(self.kernels, values)

    def gradient(self, values: Array) -> Array:
        return along_axes(self.derivatives, values)


def _projected(flows: list[Array], densities: list[Array], spacing: Values) -> Array:
    """φ such that ∇·(density ∇φ) = ∇·flow, with both given on the upper faces."""
    steps = spacing / spacing.max()

    def convergence(flows: list[Array]) -> Values:
        return sum((jnp.roll(flow, 1, axis) - flow) / steps[axis] for axis, flow in enumerate(flows))

    def laplacian(values: Array) -> Array:
        return convergence(
            [density * (jnp.roll(values, -1, axis) - values) / steps[axis] for axis, density in enumerate(densities)]
        )

    diagonal = sum((density + jnp.roll(density, 1, axis)) / steps[axis] ** 2 for axis, density in enumerate(densities))
    source = convergence(flows) * spacing.max()
    return cg(
        laplacian,
        source - source.mean(),
        tol=0,
        atol=1e-12,
        maxiter=len(source),
        M=lambda residual: residual / diagonal,
    )[0]
