"""Fields on a chamber's pixels: histograms, smoothing, and the limit on a slope."""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base import splines
from activejax.base.pytree import Scalar
from activejax.base.shapes import Columns, PerParticle, Values
from activejax.laws.pixels import WALLS, Pixels

_STIFFNESS = 3.0  # of the splitting in `within_slope`


def mirrored(pixels: Pixels, field: Values) -> Values:
    """Between walls, a field and its mirror images make a periodic one."""
    xp = field.__array_namespace__()
    for axis in np.flatnonzero(pixels.has(WALLS)):
        field = xp.concatenate([field, xp.flip(field, axis)], axis=axis)
    return field


def own_part(pixels: Pixels, field: Values) -> Values:
    return field[tuple(slice(size) for size in pixels.shape)]


def wave_squares(shape: tuple[int, ...], spacing: Values) -> Values:
    """Of differences between neighbours, as `rfftn` orders them."""
    turns = np.meshgrid(*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1]), indexing="ij")
    return sum(((2 * np.sin(np.pi * turn)).astype(spacing.dtype) / spacing[i]) ** 2 for i, turn in enumerate(turns))


def filtered(pixels: Pixels, field: Values, gain: Callable[[Values], Values]) -> Values:
    """With each wave multiplied by `gain(k²)`. For NumPy or JAX arrays."""
    whole, fft = mirrored(pixels, field), field.__array_namespace__().fft
    axes = tuple(range(whole.ndim))
    waves = fft.rfftn(whole) * gain(wave_squares(whole.shape, pixels.spacing()))
    return own_part(pixels, fft.irfftn(waves, whole.shape, axes))


def blurred(pixels: Pixels, field: Values, width: Values) -> Values:
    return filtered(pixels, field, lambda squares: math.e ** (-squares * width**2 / 2))


def at(pixels: Pixels, field: Array, x: Columns) -> PerParticle:
    nodes, t, _ = pixels.locate(x)
    return splines.value(pixels.padded(field).ravel()[nodes], t, 2)


def histogram(pixels: Pixels, x: Columns) -> Array:
    """The share in each pixel."""
    shape = np.array(pixels.shape, np.int32)
    places = jnp.floor((x - pixels.low[:, None]) / pixels.spacing()[:, None]).astype(np.int32)
    places = jnp.clip(places, 0, shape[:, None] - 1) if WALLS in pixels.edges else places % shape[:, None]
    counts = jnp.zeros(shape.prod(), np.int32).at[splines.flat_index(places, shape)].add(1)  # type: ignore[arg-type]
    return counts.reshape(pixels.shape).astype(x.dtype) / x.shape[1]


def _corner_slopes(field: Array, spacing: Array) -> Array:
    """Of the multilinear interpolant at each corner of each cell, shape (corners, dim, ...). Every other way of
    taking a slope from neighbouring pixels averages these."""
    axes = range(field.ndim)
    steps = [(jnp.roll(field, -1, axis) - field) / spacing[axis] for axis in axes]
    corners = itertools.product((0, 1), repeat=field.ndim)
    return jnp.array([[jnp.roll(steps[axis], ups[axis], axis) for axis in axes] for ups in corners])


def greatest_slope(pixels: Pixels, field: Values) -> Values:
    """Of those at the corners. For NumPy or JAX arrays."""
    xp = field.__array_namespace__()
    field, total = xp.pad(field, (0, 1), "edge" if WALLS in pixels.edges else "wrap"), 0
    for axis, step in enumerate(pixels.spacing()):
        squares = (xp.diff(field, axis=axis) / step) ** 2
        for other in set(range(field.ndim)) - {axis}:  # in 2-D, each side of a cell meets both of the other axis's
            squares = xp.maximum(*(squares[(slice(None),) * other + (part,)] for part in (slice(1, None), slice(-1))))
        total = total + squares
    return xp.sqrt(xp.max(total))


def no_tension(pixels: Pixels, field: Values) -> Array:
    return jnp.zeros((2**field.ndim, field.ndim, *mirrored(pixels, field).shape), field.dtype)


def within_slope(pixels: Pixels, field: Array, limit: Scalar, tension: Array, rounds: int) -> tuple[Array, Array]:
    """Towards the field whose slopes are nearest to this one's and within the limit, by the alternating directions
    method. The tension, which holds the slopes down, starts the next such search well."""
    whole, spacing = mirrored(pixels, field), pixels.spacing()
    squares = wave_squares(whole.shape, spacing) * 2**field.ndim
    gathered = jax.linear_transpose(lambda field: _corner_slopes(field, spacing), whole)

    def improve(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        wanted = _corner_slopes(carry[0], spacing) + carry[1]
        squared = sum(row**2 for row in wanted.swapaxes(0, 1))
        allowed = wanted * jnp.minimum(1, limit * lax.rsqrt(squared + 1e-30))[:, None]
        waves = jnp.fft.rfftn(gathered(2 * allowed - wanted)[0]) / jnp.where(squares > 0, squares, np.inf)
        return (whole + _STIFFNESS * jnp.fft.irfftn(waves, whole.shape)) / (1 + _STIFFNESS), wanted - allowed

    found, tension = lax.fori_loop(0, rounds, improve, (whole, tension))
    return own_part(pixels, found - found.mean()), tension
