"""Find the flat walls of a density's support, and tell its edge from a fault in the function."""

from typing import NamedTuple

import numpy as np

from activejax.base import checks
from activejax.base.grid import HostDensity
from activejax.sources.domain import Domain
from activejax.sources.tabulation.cloud import Cloud, robust_frame

_RAYS = 96


class Wall(NamedTuple):
    """The support lies where normal·x > offset."""

    normal: np.ndarray
    offset: float

    def axis(self) -> int | None:
        return int(np.flatnonzero(self.normal)[0]) if np.count_nonzero(self.normal) == 1 else None


def _crossings(density: HostDensity, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
    for _ in range(56):
        middle = (inside + outside) / 2
        values = density(middle)
        is_in = (values > -np.inf)[:, None]
        inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
    return inside


def find_walls(density: HostDensity, cloud: Cloud, domain: Domain, generator: np.random.Generator) -> list[Wall]:
    """Those that were declared or are found, and that the mass comes near."""
    dim = cloud.points.shape[1]
    walls = [
        Wall(sign * np.eye(dim)[axis], sign * limit)
        for sign, limits in ((1, domain.low), (-1, domain.high))
        for axis, limit in enumerate(limits)
        if np.isfinite(limit)
    ]
    walls += [Wall(-1.0 * (domain.sticks == stick), -1.0) for stick in range(domain.sticks.max() + 1)]
    unexplained = domain.holds(cloud.empty)
    if unexplained.any():
        typical = cloud.points[cloud.resampled(2048)]
        centre, frame = robust_frame(typical)
        inverse, outside = np.linalg.inv(frame), cloud.empty[unexplained]
        offsets = (outside - centre) @ inverse.T
        lengths = np.linalg.norm(offsets, axis=1) + 1e-300
        headings = generator.standard_normal((_RAYS if dim > 1 else 24, dim))
        headings /= np.linalg.norm(headings, axis=1, keepdims=True)
        ends = np.argmax(headings @ offsets.T / lengths - 0.02 * np.log(lengths), axis=1)  # near, in every direction
        starts = generator.choice(typical, len(ends))
        border = _crossings(density, starts, outside[ends])
        _check_nan(density, cloud, starts, border, cloud.is_nan[unexplained][ends])
        for wall in _planes(border, centre, frame, generator):
            if _bounds(wall, cloud):
                walls = [*(other for other in walls if not np.array_equal(wall.normal, other.normal)), wall]
    return [wall for wall in walls if _is_near(wall, cloud) and not domain.periodic[wall.normal != 0].any()]


def _bounds(wall: Wall, cloud: Cloud) -> bool:
    return bool(cloud.weights[cloud.points @ wall.normal < wall.offset].sum() < 1e-6)


def _is_near(wall: Wall, cloud: Cloud) -> bool:
    nearest, lower, upper = cloud.quantiles(cloud.points @ wall.normal - wall.offset, [1e-4, 0.1, 0.9])
    return bool(nearest < upper - lower)


def _planes(border: np.ndarray, centre: np.ndarray, frame: np.ndarray, generator: np.random.Generator) -> list[Wall]:
    """By consensus: the planes through a few of these points that many others lie on."""
    dim, inverse, walls = len(centre), np.linalg.inv(frame), []
    left = border
    while len(left) > 2 * dim + 1:
        z = (left - centre) @ inverse.T
        subsets = z[np.argsort(generator.uniform(size=(600, len(z))), axis=1)[:, :dim]]
        normals = np.linalg.svd(subsets - subsets[:, :1])[2][:, -1]
        on_plane = np.abs(normals @ z.T - np.sum(normals * subsets[:, 0], axis=1)[:, None]) < 1e-6
        members = on_plane[on_plane.sum(axis=1).argmax()]
        if members.sum() <= 2 * dim + 1:
            break
        points, left = left[members], left[~members]
        normal = np.linalg.svd(z[members] - z[members].mean(axis=0))[2][-1] @ inverse
        sizes = np.abs(normal) * np.linalg.norm(frame, axis=1)
        normal = np.where(sizes > 1e-5 * sizes.max(), normal, 0)
        normal = np.array([_rounded(part, 1e-9 * abs(part)) for part in normal / abs(normal[sizes.argmax()])])
        normal *= np.sign(np.median(centre @ normal - points @ normal)) or 1
        heights = points @ normal
        walls.append(
            Wall(normal, _rounded(heights.max(), 4 * np.ptp(heights) + 1e-13 * np.linalg.norm(normal @ frame)))
        )
    return walls


def _rounded(value: float, tolerance: float) -> float:
    """The shortest decimal that near, since limits such as 0 and 1 must be met exactly."""
    options = [0.0, *(float(f"{value:.{digits}e}") for digits in range(17))]
    return next(option for option in options if abs(option - value) <= tolerance)


def _check_nan(density: HostDensity, cloud: Cloud, starts: np.ndarray, border: np.ndarray, is_nan: np.ndarray) -> None:
    """At the edge of a function's domain, the density vanishes or its slope is infinite. A plain cliff is suspect."""
    starts, border = starts[is_nan], border[is_nan]
    if not len(border):
        return
    high = cloud.quantiles(cloud.values, 0.1) - 2
    nearest, nearer, near = (density(border + share * (starts - border)) for share in (1e-8, 1e-5, 1e-2))
    with np.errstate(invalid="ignore"):
        is_cliff = (np.abs(nearer - nearest) < 0.005 * np.abs(near - nearer) + 1e-9) & (nearest > high)
    if not is_cliff.any():
        return
    starts, border = starts[is_cliff], border[is_cliff]
    beyond = border + np.geomspace(1e-3, 30, 24)[:, None, None] * (border - starts)
    place = f"x = {border[0].round(6).tolist()}"
    if (density(beyond.reshape(-1, border.shape[1])) > high).any():
        raise ValueError(
            f"The log-density is NaN amid high density, near {place}. Mend the function there, "
            "or return -inf if the hole is meant."
        )
    checks.warn(
        f"The log-density turns NaN where it is still high, near {place}. That was taken as the edge of its support. "
        "If it is, say so with support= or by returning -inf. If not, mend the function."
    )
