"""Fields on the cells that pilots are counted in. An axis without walls wraps."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base import splines
from activejax.base.grid import along_axes
from activejax.base.hardware import in_memory
from activejax.base.pytree import numpy_for
from activejax.base.shapes import Columns, Number, Values
from activejax.laws.pixels import WALLS, Pixels

Kernel = list[Array]  # a matrix for each axis
_STABLE = 0.7  # of the longest heat step that is
ITERATIONS = 24  # of conjugate gradients. What they leave is mended in the next steps


def hat(distance: Array) -> Array:
    return jnp.maximum(1 - jnp.abs(distance), 0)


def deposited(cells: Pixels, x: Columns) -> Array:
    """Counts of particles, each shared among the nearest cells. Those that have diverged are not counted."""
    dim, low, counts = len(x), cells.low[:, None], np.array(cells.shape, x.dtype)[:, None]
    is_finite = jnp.isfinite(x).all(axis=0, keepdims=True)
    place = (jnp.where(is_finite, x, low) - low) / cells.spacing()[:, None] - 0.5
    if WALLS in cells.edges:
        place = jnp.where(cells.has(WALLS)[:, None], jnp.clip(place, 0, counts - 1), place)
    first = jnp.floor(place)
    numbers = splines.flat_index((first - counts * jnp.floor((first + 0.5) / counts)).astype(np.int32), cells.shape)
    size = math.prod(cells.shape)
    numbers, t = in_memory((jnp.where(is_finite[0], numbers, size), place - first))
    # One scatter of a row of shares is several times quicker than one for each corner.
    corners = np.array(list(itertools.product((0, 1), repeat=dim)))
    slope, level = ((2 * corners - 1).astype(x.dtype)[None], (1 - corners).astype(x.dtype)[None])
    shares = functools.reduce(jnp.multiply, (level[..., i] + slope[..., i] * t[i, :, None] for i in range(dim)))
    sums = jnp.zeros((size + 1, len(corners)), x.dtype).at[numbers].add(shares, mode="promise_in_bounds")
    sums = sums[:-1].reshape(*cells.shape, len(corners))
    return jnp.sum(jnp.stack([jnp.roll(sums[..., i], tuple(up), range(dim)) for i, up in enumerate(corners)]), axis=0)


def gaussian_kernel(cells: Pixels, width: Number) -> Kernel:
    """A wall reflects it."""

    def along(size: int, step: Number, edge: str) -> Array:
        numbers, period = np.arange(size), size * (2 if edge == WALLS else 1)
        images = [numbers, -1 - numbers] if edge == WALLS else [numbers]
        gaps = ((numbers[:, None] - np.array(images)[:, None] + period / 2) % period - period / 2).astype(step.dtype)
        matrix = jnp.exp(-((gaps * step / width) ** 2) / 2).sum(axis=0)
        return matrix / matrix[0].sum()

    return list(map(along, cells.shape, cells.spacing(), cells.edges))


def moved(values: Array, old: Pixels, new: Pixels) -> Array:
    """From some cells to as many others."""
    numbers = jnp.arange(len(values), dtype=values.dtype)
    centres = new.low[:, None] + new.spacing()[:, None] * (numbers[None] + 0.5)
    places = (centres - old.low[:, None]) / old.spacing()[:, None] - 0.5
    return along_axes([hat(place[:, None] - numbers[None]) for place in places], values)


def openings(cells: Pixels, volumes: Values) -> list[Values]:
    """Along each axis, the share of the face between a cell and the next that is open.

    `volumes` holds the share of each cell that is free, or is None if all are.
    """
    xp, found = numpy_for(volumes), []
    for axis, size in enumerate(cells.shape):
        is_inner = (np.arange(size) < size - 1) | (cells.edges[axis] != WALLS)
        is_inner = is_inner.reshape([-1 if other == axis else 1 for other in range(len(cells.shape))])
        free = 1.0 if volumes is None else xp.minimum(volumes, xp.roll(volumes, -1, axis)).clip(max=1)
        found.append(free * is_inner.astype(cells.low.dtype))
    return found if volumes is None else in_memory(found)


def diffused(cells: Pixels, volumes: Array, masses: Array, widths: list[Number]) -> list[Array]:
    """Blurred to each of these rising widths, by heat steps that no obstacle lets through."""
    spacing, room = cells.spacing(), jnp.where(volumes > 0, volumes, 1)
    faces = in_memory([share / step**2 for share, step in zip(openings(cells, volumes), spacing, strict=True)])
    variances = jnp.diff(jnp.stack([0 * widths[0], *widths]) ** 2)

    def further(density: Array, variance: Number) -> tuple[Array, Array]:
        steps = jnp.ceil(variance * jnp.sum(spacing**-2) / _STABLE)

        def step(_: Array, density: Array) -> Array:
            return density - variance / 2 / steps * _outflow(faces, density) / room

        density = lax.fori_loop(0, steps.astype(np.int32), step, density)
        return density, density * room

    return list(lax.scan(further, masses / room, variances)[1])


def _outflow(faces: list[Array], field: Array) -> Array:
    """−∇·(faces ∇field)."""
    fluxes = (face * (field - jnp.roll(field, -1, axis)) for axis, face in enumerate(faces))
    return sum(flux - jnp.roll(flux, 1, axis) for axis, flux in enumerate(fluxes))  # type: ignore[return-value]


def carrying_potential(
    cells: Pixels,
    source: Array,
    masses: Array,
    reach_squared: Number,
    volumes: Values = None,
    guess: Values = None,
    iterations: int = ITERATIONS,
) -> Array:
    """The ψ whose gradient, as a displacement, adds `source` to the masses: −∇·(ρ∇ψ) + ρψ/reach² = source.

    The second term keeps it from carrying mass across an empty gap, which would take an unbounded force.
    """
    faces = [face / step**2 for face, step in zip(on_faces(cells, masses, volumes), cells.spacing(), strict=True)]
    diagonal = sum(face + jnp.roll(face, 1, axis) for axis, face in enumerate(faces)) + masses / reach_squared

    def applied(psi: Array) -> Array:
        flows = (face * jnp.roll(psi, -1, axis) + jnp.roll(face * psi, 1, axis) for axis, face in enumerate(faces))
        return diagonal * psi - sum(flows)

    return jax.scipy.sparse.linalg.cg(applied, source, guess, tol=1e-6, maxiter=iterations, M=lambda r: r / diagonal)[0]


def on_faces(cells: Pixels, masses: Array, volumes: Values) -> list[Array]:
    """The density on the face between a cell and the next, times its opening."""
    density = masses if volumes is None else masses / jnp.where(volumes > 0, volumes, 1)
    return [(density + jnp.roll(density, -1, axis)) / 2 * share for axis, share in enumerate(openings(cells, volumes))]
