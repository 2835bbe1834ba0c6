"""Solids in a chamber, as the distance to the nearest on a fine raster."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from activejax.base import splines
from activejax.base.grid import Grid
from activejax.base.hardware import in_memory
from activejax.base.shapes import Columns, PerParticle, Values

_MARGIN = 1.0  # in cells, by which a solid is grown, so that no curve or corner pokes out of its raster
_TOLERANCE = 0.6  # in cells, by which a particle may be inside that. Distances on a raster are no smoother
_SMOOTHING = 1.5  # in cells, so that a slanted surface has its own normal and not those of its stairs


class Obstacles(NamedTuple):
    is_solid: Values  # on the raster, which tiles the chamber
    table: Values  # (cells, 1 + dim) the distance to the surface, which is negative inside, and the outward normal
    stride: Values  # half the thickness of the thinnest solid. A move this long cannot pass its middle
    tolerance: Values

    @classmethod
    def on(cls, raster: Grid, is_solid: np.ndarray) -> "Obstacles":
        from scipy import ndimage

        cell, dim = raster.spacing.max(), is_solid.ndim
        ghosts = np.where(raster.wraps(), np.array(raster.shape) // 8, 0)
        solid = np.pad(is_solid, np.stack([ghosts, ghosts], axis=1), "wrap")
        outside, depth = (ndimage.distance_transform_edt(side, raster.spacing) for side in (~solid, solid))
        raw = np.where(solid, cell / 2 - depth, outside - cell / 2).astype(np.float32)
        smooth = ndimage.gaussian_filter(raw, _SMOOTHING, mode="nearest")
        slopes = np.reshape(np.gradient(smooth, *raster.spacing), (dim, *solid.shape))
        normals = slopes / (np.sqrt(np.sum(slopes**2, axis=0)) + 1e-20)
        own = tuple(slice(more, more + size) for more, size in zip(ghosts, raster.shape, strict=True))
        is_deepest = solid & (depth >= ndimage.maximum_filter(depth, 3))
        thinnest = depth[own][is_deepest[own]].min(initial=depth.max()) + (_MARGIN - 0.5) * cell
        table = np.stack([part[own].ravel() for part in (np.minimum(raw, smooth) - _MARGIN * cell, *normals)], axis=1)
        return cls(is_solid, table.astype(np.float32), thinnest, _TOLERANCE * cell)

    def sensed(self, shares: Columns, sides: Values) -> tuple[PerParticle, Columns]:
        """The distance and the normal, at places given as shares of the chamber's sides. In NumPy or JAX."""
        xp, shape = shares.__array_namespace__(), np.array(self.is_solid.shape, shares.dtype)[:, None]
        places = xp.where(shares > 0, shares * shape, 0)  # NaN gets a valid cell too
        cells = xp.minimum(xp.floor(places), shape - 1)
        index = splines.flat_index(cells.astype(np.int32), self.is_solid.shape)
        if xp is np:
            distance, *normal = np.asarray(self.table)[index].T
        else:
            distance, *normal = jnp.asarray(self.table).at[in_memory(index)].get(mode="promise_in_bounds").T
        offsets = (places - cells - 0.5) * sides[:, None] / shape
        return functools.reduce(xp.add, map(xp.multiply, normal, offsets), distance), xp.stack(normal)
