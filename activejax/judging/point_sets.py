"""Check the two sets that a metric compares, and keep count of lost particles."""

import warnings
from typing import NamedTuple

import numpy as np

from activejax.base import checks
from activejax.base.shapes import Points
from activejax.densities.extent import wrapped


class PointSet(NamedTuple):
    positions: np.ndarray  # (n, dim) float64
    lost: np.ndarray  # (n,)
    periodic_axes: np.ndarray | None = None  # the periodic axes, as in an `Extent`

    def kept(self) -> np.ndarray:
        return self.positions[~self.lost]

    def take(self, rows: np.ndarray) -> "PointSet":
        return PointSet(self.positions[rows], self.lost[rows], self.periodic_axes)

    def with_lost_far_from(self, reference: np.ndarray) -> np.ndarray:
        outside = reference.max(axis=0) + np.ptp(reference, axis=0)
        return np.where(self.lost[:, None], outside, self.positions)


def point_set(name: str, points: Points) -> PointSet:
    positions = np.asarray(checks.numbers_in(points))
    if positions.dtype.kind not in "iufb":
        raise ValueError(f"The {name} set must be an array of numbers or a Result, not {type(points).__name__}.")
    positions = positions[:, None] if positions.ndim == 1 else positions
    if positions.ndim != 2:
        raise ValueError(f"The {name} set must have shape (n, dim), not {positions.shape}.")
    if positions.size == 0:
        raise ValueError(f"The {name} set is empty. Give at least one point.")
    broken = ~np.isfinite(positions).all(axis=1)
    if hasattr(points, "lost"):
        periodic_axes = getattr(points, "periodic_axes", None)
        periodic_axes = None if periodic_axes is None else np.asarray(periodic_axes, np.float64)
        return PointSet(positions.astype(np.float64), broken | np.asarray(points.lost), periodic_axes)
    if broken.any() and name == "generated":
        checks.warn(f"{broken.sum():,} generated points are not finite. They count as lost, against the method.")
    return PointSet(positions.astype(np.float64), broken)


def checked_pair(generated: Points, reference: Points, *, on_rings: bool = True) -> tuple[PointSet, np.ndarray]:
    """If either set knows of periodic axes, each becomes two, a ring on which distances pass through the seam."""
    first, second = point_set("generated", generated), point_set("reference", reference)
    if second.lost.any():
        raise ValueError(f"{second.lost.sum():,} reference points are lost or not finite. Remove those rows.")
    dims = first.positions.shape[1], second.positions.shape[1]
    if dims[0] != dims[1]:
        raise ValueError(f"The generated set has dimension {dims[0]} and the reference {dims[1]}. They must match.")
    periodic_axes = second.periodic_axes if first.periodic_axes is None else first.periodic_axes
    if periodic_axes is None:
        return first, second.positions
    if on_rings:
        return PointSet(_on_rings(first.positions, periodic_axes), first.lost), _on_rings(
            second.positions, periodic_axes
        )
    return PointSet(wrapped(first.positions.T, periodic_axes).T, first.lost, periodic_axes), wrapped(
        second.positions.T, periodic_axes
    ).T


def _on_rings(points: np.ndarray, periodic_axes: np.ndarray) -> np.ndarray:
    is_periodic = periodic_axes[1] > 0
    radii = periodic_axes[1, is_periodic] / (2 * np.pi)
    angles = points[:, is_periodic] / radii
    return np.hstack([points[:, ~is_periodic], radii * np.cos(angles), radii * np.sin(angles)])


def at_most(points: np.ndarray, size: int, generator: np.random.Generator) -> np.ndarray:
    return points if len(points) <= size else points[generator.choice(len(points), size, replace=False)]


def cluster_centres(points: np.ndarray, clusters: int, generator: np.random.Generator) -> np.ndarray:
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    model = KMeans(min(clusters, len(points)), n_init=1, random_state=generator.integers(2**31))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # fewer distinct points is fine
        return model.fit(points).cluster_centers_


def shares_by_centre(points: np.ndarray, centres: np.ndarray, total: int) -> np.ndarray:
    """The share of `total` that lies nearest to each centre."""
    from scipy.cluster.vq import vq

    origin = centres.mean(axis=0)
    nearest = vq(points - origin, centres - origin)[0] if len(points) else np.empty(0, int)
    return np.bincount(nearest, minlength=len(centres)) / total
