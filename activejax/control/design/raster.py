"""Fields on a chamber's pixels: histograms, smoothing, and the limit on a slope."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base import splines
from activejax.base.pytree import Scalar
from activejax.base.shapes import Columns, Values
from activejax.laws.pixels import WALLS, Pixels
from activejax.pilots.slopes import corner_slopes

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


def histogram(pixels: Pixels, x: Columns) -> Array:
    """The share in each pixel."""
    shape = np.array(pixels.shape, np.int32)
    places = jnp.floor((x - pixels.low[:, None]) / pixels.spacing()[:, None]).astype(np.int32)
    places = jnp.where(pixels.has(WALLS)[:, None], jnp.clip(places, 0, shape[:, None] - 1), places % shape[:, None])
    counts = jnp.zeros(shape.prod(), np.int32).at[splines.flat_index(places, shape)].add(1)  # type: ignore[arg-type]
    return counts.reshape(pixels.shape).astype(x.dtype) / x.shape[1]


def greatest_slope(pixels: Pixels, field: Values, is_free: Values = None) -> Values:
    """Of `corner_slopes`, between free pixels. For NumPy or JAX arrays."""
    xp = field.__array_namespace__()
    beyond = np.ix_(
        *(
            np.append(np.arange(size), -1 if edge == WALLS else 0)
            for size, edge in zip(pixels.shape, pixels.edges, strict=True)
        )
    )
    field, total = (field if is_free is None else xp.where(is_free, field, np.nan))[beyond], 0
    for axis, step in enumerate(pixels.spacing()):
        squares = xp.nan_to_num(xp.diff(field, axis=axis) / step) ** 2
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
    gathered = jax.linear_transpose(lambda field: corner_slopes(field, spacing), whole)

    def improve(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        wanted = corner_slopes(carry[0], spacing) + carry[1]
        squared = sum(row**2 for row in wanted.swapaxes(0, 1))
        allowed = wanted * jnp.minimum(1, limit * lax.rsqrt(squared + 1e-30))[:, None]
        waves = jnp.fft.rfftn(gathered(2 * allowed - wanted)[0]) / jnp.where(squares > 0, squares, np.inf)
        return (whole + _STIFFNESS * jnp.fft.irfftn(waves, whole.shape)) / (1 + _STIFFNESS), wanted - allowed

    found, tension = lax.fori_loop(0, rounds, improve, (whole, tension))
    return own_part(pixels, found - found.mean()), tension


def interpolation(cells: Pixels, pixels: Pixels) -> list[np.ndarray]:
    """From the cells to the pixels along each axis, by the quadratic B-spline that particles feel."""
    matrices = []
    for count, finer, edge in zip(cells.shape, pixels.shape, pixels.edges, strict=True):
        ghosts = Pixels(np.zeros(1), np.ones(1), (count,), (edge,)).padded(np.eye(count)).T
        gaps = np.abs(((np.arange(finer) + 0.5) * count / finer + 1.5)[:, None] - np.arange(count + 4))
        matrices.append(np.where(gaps < 0.5, 0.75 - gaps**2, np.maximum(1.5 - gaps, 0) ** 2 / 2) @ ghosts)
    return list(map(np.eye, cells.shape)) if cells.shape == pixels.shape else matrices
