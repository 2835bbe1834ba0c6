"""Work a costly gradient out on a grid once a step, so that each particle makes one cheap look-up.

Whether and how this is done depends on the target and the plan alone, never on the number of particles.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base import splines
from activejax.base.branching import either
from activejax.base.compiling import BRISK, accepted, on_host, working_device
from activejax.base.fusion import in_memory
from activejax.base.pytree import Tree, as_arrays, held_fixed, is_traced, numpy_for, pytree, replace, static
from activejax.base.shapes import Columns, Values
from activejax.base.threads import alongside, on_all_cores
from activejax.densities.extent import Extent, wrapped
from activejax.densities.target import concrete_extent, extent_of, steady_extent
from activejax.engine.step_table import Step, row_of
from activejax.laws.base import Law
from activejax.laws.score_law import ScoreLaw
from activejax.particles import Particle
from activejax.planners.base import Plan

_CELL = 0.25  # of the finest width at each step. Interpolation then smooths the gradient by 1% of that variance
_REACH = 4.5  # standard deviations of the noise, around the target's box
_MOST_NODES = {1: 2**22, 2: 2**22, 3: 2**23}  # over all steps
_MOST_OVERFLOW = {1: 4, 2: 64, 3: 4}  # times that. With more, too few steps get a grid to repay a network's work
_COARSER_FOR_FITS = 0.5  # of the feature variance. A fitted law calls a network four times at each node
_BLOCK = 1024  # nodes worked out at once


@pytree
class GradientGrids:
    """The first fields have a row for every time of the plan. The grids lie one after another in `values`."""

    origins: Array  # (times, dim)
    fineness: Array  # nodes for each unit of length
    tops: Array  # just short of the last node
    shapes: Array
    borders: Array  # (times + 1,) the block at which each grid begins
    pulls: Array  # (times, dim) the gradient that draws particles back, for each cell that they are outside
    values: Values = None  # (nodes, dim); in 2-D (nodes, 4), with the next row's values beside each node's
    periodic_axes: Values = None  # of the target's extent
    is_partial: bool = static(default=False)  # whether the last and finest grids may have found no room

    def gradient(self, index: Array, exact: Callable[[Columns], Columns], x: Columns) -> Columns:
        if not self.is_partial:
            return self._interpolated(index, x)
        has_room = self.borders[index + 1] * _BLOCK <= len(self.values)
        return either(has_room, lambda: self._interpolated(index, x), lambda: exact(x))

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


def gradient_grids(
    law: Law, particle: Particle, plan: Plan, table: Step, meanwhile: Callable[[GradientGrids], object]
) -> GradientGrids | None:
    """`meanwhile` gets empty grids of the right shape, and runs while the program that fills them compiles."""
    if not (plan.solver.takes_grids and isinstance(law, ScoreLaw) and law.dim <= 3 and law.is_worth_tabulating()):
        return None
    extent = lax.stop_gradient(extent_of(law.target)) if is_traced(law.target) else concrete_extent(law.target)
    extent = extent if is_traced(extent) else jax.tree.map(np.asarray, extent)
    wanted, room = _most_nodes(law, steady_extent(law.target) or extent) * len(plan.time_left), _MOST_NODES[law.dim]
    is_too_costly = (wanted > _MOST_OVERFLOW[law.dim] * room) & law.target.is_network
    if is_traced(wanted):  # all the room is taken, and the same grids are filled
        blocks, is_partial = room // _BLOCK, True
    elif is_too_costly:
        return None
    else:
        blocks, is_partial = int(min(wanted, room)) // _BLOCK, bool(wanted > room)
    bare = (
        law.schedule(),
        particle,
        plan.time_left,
        plan.finest,
        replace(extent, covariance=None),
        _resolved(law, extent),
    )
    grids = _laid_out(*held_fixed(bare))
    borders = (grids.borders + is_too_costly * blocks).astype(np.int32)  # which leaves no room for any
    grids = as_arrays(replace(grids, borders=borders, periodic_axes=extent.periodic_axes, is_partial=is_partial))
    job = law, particle, table.coefficients[0], grids
    if is_traced(job) or working_device().platform != "cpu":
        return _filled(grids, _all_blocks(*job, blocks))
    values = np.zeros((blocks * _BLOCK, law.dim), extent.low.dtype)
    lowered, options = _block.lower(*job, np.int32(0)), accepted(BRISK)
    compiled = alongside(lambda: lowered.compile(options), lambda: meanwhile(_filled(grids, values)))

    def fill(numbers: np.ndarray) -> None:
        for number in numbers:
            values[number * _BLOCK : (number + 1) * _BLOCK] = compiled(*job, number)

    borders = np.asarray(grids.borders)
    on_all_cores(fill, np.array_split(np.arange(borders[borders <= blocks][-1], dtype=np.int32), 16))
    return jax.device_put(_filled(grids, values))


def _filled(grids: GradientGrids, values: Values) -> GradientGrids:
    """In 2-D, twice the memory lets one fetch bring a whole cell."""
    if values.shape[1] == 2:
        xp = numpy_for(values)
        starts, blocks = xp.asarray(grids.borders)[1:-1], np.arange(len(values) // _BLOCK, dtype=np.int32)
        strides = xp.asarray(grids.shapes)[xp.searchsorted(starts, blocks, side="right"), 1]
        above = xp.repeat(strides, _BLOCK) + xp.arange(len(values), dtype=np.int32)
        values = xp.concatenate([values, xp.take(values, above, axis=0, mode="clip")], axis=1)
    return replace(grids, values=values)


@on_host()
def _laid_out(
    law: ScoreLaw, particle: Particle, time_left: Values, finest: Values, extent: Extent, resolved: Values
) -> GradientGrids:
    xp, variances = numpy_for(extent), law.noise_variance(particle, time_left)[:, None]
    margins = xp.where(extent.is_periodic()[None], 0, _REACH * xp.sqrt(variances))
    widths = (extent.high - extent.low)[None] + 2 * margins
    cells = xp.ceil(widths / (_CELL * xp.sqrt(variances + resolved)))
    cells = xp.where(margins == 0, xp.maximum(cells, 16), cells)
    borders = xp.minimum(xp.cumulative_sum(xp.ceil(xp.prod(cells + 1, axis=1) / _BLOCK), include_initial=True), 2**20)
    sizes = (cells + 1).astype(np.int32), borders.astype(np.int32)
    pulls = widths / cells / law.narrowest_variance(particle, time_left, finest)[:, None]
    return GradientGrids(extent.low[None] - margins, cells / widths, cells * (1 - 1e-6), *sizes, pulls)


@jax.jit
def _block(law: ScoreLaw, particle: Particle, coefficients: Tree, grids: GradientGrids, number: Array) -> Array:
    index = jnp.sum(grids.borders[1:-1] <= number, dtype=np.int32)
    rest, places = (number - grids.borders[index]) * _BLOCK + jnp.arange(_BLOCK, dtype=np.int32), []
    for axis in reversed(range(law.dim)):
        places.append(lax.rem(rest, grids.shapes[index, axis]))
        rest = lax.div(rest, grids.shapes[index, axis])
    nodes = jnp.stack(places[::-1]).astype(grids.pulls.dtype)
    x = grids.origins[index][:, None] + nodes / grids.fineness[index][:, None]
    return law.gradient(particle, x, law.precompute(row_of(coefficients, index))).T


@jax.jit(static_argnums=4)
def _all_blocks(law: ScoreLaw, particle: Particle, coefficients: Tree, grids: GradientGrids, blocks: int) -> Array:
    def block(number: Array) -> Array:
        work = functools.partial(_block, law, particle, coefficients, grids, number)
        return either(
            (grids.borders[0] <= number) & (number < grids.borders[-1]),
            work,
            lambda: jnp.zeros((_BLOCK, law.dim), grids.pulls.dtype),
        )

    return lax.map(jax.checkpoint(block), jnp.arange(blocks, dtype=np.int32)).reshape(-1, law.dim)
