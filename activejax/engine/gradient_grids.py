"""Work a costly gradient out on a grid once a step, so that each particle makes one cheap look-up.

Whether and how this is done depends on the target and the plan alone, never on the number of particles.
"""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base import splines
from activejax.base.compiling import mapped, on_host
from activejax.base.hardware import BRISK, in_memory
from activejax.base.pytree import Tree, as_arrays, float_type, held_fixed, known, numpy_for, pytree, replace, static
from activejax.base.shapes import Columns, Values
from activejax.base.time_grids import padded_rows
from activejax.densities.extent import Extent, wrapped
from activejax.densities.target import extent_of, steady_extent
from activejax.engine.step_table import row_of
from activejax.laws.base import Law
from activejax.laws.local_potential import LocalPotential
from activejax.laws.score_law import ScoreLaw
from activejax.particles import Particle
from activejax.planners.base import Plan

_CELL = 0.35  # of the finest width at each step. What interpolation would smooth is sharpened beforehand
_REACH = 4.5  # standard deviations of the noise, around the target's box
_MOST_NODES = {1: 2**20, 2: 2**21, 3: 2**23}  # over all steps
_MOST_OVERFLOW = {1: 4, 2: 64, 3: 4}  # times that. With more, too few steps get a grid to repay a network's work
_COARSER_FOR_FITS = 0.5  # of the feature variance. A fitted law calls a network four times at each node
_BLOCK, _BATCH = 1024, 16  # nodes worked out at once, and blocks in one call


