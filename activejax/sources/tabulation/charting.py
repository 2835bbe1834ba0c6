"""Propose coordinates in which a grid can resolve a density, from weighted draws of it."""

import numpy as np

from activejax.densities.coordinates import Affine, Limits, Map, Simplex, Stretch, chained
from activejax.sources.tabulation.cloud import Cloud, robust_frame
from activejax.sources.tabulation.walls import Wall

_KNOTS = 4096
_LEVELS = np.concatenate([[1e-5], np.linspace(0.005, 0.995, 199), [1 - 1e-5]])
_CROWDED = 7.0  # the densest 2% of a marginal over its mean density. A Gaussian has 3.4


def charts(cloud: Cloud, walls: list[Wall], periodic: np.ndarray) -> list[Map]:
    """The most promising first: those whose density is nearest to uniform on its box."""
    typical = cloud.points[cloud.resampled(4096)]
    outer = _beyond_walls(walls, typical, periodic)
    with np.errstate(all="ignore"):
        freed = cloud.points.T if outer is None else outer.inward(cloud.points.T)
    kept = np.isfinite(freed).all(axis=0)
    cloud = cloud._replace(
        points=freed.T[kept], values=cloud.values[kept], weights=cloud.weights[kept] / cloud.weights[kept].sum()
    )
    options: list[tuple[float, Map]] = []
    for frame in _frames(cloud.points[cloud.resampled(20_000)], periodic):
        stretch = _stretch(cloud, frame.inward(cloud.points.T), periodic)
        inner = chained(frame, stretch)
        assert inner is not None
        y = inner.inward(cloud.points.T)
        whitening = _whitening(y.T[cloud.resampled(4096)], periodic)
        for last, penalty in ((None, 0.0), (whitening, 0.4))[: 1 if stretch is None else 2]:
            z = y if last is None else last.inward(y)
            chart = chained(outer, inner, last)
            assert chart is not None
            log_volume = sum(np.log(np.ptp(cloud.quantiles(row, [1e-4, 1 - 1e-4]))) for row in z)
            with np.errstate(over="ignore"):  # of a far tail's place, which is not needed
                log_densities = cloud.values + chart.outward(z)[1]
            height = np.mean(cloud.quantiles(log_densities, np.linspace(0.3, 0.995, 50)))
            options.append((height + log_volume + penalty + 0.03 * len(options), chart))
    return [chart for _, chart in sorted(options, key=lambda option: option[0])]


def _beyond_walls(walls: list[Wall], typical: np.ndarray, periodic: np.ndarray) -> Map | None:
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
    frame, is_open = _whitening(typical, periodic), ~periodic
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


def _on_open_axes(centre: np.ndarray, matrix: np.ndarray, periodic: np.ndarray) -> Affine:
    whole_centre, whole = np.zeros(len(periodic)), np.eye(len(periodic))
    whole_centre[~periodic], whole[np.ix_(~periodic, ~periodic)] = centre, matrix
    return Affine.of(whole_centre, whole)


def _whitening(points: np.ndarray, periodic: np.ndarray) -> Affine:
    return _on_open_axes(*robust_frame(points[:, ~periodic]), periodic)


def _frames(points: np.ndarray, periodic: np.ndarray) -> list[Affine]:
    """The user's own axes; the principal ones; and those that the farthest draws lie along, as long tails do."""
    points = points[:, ~periodic]
    centre, root = robust_frame(points[::5])
    units = np.linalg.norm(root, axis=1)
    if len(centre) == 1:
        return [_on_open_axes(centre, root, periodic)]
    turn, lengths, _ = np.linalg.svd(root / units[:, None])
    z, arms = (points - centre) @ np.linalg.inv(root).T, np.empty((0, len(centre)))
    for _ in centre:
        rest = z - z @ np.linalg.pinv(arms) @ arms
        far = np.linalg.norm(rest, axis=1).argmax()
        arm = (z if np.linalg.norm(rest[far]) > max(20, 0.3 * np.linalg.norm(z[far])) else rest)[far]
        arms = np.vstack([arms, arm / np.linalg.norm(arm)])
    matrices = np.diag(units), units[:, None] * turn * lengths, root @ arms.T
    return [_on_open_axes(centre, matrix, periodic) for matrix in matrices]


def _stretch(cloud: Cloud, columns: np.ndarray, periodic: np.ndarray) -> Stretch | None:
    fields = []
    for column, wraps in zip(columns, periodic, strict=True):
        marks = cloud.quantiles(column, _LEVELS)
        bends = [] if wraps else _bends(marks)
        fields.append(_knots(marks, bends) if bends else (0.0, 0.0, np.arange(_KNOTS, dtype=float), np.zeros(_KNOTS)))
    stretch = Stretch(*map(np.array, zip(*fields, strict=True)))
    return stretch if stretch.step.any() else None


def _rise(u: np.ndarray, span: float, bends: list[tuple[float, float]]) -> np.ndarray:
    return 2 * np.arcsinh(2 * u / span) + sum(np.arcsinh((u - centre) / width) for centre, width in bends)


def _bends(marks: np.ndarray) -> list[tuple[float, float]]:
    """The centre and width of an asinh at each place where these quantiles crowd."""
    bends: list[tuple[float, float]] = []
    inner, span = marks[1:-1], np.ptp(marks)
    for _ in range(6):
        y = _rise(marks, span, bends) if bends else marks
        gaps = y[5:-1] - y[1:-5]
        place = int(gaps.argmin()) + 2
        if 0.02 * np.ptp(y) <= _CROWDED * gaps.min():
            break
        widths = {
            reach: inner[min(place + reach, 198)] - inner[max(place - reach, 0)] + 1e-12 * span
            for reach in (2, 4, 8, 16, 32, 64)
        }
        width = max(width for reach, width in widths.items() if width <= reach * widths[2])  # to half the density
        if any(abs(inner[place] - centre) < 2 * other and other < 3 * width for centre, other in bends):
            break
        bends.append((inner[place], 0.7 * width))
    return bends


def _knots(marks: np.ndarray, bends: list[tuple[float, float]]) -> tuple[float, float, np.ndarray, np.ndarray]:
    span = np.ptp(marks)
    terms = [(0.0, span / 2, 2.0), *((centre, width, 1.0) for centre, width in bends)]
    reach = np.linspace(-1, 1, 20_001)
    u = np.unique([centre + width * np.sinh(reach * np.arcsinh(300 * span / width)) for centre, width, _ in terms])
    y = _rise(u, span, bends)
    even = np.linspace(y[0], y[-1], _KNOTS)
    values = np.interp(even, y, u)
    slopes = sum(weight / np.hypot(values - centre, width) for centre, width, weight in terms)
    inner = _rise(marks[1:-1], span, bends)
    return (y[0] - inner.mean()) / inner.std(), (even[1] - even[0]) / inner.std(), values, np.log(inner.std() / slopes)
