"""The numbers that a picture of a run shows, as plain arrays for `canvas`."""

from typing import Any

import numpy as np

from activejax.base.grid import Grid
from activejax.densities.coordinates import inward
from activejax.densities.target import Target
from activejax.engine.result import Result
from activejax.storage.points import axis_names

_MOST_PANELS = 6
_MOST_IMAGES = 96
_MOST_POINTS = {1: 200_000, 2: 5000}  # by the number of axes shown


def of_snapshots(result: Result, target: Target | None) -> dict[str, np.ndarray]:
    lost, dim = np.asarray(result.lost), result.positions.shape[1]
    if target is not None and target._image_shape is not None and not lost.all():
        images = np.asarray(result.positions)[~lost][:_MOST_IMAGES]
        limits = np.quantile(images, [0.01, 0.99]) if target._value_range is None else np.asarray(target._value_range)
        images = images.reshape(-1, *target._image_shape)
        images = np.moveaxis(images, 1, 3) if images.ndim == 4 and images.shape[3] > 4 else images  # as in PyTorch
        return {"images": images, "limits": limits, "lost": lost.mean()}
    clouds, times = np.asarray(result.positions)[None], np.asarray(result.T)[None]
    if result.snapshots is not None:
        shown = np.unique(np.linspace(len(result.times) - 1, 0, _MOST_PANELS).round().astype(int))
        clouds, times = np.asarray(result.snapshots)[shown], np.asarray(result.times)[shown]
    clouds = clouds[:, ~lost, :2][:, : _MOST_POINTS[min(dim, 2)]]
    views = np.array([view(cloud, result._circles) for cloud in clouds])
    names = np.array(axis_names(result.columns, dim)[:2])
    scene = {
        "clouds": clouds,
        "times": times,
        "T": np.asarray(result.T),
        "views": views,
        "names": names,
        "lost": lost.mean(),
    }
    if target is not None and dim <= 2 and target._has_log_density:
        grid = Grid.of_cells(views[-1, 0], views[-1, 1], (160 if dim == 2 else 400,) * dim)
        ends = (
            inward(target._coordinates(), np.quantile(clouds[-1], [0.002, 0.998], axis=0).T)
            if len(clouds[-1])
            else views[-1].T
        )
        blur = np.nan_to_num(np.ptp(ends, axis=1).min() / (2 * grid.shape[0])) ** 2  # hides steps at the grid's scale
        values = np.asarray(target.log_density(grid.points(), blur), np.float64).reshape(grid.shape)
        density = np.exp(values - values.max())
        scene |= {"axes": np.array(grid.axes()), "density": density / (density.sum() * grid.spacing.prod())}
    return scene


def view(points: np.ndarray, circles: Any) -> tuple[np.ndarray, np.ndarray]:
    """Limits for the first two axes, at equal scale unless their spans differ severalfold."""
    points = points[np.isfinite(points).all(axis=1), :2]
    low, high = np.quantile(points, [0.002, 0.998], axis=0) if len(points) else np.zeros((2, points.shape[1]))
    span = np.where(high > low, high - low, 1.0)
    span = np.full_like(span, span.max()) if span.max() < 3 * span.min() else span
    low, high = (low + high) / 2 - 0.58 * span, (low + high) / 2 + 0.58 * span
    if circles is None:
        return low, high
    start, period = np.asarray(circles)[:, :2]
    return np.where(period > 0, start, low), np.where(period > 0, start + period, high)
