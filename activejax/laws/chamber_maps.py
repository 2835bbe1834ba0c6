"""From what a user says of obstacles and of a flow, to arrays that a run can use and a file can hold."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.grid import Grid
from activejax.base.pytree import float_type, is_traced, outside_transformation
from activejax.base.shapes import Values

PointFunction = Callable[[Values], ArrayLike]

_SOLID_CELLS = {1: 2**13, 2: 640**2, 3: 112**3}  # in all. Their distances take about a quarter of a second to find
_PROBES = {1: 16, 2: 4, 3: 2}  # of a function, along each side of a cell, so that a thinner wall is still found
_FLOW_CELLS = {1: 2**11, 2: 2**16, 3: 2**17}


def tiling(low: np.ndarray, high: np.ndarray, cells: int, least: int = 8) -> np.ndarray:
    """The shape of about so many cells, nearly square, that tile a box."""
    sides = np.asarray(high, float) - np.asarray(low, float)
    return np.maximum(np.round(sides / (sides.prod() / cells) ** (1 / len(sides))), least).astype(int)


def solid_cells(obstacles: PointFunction | ArrayLike, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Indexed (x, y, z). A cell is solid if any of it is."""
    dim, shape = len(low), tiling(low, high, _SOLID_CELLS[len(low)])
    if not callable(obstacles):
        return _of_picture(np.asarray(obstacles), shape)
    probes = _PROBES[dim] if _is_traceable(obstacles, dim) else 1
    with outside_transformation():
        found = _on_nodes(obstacles, "obstacles", low, high, probes * shape)
    if is_traced(found):
        raise ValueError("obstacles cannot depend on a traced value. Make the chamber outside jit and grad.")
    if found.dtype != bool or found.size != math.prod(probes * shape + 1):
        raise ValueError("obstacles must give one True or False for a point, as in lambda x: x @ x < 1.")
    found = np.asarray(found).reshape(probes * shape + 1)
    for axis, size in enumerate(shape):
        found = np.any([found.take(probes * np.arange(size) + probe, axis) for probe in range(probes + 1)], axis=0)
    return found


def _of_picture(picture: np.ndarray, shape: np.ndarray) -> np.ndarray:
    if picture.ndim != len(shape) or not picture.size or picture.dtype.kind not in "biuf" or not _is_flags(picture):
        raise ValueError(
            f"obstacles must be a function of a point, or a {len(shape)}-D picture of True and False, not "
            f"{picture.dtype} of shape {picture.shape}. For a grey picture, compare it with a level: picture < 128."
        )
    solid = (picture[..., ::-1, :] if picture.ndim > 1 else picture).T.astype(bool)
    for axis, (size, wanted) in enumerate(zip(solid.shape, shape, strict=True)):
        if size <= wanted:
            solid = solid.repeat(round(wanted / size), axis)
        else:  # each cell takes every pixel that it touches
            borders = np.arange(wanted + 1) * size / wanted
            touched = solid.take(np.minimum(np.ceil(borders[1:]).astype(int), size) - 1, axis)
            solid = np.logical_or.reduceat(solid, borders[:-1].astype(int), axis) | touched
    return np.ascontiguousarray(solid)


def _is_flags(picture: np.ndarray) -> bool:
    return bool(np.isin(picture, (0, 1)).all())


def flow_table(flow: PointFunction, low: np.ndarray, high: np.ndarray, solid: np.ndarray | None) -> Values:
    """(dim, x, y, z), on nodes that reach from wall to wall."""
    dim, shape = len(low), tiling(low, high, _FLOW_CELLS[len(low)])
    if not callable(flow):
        raise ValueError("flow must be a function that gives the velocity at a point, as in lambda x: (0.0, -0.1).")
    with outside_transformation():
        found = _on_nodes(flow, "flow", low, high, shape)
    if found.size != dim * math.prod(shape + 1):
        raise ValueError(f"flow must give a velocity of shape ({dim},) for a point, not {found.shape[dim:]}.")
    xp = jnp if is_traced(found) else np
    table = xp.moveaxis(xp.asarray(found, float_type()).reshape(*shape + 1, dim), -1, 0)
    if solid is not None:  # deep in a solid, a formula for the flow round it may be anything
        from scipy import ndimage

        deep = ndimage.minimum_filter(solid, 2 * np.ceil(np.divide(solid.shape, shape)).astype(int) + 3)
        nearest = np.ix_(
            *(np.linspace(0, size - 1, n + 1).astype(int) for size, n in zip(solid.shape, shape, strict=True))
        )
        table = xp.where(deep[nearest][None] | (solid[nearest][None] & ~xp.isfinite(table)), 0, table)
    if xp is np and not np.isfinite(table).all():
        node = np.argwhere(~np.isfinite(table))[0, 1:]
        raise ValueError(
            f"flow is not finite at {(low + (high - low) * node / shape).round(4).tolist()}. Mend it there."
        )
    return table


def _is_traceable(fn: PointFunction, dim: int) -> bool:
    try:
        checks.output_shape("it", fn, (dim,))
    except ValueError:
        return False
    return True


def _on_nodes(fn: PointFunction, name: str, low: np.ndarray, high: np.ndarray, cells: np.ndarray) -> Values:
    """At the corners of these cells. A function that JAX cannot trace is called point by point."""
    nodes = Grid(low, (high - low) / cells, tuple(cells + 1))
    if _is_traceable(fn, len(low)):

        def everywhere(*axes: Values) -> Values:
            points = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
            return jax.vmap(lambda x: jnp.asarray(fn(x)))(points)

        found = jax.jit(everywhere)(*(axis.astype(float_type()) for axis in nodes.axes()))
    else:
        try:
            found = np.array([fn(point) for point in nodes.points()])
        except Exception as error:
            raise ValueError(f"{name} fails on a point of shape ({len(low)},): {checks.cause(error)}.") from error
    return found.reshape(*nodes.shape, *found.shape[1:])
