"""Uniform grids on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

HostDensity = Callable[[np.ndarray], np.ndarray]  # log-density of points (n, dim), in float64


class Grid(NamedTuple):
    origin: np.ndarray  # (dim,) position of the first node
    spacing: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def of_cells(cls, low: np.ndarray, high: np.ndarray, shape: np.ndarray | tuple[int, ...]) -> "Grid":
        """The centres of the cells that tile a box."""
        spacing = (high - low) / np.array(shape)
        return cls(low + spacing / 2, spacing, tuple(int(size) for size in shape))

    def axes(self) -> list[np.ndarray]:
        return [start + step * np.arange(size) for start, step, size in zip(*self, strict=True)]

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
        return Grid((low + high) / 2 - spacing * (shape - 1) / 2, spacing, tuple(map(int, shape)))

    def padded(self, nodes: int) -> "Grid":
        return Grid(self.origin - nodes * self.spacing, self.spacing, tuple(size + 2 * nodes for size in self.shape))


def marginal(masses: np.ndarray, axis: int) -> np.ndarray:
    return masses.sum(axis=tuple(other for other in range(masses.ndim) if other != axis))


def in_batches(fn: Callable[[np.ndarray], np.ndarray], points: np.ndarray, batch: int) -> np.ndarray:
    """Apply a compiled function of (batch, dim) to any number of points, without compiling again."""
    padded = np.pad(points, ((0, -len(points) % batch), (0, 0)), mode="edge")
    parts = [fn(part) for part in padded.reshape(-1, batch, points.shape[1])]
    return np.concatenate([np.asarray(part) for part in parts])[: len(points)]