@pytree
class GradientGrids:
    """The first fields have a row for every time of the plan. The grids lie one after another in `values`."""

    origins: Array  # (times, dim)
    fineness: Array  # nodes for each unit of length
    tops: Array  # just short of the last node
    shapes: Array
    borders: Array  # (times + 1,) the block at which each grid begins
    pulls: Array  # (times, dim) the gradient that draws particles back, for each cell that they are outside
    last_row: Array  # that has found room
    values: Values = None  # (nodes, dim); in 2-D (nodes, 4), with the next row's values beside each node's
    periodic_axes: Values = None  # of the target's extent
    is_partial: bool = static(default=False)  # whether the last and finest grids may have found no room

    def gradient(self, index: Values, exact: Callable[[Columns], Columns], x: Columns) -> Columns:
        if not self.is_partial:
            return self._interpolated(index, x)
        # The look-up is cheap, and stays outside the branches so that it shares its neighbours' kernels.
        found = self._interpolated(jnp.clip(index, 0, jnp.maximum(self.last_row, 0)), x)
        return lax.cond(index <= self.last_row, lambda: found, lambda: exact(x))

    def _interpolated(self, index: Array, x: Columns) -> Columns:
        dim, shape = len(x), self.shapes[index]
        u = (wrapped(x, self.periodic_axes) - self.origins[index][:, None]) * self.fineness[index][:, None]
        top = self.tops[index][:, None]
        inside = in_memory(jnp.where(u > 0, jnp.where(u < top, u, top), 0))  # NaN gets a valid node too
        width = self.values.shape[1]
        place = in_memory(width * (self.borders[index] * _BLOCK + splines.flat_index(inside.astype(np.int32), shape)))
        t = inside - jnp.floor(inside)

        def along_last_axis(ups: tuple[int, ...]) -> list[Columns]:
            # Two neighbours lie side by side, and XLA fetches such a run as fast as one value.
            starts = place + width * splines.flat_index((*ups, 0), shape)  # type: ignore[arg-type]
            layout = lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,))
            run = lax.gather(self.values.ravel(), starts[:, None], layout, (2 * width,), mode="promise_in_bounds")
            parts = [_as_rows(part) for part in jnp.split(run, 2 * width // dim, axis=1)]
            return [low + t[-1:] * (high - low) for low, high in zip(parts, parts[width // dim :], strict=False)]

        runs = itertools.product((0, 1), repeat=dim - 1) if width == dim else [(0,)]
        corners = [corner for ups in runs for corner in along_last_axis(ups)]
        for axis in reversed(range(dim - 1)):
            pairs = zip(corners[::2], corners[1::2], strict=True)
            corners = [low + t[axis][None] * (high - low) for low, high in pairs]
        return corners[0] + self.pulls[index][:, None] * (inside - u)


def _as_rows(columns: Array) -> Array:
    """The transpose, by selections, which stay in their kernel."""
    rows, axes = columns[None, :, 0], np.arange(columns.shape[1])[:, None]
    for axis in range(1, len(axes)):
        rows = jnp.where(axes == axis, columns[None, :, axis], rows)
    return rows


def _resolved(law: ScoreLaw, extent: Extent) -> Values:
    """The finest variance that the grids follow."""
    xp = numpy_for(extent)
    least = _COARSER_FOR_FITS * extent.feature if law.is_fitted and law.target.is_network else 0
    return xp.clip(3 * extent.finest, least, extent.feature)


def _most_nodes(law: ScoreLaw, extent: Extent) -> Values:
    """In the grid of any one step, in whole blocks."""
    xp, widths = numpy_for(extent), (extent.high - extent.low) / _resolved(law, extent) ** 0.5
    return _BLOCK * xp.ceil(xp.prod(xp.hypot(widths, 2 * _REACH) / _CELL + 3) / _BLOCK)


def empty_grids(law: ScoreLaw, particle: Particle, plan: Plan, is_forced: bool = False) -> GradientGrids | None:
    """None if they would not repay their work, unless they are forced."""
    if not (is_forced or (plan.solver.takes_grids and law.dim <= 3 and law.is_worth_tabulating())):
        return None
    extent, room = held_fixed(extent_of(law.target)), _MOST_NODES[law.dim]
    steady = steady_extent(law.target)
    wanted = _most_nodes(law, steady or extent) * len(plan.time_left)
    is_too_costly = (wanted > _MOST_OVERFLOW[law.dim] * room) & (law.target.is_network and not is_forced)
    if steady is not None and is_too_costly:
        return None
    is_partial = steady is None or bool(wanted > room)
    blocks = _BATCH * math.ceil((room if is_partial else wanted) / _BLOCK / _BATCH)
    bare = law.schedule(), particle, plan.time_left, plan.finest, replace(extent, covariance=None)
    grids = _laid_out(*held_fixed((*bare, _resolved(law, extent), blocks * (1 - is_too_costly))))
    values = np.zeros((blocks * _BLOCK, 4 if law.dim == 2 else law.dim), float_type())
    return replace(as_arrays(replace(grids, periodic_axes=extent.periodic_axes, is_partial=is_partial)), values=values)


def filling(grids: GradientGrids, law: Law, particle: Particle, coefficients: Tree) -> Callable[[], GradientGrids]:
    """Begins to compile. Calling the result gives the grids, with this law's gradient added to their values."""
    layout, size, bare = (
        known((grids.borders, grids.last_row)),
        len(grids.values) // _BLOCK,
        replace(grids, values=None),
    )
    used = size if layout is None else max(np.asarray(layout[0])[int(layout[1]) + 1], 1)
    numbers = np.arange(_BATCH * math.ceil(used / _BATCH), dtype=np.int32).reshape(-1, _BATCH)
    blocks = mapped(_blocks, BRISK, (law, particle, coefficients, bare), numbers, law.calls_host())

    def filled() -> GradientGrids:
        values = blocks().reshape(-1, grids.origins.shape[1])
        values = numpy_for(values).pad(values, [(0, len(grids.values) - len(values)), (0, 0)])
        return replace(grids, values=_added(grids, values))

    return filled


@jax.jit
def _added(grids: GradientGrids, values: Array) -> Array:
    """Less a twelfth of their second differences, which is what linear interpolation adds on average."""
    rows, nodes = _rows_and_nodes(grids, jnp.arange(len(values) // _BLOCK, dtype=np.int32))
    shapes, numbers = jnp.repeat(grids.shapes[rows], _BLOCK, axis=0), jnp.arange(len(values), dtype=np.int32)
    sharpened, stride, nodes = values, jnp.int32(1), nodes.ravel()
    for axis in reversed(range(values.shape[1])):
        place = lax.rem(lax.div(nodes, stride), shapes[:, axis])
        below, above = (values.at[numbers + way * stride].get(mode="clip") for way in (-1, 1))
        is_inner = (place > 0) & (place < shapes[:, axis] - 1)
        sharpened -= jnp.where(is_inner[:, None], below + above - 2 * values, 0) / 12
        stride *= shapes[:, axis]
    if values.shape[1] == 2:  # twice the memory lets one fetch bring a whole cell
        sharpened = in_memory(sharpened)
        sharpened = jnp.concatenate([sharpened, sharpened.at[numbers + shapes[:, 1]].get(mode="clip")], axis=1)
    return grids.values + sharpened


def _rows_and_nodes(grids: GradientGrids, blocks: Array) -> tuple[Array, Array]:
    """The row that each block belongs to, and the numbers of its nodes within that row's grid."""
    rows = jnp.sum(grids.borders[None, 1:-1] <= blocks[:, None], axis=1, dtype=np.int32)
    return rows, (blocks - grids.borders[rows])[:, None] * _BLOCK + jnp.arange(_BLOCK, dtype=np.int32)[None]


def single_grid(local: LocalPotential) -> GradientGrids:
    """Its gradient as a grid of one row, which is several times quicker to look up than a spline."""
    cells = local.cells()
    shape, spacing = np.array(cells.shape, np.int32) + 1, cells.spacing()
    blocks, origin = math.ceil(shape.prod() / _BLOCK), local.low + spacing / 2
    nodes = np.array(np.unravel_index(np.arange(blocks * _BLOCK) % shape.prod(), tuple(shape)), spacing.dtype)
    layout = origin, 1 / spacing, ((shape - 1) * (1 - 1e-6)).astype(spacing.dtype), shape
    origins, fineness, tops, shapes = (jnp.asarray(part)[None] for part in layout)
    periodic_axes = jnp.stack([origin, (1 - local.is_open) * (local.high - local.low)])
    borders, last_row = jnp.array([0, blocks], np.int32), jnp.zeros((), np.int32)
    grids = GradientGrids(origins, fineness, tops, shapes, borders, 0 * origins, last_row, 0.0, periodic_axes)
    return replace(grids, values=in_memory(_added(grids, local.gradient(origin[:, None] + spacing[:, None] * nodes).T)))


def at_full_size(grids: GradientGrids, rows: int) -> GradientGrids:
    """With shapes that are the same for every target. Only the rows that have found room may be used."""
    xp, dim = numpy_for(jax.device_get(grids.values)), grids.origins.shape[1]
    by_row = {
        name: padded_rows(getattr(grids, name), rows) for name in ("origins", "fineness", "tops", "shapes", "pulls")
    }
    values = xp.pad(xp.asarray(grids.values), [(0, _MOST_NODES[dim] - len(grids.values)), (0, 0)])
    periodic_axes = np.zeros((2, dim), float_type()) if grids.periodic_axes is None else grids.periodic_axes
    borders = padded_rows(grids.borders, rows + 1)
    return replace(grids, **by_row, borders=borders, values=values, periodic_axes=periodic_axes, is_partial=False)


@on_host()
def _laid_out(
    law: ScoreLaw, particle: Particle, time_left: Values, finest: Values, extent: Extent, resolved: Values, room: Values
) -> GradientGrids:
    xp, variances = numpy_for(extent), law.noise_variance(particle, time_left)[:, None]
    margins = xp.where(extent.is_periodic()[None], 0, _REACH * xp.sqrt(variances))
    widths = (extent.high - extent.low)[None] + 2 * margins
    cells = xp.ceil(widths / (_CELL * xp.sqrt(variances + resolved)))
    cells = xp.where(margins == 0, xp.maximum(cells, 16), cells)
    borders = xp.minimum(xp.cumulative_sum(xp.ceil(xp.prod(cells + 1, axis=1) / _BLOCK), include_initial=True), 2**20)
    shapes, borders = (cells + 1).astype(np.int32), borders.astype(np.int32)
    pulls = widths / cells / law.narrowest_variance(particle, time_left, finest)[:, None]
    last_row = xp.sum(borders[2:] <= room, dtype=np.int32) - (borders[1] > room).astype(np.int32)
    return GradientGrids(
        extent.low[None] - margins, cells / widths, cells * (1 - 1e-6), shapes, borders, pulls, last_row
    )


@jax.jit
def _blocks(shared: tuple[Law, Particle, Tree, GradientGrids], numbers: Array) -> Array:
    law, particle, coefficients, grids = shared
    dim, dtype = grids.origins.shape[1], grids.pulls.dtype

    def block(number: Array) -> Array:
        ((index,), (rest,)), places = _rows_and_nodes(grids, number[None]), []
        for axis in reversed(range(dim)):
            places.append(lax.rem(rest, grids.shapes[index, axis]))
            rest = lax.div(rest, grids.shapes[index, axis])
        x = grids.origins[index][:, None] + jnp.stack(places[::-1]).astype(dtype) / grids.fineness[index][:, None]
        return law.gradient(particle, x, law.precompute(row_of(coefficients, index))).T

    def if_used(number: Array) -> Array:
        is_used = number < grids.borders[grids.last_row + 1]
        return lax.cond(is_used, block, lambda _: jnp.zeros((_BLOCK, dim), dtype), number)

    return lax.map(jax.checkpoint(if_used), numbers)
