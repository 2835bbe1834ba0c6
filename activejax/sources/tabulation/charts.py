"""Propose coordinates in which a grid can resolve a density, from weighted draws of it."""

import numpy as np

from activejax.densities.coordinates import Affine, Map, Stretch, chained
from activejax.sources.charts.walls import Wall, beyond_walls, on_open_axes, whitening
from activejax.sources.exploring.draws import WeightedDraws, robust_frame

_KNOTS = 4096  # for every axis alike, so that they stack into one array
_LEVELS = np.concatenate([[1e-5], np.linspace(0.005, 0.995, 199), [1 - 1e-5]])
_CROWDED = 7.0  # the densest 2% of a marginal over its mean density. A Gaussian has 3.4


def charts(cloud: WeightedDraws, walls: list[Wall], periodic: np.ndarray) -> list[Map]:
    """The most promising first: those whose density is nearest to uniform on its box."""
    outer = beyond_walls(walls, cloud.typical(4096), periodic)
    cloud = cloud.within(outer)
    options: list[tuple[float, Map]] = []
    for frame in _frames(cloud.typical(20_000), periodic):
        stretch = _stretch(cloud, frame.inward(cloud.points.T), periodic)
        inner = chained(frame, stretch)
        assert inner is not None
        y = inner.inward(cloud.points.T)
        last_frame = whitening(y.T[cloud.resampled(4096)], periodic)
        for last, penalty in ((None, 0.0), (last_frame, 0.4))[: 1 if stretch is None else 2]:
            z = y if last is None else last.inward(y)
            chart = chained(outer, inner, last)
            assert chart is not None
            log_volume = sum(np.log(np.ptp(cloud.quantiles(row, [1e-4, 1 - 1e-4]))) for row in z)
            with np.errstate(over="ignore"):  # of a far tail's place, which is not needed
                log_densities = cloud.values + chart.outward(z)[1]
            height = np.mean(cloud.quantiles(log_densities, np.linspace(0.3, 0.995, 50)))
            options.append((height + log_volume + penalty + 0.03 * len(options), chart))
    return [chart for _, chart in sorted(options, key=lambda option: option[0])]


def _frames(points: np.ndarray, periodic: np.ndarray) -> list[Affine]:
    """The user's own axes; the principal ones; and those that the farthest draws lie along, as long tails do."""
    points = points[:, ~periodic]
    centre, root = robust_frame(points[::5])
    units = np.linalg.norm(root, axis=1)
    if len(centre) == 1:
        return [on_open_axes(centre, root, periodic)]
    turn, lengths, _ = np.linalg.svd(root / units[:, None])
    z, arms = (points - centre) @ np.linalg.inv(root).T, np.empty((0, len(centre)))
    for _ in centre:
        rest = z - z @ np.linalg.pinv(arms) @ arms
        far = np.linalg.norm(rest, axis=1).argmax()
        arm = (z if np.linalg.norm(rest[far]) > max(20, 0.3 * np.linalg.norm(z[far])) else rest)[far]
        arms = np.vstack([arms, arm / np.linalg.norm(arm)])
    matrices = np.diag(units), units[:, None] * turn * lengths, root @ arms.T
    return [on_open_axes(centre, matrix, periodic) for matrix in matrices]


def _stretch(cloud: WeightedDraws, columns: np.ndarray, periodic: np.ndarray) -> Stretch | None:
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
        ends = {reach: np.clip([place - reach, place + reach], 0, len(inner) - 1) for reach in (2, 4, 8, 16, 32, 64)}
        widths = {reach: np.ptp(inner[rows]) + 1e-12 * span for reach, rows in ends.items()}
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
