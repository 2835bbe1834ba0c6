"""Work a costly slope out on a grid once a step, so that each particle makes one cheap look-up.

Whether and how this is done depends on the target and the plan alone, never on the number of particles.
"""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base import splines
from activejax.base.branching import either
from activejax.base.compiling import BRISK, accepted, on_host, working_device
from activejax.base.fusion import in_memory
from activejax.base.pytree import Tree, as_arrays, is_traced, numpy_for, pytree, replace, static
from activejax.base.shapes import Columns, Values
from activejax.base.threads import alongside, on_all_cores
from activejax.densities.extent import Extent, wrapped
from activejax.densities.target import concrete_extent
from activejax.laws.base import Motion, Slope
from activejax.laws.guided import Guided
from activejax.laws.schedule import Plan
from activejax.laws.stepping import Step
from activejax.particles import Particle

_CELL = 0.25  # of the finest width at each step. Interpolation then smooths the slope by 1% of that variance
_REACH = 4.5  # standard deviations of the blur, around the target's box
_MOST_NODES = {1: 2**22, 2: 2**22, 3: 2**23}  # over all steps
_BLOCK = 1024  # nodes worked out at once


@pytree
class SlopeGrids:
    """The first fields have a row for every time of the plan. The grids lie one after another in `values`."""

    origins: Array  # (times, dim)
    fineness: Array  # nodes for each unit of length
    tops: Array  # just short of the last node
    shapes: Array
    borders: Array  # (times + 1,) the block at which each grid begins
    pulls: Array  # (times, dim) the slope that draws particles back, for each cell that they are outside
    values: Values = None  # (nodes, dim); in 2-D (nodes, 4), with the next row's values beside each node's
    circles: Values = None  # of the target's extent
    is_partial: bool = static(default=False)  # whether the last and finest grids may have found no room

    def slope(self, index: Array, exact: Slope, x: Columns) -> Columns:
        if not self.is_partial:
            return self._interpolated(index, x)
        has_room = self.borders[index + 1] * _BLOCK <= len(self.values)
        return either(has_room, lambda: self._interpolated(index, x), lambda: exact(x))

    def _interpolated(self, index: Array, x: Columns) -> Columns:
        dim, shape = len(x), self.shapes[index]
        u = (wrapped(x, self.circles) - self.origins[index][:, None]) * self.fineness[index][:, None]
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


def _resolved(extent: Extent) -> Values:
    return numpy_for(extent).minimum(3 * extent.finest, extent.feature)


def most_nodes(method: Motion) -> int:
    """In any one step's grid. 0 for a slope that is to be worked out for each particle."""
    if not (isinstance(method, Guided) and method.suits_grids and method.target._is_costly):
        return 0
    if method.dim > 3 or is_traced(method.target):
        return 0
    extent = concrete_extent(method.target)
    widths = np.asarray(extent.high - extent.low, np.float64) / _resolved(extent) ** 0.5
    return _BLOCK * math.ceil(np.prod(np.hypot(widths, 2 * _REACH) / _CELL + 3) / _BLOCK)  # which bounds every blur's


def slope_grids(
    method: Guided, particle: Particle, plan: Plan, steps: Step, nodes: int, meanwhile: Callable[[SlopeGrids], object]
) -> SlopeGrids | None:
    """`meanwhile` gets empty grids of the right shape, and runs while the program that fills them compiles."""
    if plan.euler or not nodes:
        return None
    wanted, room = nodes * len(plan.time_left), _MOST_NODES[method.dim]
    if wanted > 4 * room and method.target._is_network:  # filling them would cost more than most runs
        return None
    extent, blocks = concrete_extent(method.target), min(wanted, room) // _BLOCK
    bare = replace(method, target=None), particle, plan.time_left, plan.finest, replace(extent, covariance=None)
    grids = _laid_out(*(lax.stop_gradient(bare) if is_traced(bare) else bare))
    grids = as_arrays(replace(grids, circles=extent.circles, is_partial=wanted > room))
    job = method.bare().suited_to(plan), particle, steps.terms, grids
    if is_traced(job) or working_device().platform != "cpu":
        return _filled(grids, _all_blocks(*job, blocks))
    values = np.zeros((blocks * _BLOCK, method.dim), extent.low.dtype)
    lowered, options = _block.lower(*job, np.int32(0)), accepted(BRISK)
    compiled = alongside(lambda: lowered.compile(options), lambda: meanwhile(_filled(grids, values)))

    def fill(numbers: np.ndarray) -> None:
        for number in numbers:
            values[number * _BLOCK : (number + 1) * _BLOCK] = compiled(*job, number)

    borders = np.asarray(grids.borders)
    on_all_cores(fill, np.array_split(np.arange(borders[borders <= blocks][-1], dtype=np.int32), 16))
    return jax.device_put(_filled(grids, values))


