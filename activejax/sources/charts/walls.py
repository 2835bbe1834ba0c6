"""Find the flat walls of a density's support, tell its edge from a fault in the function, and map walls away."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from activejax.base import checks
from activejax.base.grid import HostDensity
from activejax.densities.coordinates import Affine, Limits, Map, Simplex, chained
from activejax.sources.domain import Domain
from activejax.sources.exploring.draws import WeightedDraws, robust_frame

_RAYS = 8  # at a time


class Wall(NamedTuple):
    """The support lies where normal·x > offset."""

    normal: np.ndarray
    offset: float

    def axis(self) -> int | None:
        return int(np.flatnonzero(self.normal)[0]) if np.count_nonzero(self.normal) == 1 else None


def _crossings(density: HostDensity, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
    for _ in range(56):
        middle = (inside + outside) / 2
        is_in = (density(middle) > -np.inf)[:, None]
        inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
    return inside


def find_walls(
    density: HostDensity, cloud: WeightedDraws, domain: Domain, generator: Generator
) -> tuple[list[Wall], bool]:
    """Those that were declared or are found, and that the mass comes near. And whether any other edge is."""
    dim = cloud.points.shape[1]
    normals, offsets = np.vstack([np.eye(dim), -np.eye(dim)]), np.append(domain.low, -domain.high)
    walls = [Wall(normals[side], offsets[side]) for side in np.flatnonzero(np.isfinite(offsets))]
    walls += [Wall(-1.0 * (domain.sticks == stick), -1.0) for stick in range(domain.sticks.max() + 1)]
    typical = cloud.typical(2048)
    # Where a table's cloud had no density. A cloud in many dimensions seldom strays, so some points are made to.
    strays = typical + 2 * (generator.permutation(typical) - generator.permutation(typical))
    outside = strays[~(density(strays) > -np.inf)] if dim > 3 else cloud.points[cloud.values == -np.inf]
    outside, is_curved, misses = outside[domain.holds(outside)], False, 0
    centre, frame = robust_frame(typical) if len(outside) else (typical[0], np.eye(dim))
    while len(outside) and misses < 4:
        offsets = np.linalg.solve(frame, (outside - centre).T)
        lengths, headings = np.linalg.norm(offsets, axis=0) + 1e-300, generator.standard_normal((_RAYS, dim))
        headings /= np.linalg.norm(headings, axis=1, keepdims=True)
        ends = outside[np.argmax(headings @ offsets / lengths - 0.02 * np.log(lengths), axis=1)]  # near, on all sides
        # Each ray is a narrow bundle. Its crossings lie in one plane if the wall is flat there.
        starts = generator.choice(typical, (_RAYS, dim + 4))
        starts = starts[:, :1] + 0.05 * (starts - starts[:, :1])
        borders = _crossings(density, starts.reshape(-1, dim), ends.repeat(dim + 4, axis=0)).reshape(starts.shape)
        _check_nan(density, cloud, starts[:, 0], borders[:, 0], np.isnan(density(ends)))
        count = len(outside)
        for border, start in zip(borders, starts[:, 0], strict=True):
            wall = _plane(border, centre, frame)
            if wall is None or not _bounds(wall, cloud):
                is_curved |= density((border[0] + 0.01 * (start - border[0]))[None])[0] > cloud.values.max() - 12
            elif (is_beyond := outside @ wall.normal <= wall.offset).any():
                walls = [*(other for other in walls if not np.array_equal(wall.normal, other.normal)), wall]
                outside = outside[~is_beyond]
        misses += len(outside) == count
    walls = [wall for wall in walls if _is_near(wall, cloud) and not domain.periodic[wall.normal != 0].any()]
    return walls, bool(is_curved and len(outside))


def _bounds(wall: Wall, cloud: WeightedDraws) -> bool:
    return bool(cloud.weights[cloud.points @ wall.normal < wall.offset].sum() < 1e-6)


def _is_near(wall: Wall, cloud: WeightedDraws) -> bool:
    nearest, lower, upper = cloud.quantiles(cloud.points @ wall.normal - wall.offset, [1e-4, 0.1, 0.9])
    return bool(nearest < upper - lower)


def _plane(points: np.ndarray, centre: np.ndarray, frame: np.ndarray) -> Wall | None:
    inverse = np.linalg.inv(frame)
    _, lengths, axes = np.linalg.svd((points - points.mean(axis=0)) @ inverse.T)
    if lengths[-1] > 1e-6 * lengths[:-1].min(initial=1):
        return None
    normal = axes[-1] @ inverse
    sizes = np.abs(normal) * np.linalg.norm(frame, axis=1)
    normal = np.where(sizes > 1e-5 * sizes.max(), normal, 0)
    normal = np.array([_rounded(part, 1e-9 * abs(part)) for part in normal / abs(normal[sizes.argmax()])])
    normal *= np.sign(np.median(centre @ normal - points @ normal)) or 1
    heights = points @ normal
    return Wall(normal, _rounded(heights.max(), 4 * np.ptp(heights) + 1e-13 * np.linalg.norm(normal @ frame)))


def _rounded(value: float, tolerance: float) -> float:
    """The shortest decimal that near, since limits such as 0 and 1 must be met exactly."""
    options = [0.0, *(float(f"{value:.{digits}e}") for digits in range(17))]
    return next(option for option in options if abs(option - value) <= tolerance)


def _check_nan(
    density: HostDensity, cloud: WeightedDraws, starts: np.ndarray, border: np.ndarray, is_nan: np.ndarray
) -> None:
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
        raise ValueError(f"The log-density is NaN amid high density, near {place}. Mend it, or return -inf for a hole.")
    checks.warn(
        f"The log-density turns NaN where it is still high, near {place}. That was taken as the edge of its support. "
        "If it is, say so with support= or by returning -inf. If not, mend the function."
    )


def beyond_walls(walls: list[Wall], typical: np.ndarray, periodic: np.ndarray) -> Map | None:
    """The map that sends the walls to infinity."""
    dim = len(periodic)
    if not walls:
        return None
    low, high = axis_limits(walls, dim)
    oblique = [wall for wall in walls if wall.axis() is None]
    if not oblique:
        return Limits(low, high)
    member = oblique[0].normal < 0
    if len(oblique) == 1 and (oblique[0].normal <= 0).all() and np.isfinite(low[member]).all():
        normal, corner = oblique[0].normal, np.where(member, low, 0)
        spans = (normal @ corner - oblique[0].offset) / np.where(member, -normal, 1)
        others = Limits(np.where(member, -np.inf, low), np.where(member, np.inf, high))
        return chained(Simplex.of(member - 1, corner, spans), others)
    # Coordinates along the walls' normals, and at right angles to those where the cloud is round.
    frame, is_open = whitening(typical, periodic), ~periodic
    rows, low, high = np.eye(dim), np.full(dim, -np.inf), np.full(dim, np.inf)
    slots, taken = np.flatnonzero(is_open), np.empty((0, dim))
    for wall in walls:
        direction = wall.normal @ frame.matrix / np.linalg.norm(wall.normal @ frame.matrix)
        if len(taken) and (taken @ direction).min() < 1e-9 - 1:
            slot = slots[(taken @ direction).argmin()]
            high[slot] = -wall.offset * np.linalg.norm(rows[slot]) / np.linalg.norm(wall.normal)
        elif len(taken) < len(slots) and np.linalg.svd(np.vstack([taken, direction]))[1][-1] > 1e-3:
            rows[slots[len(taken)]], low[slots[len(taken)]] = wall.normal, wall.offset
            taken = np.vstack([taken, direction])
    rest = np.linalg.svd(np.vstack([taken, np.eye(dim)[periodic]]))[2][len(taken) + periodic.sum() :]
    rows[slots[len(taken) :]] = rest @ frame.inverse
    return chained(Affine.of(np.zeros(dim), np.linalg.inv(rows)), Limits(low, high))


def axis_limits(walls: list[Wall], dim: int) -> tuple[np.ndarray, np.ndarray]:
    limits = np.array([[-np.inf], [np.inf]]).repeat(dim, axis=1)
    for wall in walls:
        if (axis := wall.axis()) is not None:
            limits[int(wall.normal[axis] < 0), axis] = wall.offset / wall.normal[axis] + 0.0
    return limits[0], limits[1]


def on_open_axes(centre: np.ndarray, matrix: np.ndarray, periodic: np.ndarray) -> Affine:
    whole_centre, whole = np.zeros(len(periodic)), np.eye(len(periodic))
    whole_centre[~periodic], whole[np.ix_(~periodic, ~periodic)] = centre, matrix
    return Affine.of(whole_centre, whole)


def whitening(points: np.ndarray, periodic: np.ndarray) -> Affine:
    return on_open_axes(*robust_frame(points[:, ~periodic]), periodic)
