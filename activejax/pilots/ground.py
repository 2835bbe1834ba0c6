"""A chamber cut into cells, on which pilots are counted and frames are shown."""

import jax
import numpy as np
from jax import Array

from activejax.base.compiling import program
from activejax.base.grid import Grid
from activejax.base.hardware import CHUNK
from activejax.base.pytree import as_arrays, float_type, pytree, replace
from activejax.base.shapes import Columns, Rows, Values
from activejax.base.threads import on_all_cores
from activejax.laws.chamber import Chamber
from activejax.laws.frames import REACH, on_own_side
from activejax.laws.pixels import Pixels
from activejax.pilots.fields import deposited, openings

_MOST_CELLS = {1: 2048, 2: 256**2, 3: 48**3}
_USUAL_CELLS = {1: 512, 2: 160**2, 3: 40**3}  # that an edge or a thin wall is given, since none would be too many
_FEWEST_CELLS = {1: 256, 2: 48**2, 3: 24**3}
_CELL = 0.3  # of the width of the finest feature, which the cells then blur by about a hundredth of its mass
_CELL_AT_EDGES = 0.06  # an edge is sharper than any feature's width tells
_LEAST_VOLUME = 0.02  # of a cell that counts as free
_BATCH = 2**16  # points that are counted in one call


@pytree
class Ground:
    chamber: Chamber
    cells: Pixels
    volumes: Values = None  # the free share of each cell, or None if there are no obstacles
    nearest: Values = None  # the flat index of the nearest free cell

    def counts(self, x: Columns) -> Array:
        counts = deposited(self.cells, on_own_side(self.chamber, self.cells, x))
        return counts if self.volumes is None else counts * (self.volumes > 0).astype(counts.dtype)

    def filled(self, field: Array) -> Array:
        """With the nearest free cell's value in each solid one."""
        return field if self.nearest is None else field.ravel()[self.nearest]

    def free_shares(self) -> np.ndarray:
        return np.ones(self.cells.shape) if self.volumes is None else np.asarray(self.volumes, float)

    def masses(self, points: Values) -> np.ndarray:
        """The share of these points in each cell, on the host."""
        counts = _counted(replace(self, volumes=None, nearest=None), points) * (self.free_shares() > 0)
        return counts / counts.sum()

    def parts(self) -> np.ndarray:
        """A number for each cell, which is the same wherever a swimmer can get from one to the other."""
        from scipy import sparse

        numbers = np.arange(np.prod(self.cells.shape)).reshape(self.cells.shape)
        is_open = [share > 0 for share in openings(self.cells, self.free_shares())]
        ends = np.hstack([[numbers[mask], np.roll(numbers, -1, axis)[mask]] for axis, mask in enumerate(is_open)])
        links = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (numbers.size,) * 2)
        return sparse.csgraph.connected_components(links, directed=False)[1].reshape(self.cells.shape)


def cells_for(chamber: Chamber, feature: float, has_edges: bool) -> Pixels:
    """That resolve features of this variance, and the chamber's thinnest wall."""
    sides, dim = np.asarray(chamber.high - chamber.low, float), chamber.dim
    most, usual, fewest = (
        (sides.prod() / count[dim]) ** (1 / dim) for count in (_MOST_CELLS, _USUAL_CELLS, _FEWEST_CELLS)
    )
    cell = _CELL * feature**0.5
    if has_edges:
        cell = min(cell, max(_CELL_AT_EDGES * feature**0.5, usual))
    if chamber.solids is not None:
        cell = min(cell, max(2 * float(chamber.solids.stride) / REACH, usual))
    cell = sides.max() / (
        8 * np.ceil(sides.max() / np.clip(cell, most, fewest) / 8 - 0.25)
    )  # so that few sizes compile
    return Pixels.tiling(chamber, np.maximum(np.round(sides / cell), 8).astype(int))


def ground_for(chamber: Chamber, cells: Pixels) -> Ground:
    bare = Ground(*jax.device_get((chamber, cells)))
    if chamber.solids is None:
        return bare
    from scipy import ndimage

    raster = Grid.of_cells(np.asarray(chamber.low), np.asarray(chamber.high), chamber.solids.is_solid.shape)
    is_free = np.asarray(chamber.solids.table)[:, 0] > 0
    volumes = _counted(bare, raster.points()[is_free]) * raster.spacing.prod() / cells.spacing().prod()
    volumes[volumes < _LEAST_VOLUME] = 0
    nearest = ndimage.distance_transform_edt(volumes == 0, cells.spacing(), return_distances=False, return_indices=True)
    return replace(bare, volumes=volumes, nearest=np.ravel_multi_index(tuple(nearest), cells.shape).astype(np.int32))


def _counted(ground: Ground, points: Values) -> np.ndarray:
    """In batches of one size, so that one program serves. The last is padded with NaN."""
    ground, dim = as_arrays(ground), points.shape[1]
    batches = np.pad(np.asarray(points, float_type()), [(0, -len(points) % _BATCH), (0, 0)], constant_values=np.nan)
    batches = batches.reshape(-1, _BATCH, dim)
    compiled = program(_counts, CHUNK, ground, batches[0]).result()
    return sum(np.asarray(one, float) for one in on_all_cores(lambda batch: compiled(ground, batch), batches))  # type: ignore[return-value]


@jax.jit
def _counts(ground: Ground, points: Rows) -> Array:
    return ground.counts(points.T)
