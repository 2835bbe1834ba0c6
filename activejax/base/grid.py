"""Uniform grids on the host."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from activejax.base.linalg import product
from activejax.base.pytree import replace
from activejax.base.shapes import Values

HostDensity = Callable[[np.ndarray], np.ndarray]  # log-density of points (n, dim), in float64
Wraps = bool | np.ndarray  # for each axis, or for all: whether its cells tile one period


class Grid(NamedTuple):
    origin: np.ndarray  # (dim,) position of the first node
    spacing: np.ndarray
    shape: tuple[int, ...]
    periodic: Wraps = False

    @classmethod
    def of_cells(cls, low: np.ndarray, high: np.ndarray, shape: ArrayLike, periodic: Wraps = False) -> "Grid":
        """The centres of the cells that tile a box."""
        spacing = (high - low) / np.array(shape)
        return cls(low + spacing / 2, spacing, tuple(map(int, np.ravel(shape))), periodic)

    def wraps(self) -> np.ndarray:
        return np.broadcast_to(self.periodic, len(self.shape))

    def modes(self, other: str) -> list[str]:
        """How SciPy's filters are to extend each axis."""
        return ["wrap" if wraps else other for wraps in self.wraps()]

    def periodic_axes(self) -> np.ndarray | None:
        low, high = self.box()
        return np.where(self.wraps(), [low, high - low], 0.0) if self.wraps().any() else None

    def axes(self) -> list[np.ndarray]:
        return [start + step * np.arange(size) for start, step, size in zip(*self[:3], strict=True)]

    def points(self) -> np.ndarray:
        return np.stack(np.meshgrid(*self.axes(), indexing="ij", copy=False), axis=-1).reshape(-1, len(self.shape))

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        low = self.origin - self.spacing / 2
        return low, low + self.spacing * self.shape

    def for_blur(self, var: float, reach: float, coarseness: float = 0.4, spare: int = 0) -> "Grid":
        """Coarse enough for a blur of `var`, and wide enough for one of `reach`, with `spare` more nodes a side."""
        low, high = self.box()
        spacing = np.maximum(self.spacing, coarseness * var**0.5)
        shape = np.ceil((high - low) / spacing - 1e-9) + 2 * (np.ceil(4.5 * reach**0.5 / spacing) + spare)
        around = np.maximum(np.ceil((high - low) / spacing - 1e-9), 12)
        spacing = np.where(self.wraps(), (high - low) / around, spacing)
        shape = np.where(self.wraps(), around + 8 * spare, shape)  # a spline's own ends must be far from the seam
        periodic = self.wraps() & (spare == 0)
        return Grid((low + high) / 2 - spacing * (shape - 1) / 2, spacing, tuple(map(int, shape)), periodic)

    def padded(self, nodes: int) -> "Grid":
        """With more nodes at both ends of each open axis."""
        more = np.where(self.wraps(), 0, nodes)
        return replace(self, origin=self.origin - more * self.spacing, shape=tuple((self.shape + 2 * more).tolist()))

    def pad(self, values: np.ndarray, nodes: int) -> np.ndarray:
        return np.pad(values, [(0, 0) if wraps else (nodes, nodes) for wraps in self.wraps()])


def marginal(masses: np.ndarray, axis: int) -> np.ndarray:
    return masses.sum(axis=tuple(other for other in range(masses.ndim) if other != axis))


def in_batches(fn: Callable[[np.ndarray], np.ndarray], points: np.ndarray, batch: int) -> np.ndarray:
    """Apply a compiled function of (batch, dim) to any number of points, without compiling again."""
    padded = np.pad(points, ((0, -len(points) % batch), (0, 0)), mode="edge")
    parts = [fn(part) for part in padded.reshape(-1, batch, points.shape[1])]
    return np.concatenate([np.asarray(part) for part in parts])[: len(points)]


def along_axes(matrices: Sequence[Values], values: Values) -> Values:
    """Each matrix applied along its own axis, in NumPy or JAX."""
    for axis, matrix in enumerate(matrices):
        values = product(values.swapaxes(axis, -1), matrix.T).swapaxes(axis, -1)
    return values
