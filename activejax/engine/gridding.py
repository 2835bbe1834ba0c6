"""Work a costly drift out on a grid once a step, so that each particle makes one cheap look-up.

Whether and how this is done depends on the target and the plan alone, never on the number of particles.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base import splines
from activejax.base.compiling import BRISK, accepted, set_up, working_device
from activejax.base.fusion import in_memory
from activejax.base.pytree import is_traced, pytree, replace
from activejax.base.shapes import Columns
from activejax.base.threads import alongside, on_all_cores
from activejax.densities.extent import wrapped
from activejax.densities.target import concrete_extent
from activejax.laws.guided import Guided
from activejax.laws.schedule import Plan
from activejax.particles import Particle

_CELL = 0.25  # of the finest width at each step. Interpolation then smooths the drift by 1% of that variance
_REACH = 4.5  # standard deviations of the blur, around the target's box
_MOST_NODES = 2**24  # over all steps
_BLOCK = 1024  # nodes worked out at once


@pytree
class DriftGrids:
    """Each field has a row for every time of the plan. A grid fills the start of its row of `values`."""

    origins: Any  # (times, dim)
    spacings: Any
    shapes: Any
    pulls: Any  # (times,) the rate at which particles outside are drawn back
    values: Any  # (times, dim, nodes)
    circles: Any  # of the target's extent

    def _located(self, index: Array, x: Columns) -> tuple[Array, Columns, Columns]:
        """The first node of each point's cell, its place in that cell, and the drift that draws it onto the grid."""
        spacing, shape = self.spacings[index][:, None], self.shapes[index]
        u = (wrapped(x, self.circles) - self.origins[index][:, None]) / spacing
        top = (shape[:, None] - 1).astype(x.dtype)
        inside = jnp.where(u > 0, jnp.where(u < top, u, top), 0)  # NaN gets a valid node too
        first = jnp.minimum(jnp.floor(lax.stop_gradient(inside)), top - 1)
        return first.astype(np.int32), inside - first, self.pulls[index] * spacing * (inside - u)

    def drift(self, index: Array, x: Columns) -> Columns:
        (_, dim, size), shape = self.values.shape, self.shapes[index]
        first, t, pull = in_memory(self._located(index, x))
        strides = [math.prod(shape[later] for later in range(axis + 1, dim)) for axis in range(dim)]
        rows = (index.astype(np.int32) * dim + np.arange(dim, dtype=np.int32)[:, None]) * size
        base = rows + splines.flat_index(first, shape)[None]
        flat = self.values.reshape(-1)
        corners = [
            flat.at[base + sum(stride for stride, up in zip(strides, ups, strict=True) if up)].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            for ups in itertools.product((False, True), repeat=dim)
        ]
        for axis in reversed(range(dim)):
            corners = [
                low + t[axis][None] * (high - low) for low, high in zip(corners[::2], corners[1::2], strict=True)
            ]
        return corners[0] + pull


def most_nodes(method: Any) -> int:
    """In any one step's grid. 0 for a drift that is to be worked out for each particle."""
    if not (isinstance(method, Guided) and method.suits_grids and method.target._is_costly):
        return 0
    if method.dim > 3 or is_traced(method.target):
        return 0
    extent = concrete_extent(method.target)
    widths = np.asarray(extent.high - extent.low, np.float64) / min(3 * extent.finest, extent.feature) ** 0.5
    return _BLOCK * math.ceil(np.prod(np.hypot(widths, 2 * _REACH) / _CELL + 3) / _BLOCK)  # which bounds every blur's


def drift_grids(
    method: Any, particle: Particle, plan: Plan, nodes: int, meanwhile: Callable[[DriftGrids], object]
) -> DriftGrids | None:
    """`meanwhile` gets empty grids of the right shape, and runs while the program that fills them compiles."""
    if plan.euler or plan.is_plain or not 0 < nodes * len(plan.time_left) <= _MOST_NODES:
        return None
    extent, blocks = method.target._extent(), nodes // _BLOCK
    grids = _laid_out(replace(method, target=None), particle, plan, extent)
    job = method, particle, plan, grids
    if is_traced(job) or working_device().platform != "cpu":
        return replace(grids, values=_all_blocks(*job, blocks))
    values = np.zeros((len(plan.time_left), method.dim, blocks * _BLOCK), extent.low.dtype)
    counts = np.prod(np.asarray(grids.shapes), axis=1)
    lowered, options = _block.lower(*job, np.int32(0), np.int32(0)), accepted(BRISK)
    compiled = alongside(lambda: lowered.compile(options), lambda: meanwhile(replace(grids, values=values)))

    def fill(index: int) -> None:
        for first in range(0, counts[index], _BLOCK):
            values[index, :, first : first + _BLOCK] = compiled(*job, np.int32(index), np.int32(first))

    on_all_cores(fill, range(len(values)))
    return replace(grids, values=jax.device_put(values))


@set_up()
def _laid_out(method: Guided, particle: Particle, plan: Plan, extent: Any) -> DriftGrids:
    method, particle, plan = lax.stop_gradient((method, particle, plan))
    resolved = jnp.minimum(3 * extent.finest, extent.feature)
    blurs = method.blur(particle, plan.time_left)[:, None]
    margins = _REACH * jnp.sqrt(blurs) * jnp.where(extent.is_periodic(), 0, 1).astype(blurs.dtype)[None]
    widths = (extent.high - extent.low)[None] + 2 * margins
    cells = jnp.maximum(
        jnp.ceil(widths / (_CELL * jnp.sqrt(blurs + resolved))), 16 * (margins == 0).astype(blurs.dtype)
    )
    pulls = method.stiffness(particle, plan.time_left, plan.finest)
    return DriftGrids(
        extent.low[None] - margins, widths / cells, cells.astype(np.int32) + 1, pulls, None, extent.circles
    )


@jax.jit
def _block(method: Guided, particle: Particle, plan: Plan, grids: DriftGrids, index: Array, first: Array) -> Columns:
    rest, places = first + jnp.arange(_BLOCK, dtype=np.int32), []
    for axis in reversed(range(method.dim)):
        places.append(lax.rem(rest, grids.shapes[index, axis]))
        rest = lax.div(rest, grids.shapes[index, axis])
    x = grids.origins[index][:, None] + grids.spacings[index][:, None] * jnp.stack(places[::-1]).astype(
        grids.pulls.dtype
    )
    return method.suited_to(plan).drift(particle, x, plan.time_left[index])


@jax.jit(static_argnums=4)
def _all_blocks(method: Guided, particle: Particle, plan: Plan, grids: DriftGrids, blocks: int) -> Array:
    times = len(plan.time_left)
    indices, numbers = np.indices((times, blocks), np.int32).reshape(2, -1)
    block = jax.checkpoint(functools.partial(_block, method, particle, plan, grids))
    values = lax.map(lambda pair: block(*pair), (indices, numbers * np.int32(_BLOCK)))
    return values.reshape(times, blocks, method.dim, _BLOCK).swapaxes(1, 2).reshape(times, method.dim, -1)
