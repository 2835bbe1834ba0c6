"""Fields on the cells of a local potential. Every axis wraps, since a cloud stays clear of an open one's ends."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import splines
from activejax.base.grid import along_axes
from activejax.base.hardware import in_memory
from activejax.base.shapes import Columns, Number
from activejax.laws.local_potential import LocalPotential

Kernel = list[Array]  # a matrix for each axis
_ITERATIONS = 24  # of conjugate gradients. What they leave is mended in the next steps


def hat(distance: Array) -> Array:
    return jnp.maximum(1 - jnp.abs(distance), 0)


def deposited(frame: LocalPotential, x: Columns) -> Array:
    """Counts of particles, each shared among the nearest cells. Those that have diverged go to a corner."""
    chamber, dim, low = frame.chamber(), len(x), frame.low[:, None]
    x = jnp.where(jnp.isfinite(x).all(axis=0, keepdims=True), frame.clamped(x), low)
    place, counts = (x - low) / chamber.spacing()[:, None] - 0.5, np.array(chamber.shape, x.dtype)[:, None]
    first = jnp.floor(place)
    cells = splines.flat_index((first - counts * jnp.floor((first + 0.5) / counts)).astype(np.int32), chamber.shape)
    cells, t = in_memory((cells, place - first))
    # One scatter of a row of shares is several times quicker than one for each corner.
    corners = np.array(list(itertools.product((0, 1), repeat=dim)))
    slope, level = ((2 * corners - 1).astype(x.dtype)[None], (1 - corners).astype(x.dtype)[None])
    shares = functools.reduce(jnp.multiply, (level[..., i] + slope[..., i] * t[i, :, None] for i in range(dim)))
    sums = jnp.zeros((math.prod(chamber.shape), len(corners)), x.dtype).at[cells].add(shares, mode="promise_in_bounds")
    sums = sums.reshape(*chamber.shape, len(corners))
    return jnp.sum(jnp.stack([jnp.roll(sums[..., i], tuple(up), range(dim)) for i, up in enumerate(corners)]), axis=0)


def gaussian_kernel(frame: LocalPotential, width: Number) -> Kernel:
    cells, spacing = frame.chamber().shape[0], frame.chamber().spacing()
    gaps = ((np.arange(cells)[:, None] - np.arange(cells) + cells / 2) % cells - cells / 2).astype(spacing.dtype)
    return [matrix / matrix[0].sum() for matrix in (jnp.exp(-((gaps * step / width) ** 2) / 2) for step in spacing)]


def moved(values: Array, old: LocalPotential, new: LocalPotential) -> Array:
    """From the cells of one frame to those of another."""
    cells = jnp.arange(len(values), dtype=values.dtype)
    centres = new.low[:, None] + new.chamber().spacing()[:, None] * (cells[None] + 0.5)
    places = (centres - old.low[:, None]) / old.chamber().spacing()[:, None] - 0.5
    return along_axes([hat(place[:, None] - cells[None]) for place in places], values)


def carrying_potential(source: Array, density: Array, spacing: Array, reach_squared: Number) -> Array:
    """The ψ whose gradient, as a displacement, adds `source` to the density: −∇·(ρ∇ψ) + ρψ/reach² = source.

    The second term keeps it from carrying mass across an empty gap, which would take an unbounded force.
    """
    faces = [(density + jnp.roll(density, -1, axis)) / 2 / spacing[axis] ** 2 for axis in range(density.ndim)]
    diagonal = sum(face + jnp.roll(face, 1, axis) for axis, face in enumerate(faces)) + density / reach_squared

    def applied(psi: Array) -> Array:
        flows = (face * jnp.roll(psi, -1, axis) + jnp.roll(face * psi, 1, axis) for axis, face in enumerate(faces))
        return diagonal * psi - sum(flows)

    return jax.scipy.sparse.linalg.cg(applied, source, tol=1e-6, maxiter=_ITERATIONS, M=lambda r: r / diagonal)[0]
