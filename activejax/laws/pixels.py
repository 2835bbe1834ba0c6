"""The pixel grid that frames are shown on, and what happens at its edges."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import splines
from activejax.base.grid import Grid
from activejax.base.pytree import pytree, static
from activejax.base.shapes import Columns, Values
from activejax.densities.extent import wrapped
from activejax.laws.chamber import Chamber
from activejax.storage.registry import stored

OPEN, PERIODIC, WALLS = "open", "periodic", "walls"
_GHOSTS = 2  # pixels added beyond each closed edge, so that every place inside has a whole stencil


@stored("chamber")
@pytree
class Pixels:
    low: Values  # (dim,) the outer corners of the pixels
    high: Values
    shape: tuple[int, ...] = static()
    edges: tuple[str, ...] = static()  # for each axis. Beyond an open one there is no force

    @classmethod
    def around(cls, padded_shape: tuple[int, ...], low: Values, high: Values, edge: str) -> "Pixels":
        """For a frame that is padded already, with closed edges of one kind."""
        return cls(low, high, tuple(size - 2 * _GHOSTS for size in padded_shape), (edge,) * len(padded_shape))

    def spacing(self) -> Values:
        return (self.high - self.low) / np.array(self.shape, self.low.dtype)

    def grid(self) -> Grid:
        return Grid.of_cells(np.asarray(self.low, float), np.asarray(self.high, float), self.shape, self.has(PERIODIC))

    @classmethod
    def tiling(cls, chamber: Chamber, shape: ArrayLike) -> "Pixels":
        edges = tuple(PERIODIC if wraps else WALLS for wraps in chamber.periodic)
        return cls(
            np.asarray(chamber.low, float), np.asarray(chamber.high, float), tuple(np.ravel(shape).tolist()), edges
        )

    def has(self, edge: str) -> np.ndarray:
        return np.array(self.edges) == edge

    def periodic_axes(self) -> Values:
        if PERIODIC not in self.edges:
            return None
        ends = self.low.__array_namespace__().stack([self.low, self.high - self.low])
        return ends * self.has(PERIODIC).astype(ends.dtype)[None]

    def confined(self, x: Columns) -> Columns:
        """A swimmer that meets a wall slides along it. A `Chamber` takes this over, where the frames have one."""
        if WALLS not in self.edges:
            return x
        return jnp.where(self.has(WALLS)[:, None], jnp.clip(x, self.low[:, None], self.high[:, None]), x)

    def padded(self, frames: Values) -> Values:
        """Frames (..., x, y, z) with their ghost pixels. At a wall these carry the slope on."""
        xp = frames.__array_namespace__()
        for axis, edge in enumerate(self.edges, frames.ndim - len(self.edges)):
            widths = [(_GHOSTS, _GHOSTS) if other == axis else (0, 0) for other in range(frames.ndim)]
            if edge == PERIODIC:
                frames = xp.pad(frames, widths, "wrap")
            elif edge == WALLS:
                frames = xp.pad(frames, widths, "reflect", reflect_type="odd")
        return frames

    def locate(self, x: Columns) -> tuple[Array, Array, Array]:
        """In a padded frame: the flat indices around each point, its place among them, and how far outside it is."""
        ghosts = _GHOSTS * ~self.has(OPEN)
        spacing, shape = self.spacing()[:, None], jnp.array(self.shape + 2 * ghosts, np.int32)
        u = (wrapped(x, self.periodic_axes()) - self.low[:, None]) / spacing + (ghosts[:, None] - 0.5).astype(x.dtype)
        first, t, outside = splines.locate(u, shape, 2)
        return splines.stencil(first, shape, 2), t, outside

    def blurred(self, frames: np.ndarray, width: float) -> np.ndarray:
        """Frames (frames, x, y, z) as optics with this Gaussian blur show them."""
        if not width:
            return frames
        from scipy import ndimage

        grid = self.grid()
        return ndimage.gaussian_filter(frames, (0, *(width / grid.spacing)), mode=["nearest", *grid.modes("reflect")])