def _filled(grids: SlopeGrids, values: Values) -> SlopeGrids:
    """In 2-D, twice the memory lets one fetch bring a whole cell."""
    if values.shape[1] == 2:
        xp = numpy_for(values)
        starts, blocks = xp.asarray(grids.borders)[1:-1], np.arange(len(values) // _BLOCK, dtype=np.int32)
        strides = xp.asarray(grids.shapes)[xp.searchsorted(starts, blocks, side="right"), 1]
        above = xp.repeat(strides, _BLOCK) + xp.arange(len(values), dtype=np.int32)
        values = xp.concatenate([values, xp.take(values, above, axis=0, mode="clip")], axis=1)
    return replace(grids, values=values)


@on_host()
def _laid_out(method: Guided, particle: Particle, time_left: Values, finest: Values, extent: Extent) -> SlopeGrids:
    xp, blurs = numpy_for(extent), method.blur(particle, time_left)[:, None]
    margins = xp.where(extent.is_periodic()[None], 0, _REACH * xp.sqrt(blurs))
    widths = (extent.high - extent.low)[None] + 2 * margins
    cells = xp.ceil(widths / (_CELL * xp.sqrt(blurs + _resolved(extent))))
    cells = xp.where(margins == 0, xp.maximum(cells, 16), cells)
    borders = xp.minimum(xp.cumulative_sum(xp.ceil(xp.prod(cells + 1, axis=1) / _BLOCK), include_initial=True), 2**20)
    sizes = (cells + 1).astype(np.int32), borders.astype(np.int32)
    pulls = widths / cells / method.width(particle, time_left, finest)[:, None]
    return SlopeGrids(extent.low[None] - margins, cells / widths, cells * (1 - 1e-6), *sizes, pulls)


@jax.jit
def _block(method: Guided, particle: Particle, terms: Tree, grids: SlopeGrids, number: Array) -> Array:
    index = jnp.sum(grids.borders[1:-1] <= number, dtype=np.int32)
    rest, places = (number - grids.borders[index]) * _BLOCK + jnp.arange(_BLOCK, dtype=np.int32), []
    for axis in reversed(range(method.dim)):
        places.append(lax.rem(rest, grids.shapes[index, axis]))
        rest = lax.div(rest, grids.shapes[index, axis])
    nodes = jnp.stack(places[::-1]).astype(grids.pulls.dtype)
    x = grids.origins[index][:, None] + nodes / grids.fineness[index][:, None]
    return method.slope(particle, x, method.ready(jax.tree.map(lambda column: column[index], terms))).T


@jax.jit(static_argnums=4)
def _all_blocks(method: Guided, particle: Particle, terms: Tree, grids: SlopeGrids, blocks: int) -> Array:
    def block(number: Array) -> Array:
        work = functools.partial(_block, method, particle, terms, grids, number)
        return either(number < grids.borders[-1], work, lambda: jnp.zeros((_BLOCK, method.dim), grids.pulls.dtype))

    return lax.map(jax.checkpoint(block), jnp.arange(blocks, dtype=np.int32)).reshape(-1, method.dim)
