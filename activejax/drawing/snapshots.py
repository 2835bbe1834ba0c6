"""A run's clouds side by side, or its samples as a sheet of images."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from activejax.base.grid import Grid
from activejax.base.shapes import Values
from activejax.densities.coordinates import inward
from activejax.densities.target import Target
from activejax.engine.result import Result
from activejax.storage.points import axis_names

BLUE, ORANGE = "#1f5fa8", "#d9640f"
_MOST_PANELS, _MOST_IMAGES = 6, 96
_MOST_POINTS = {1: 200_000, 2: 5000}  # by the number of axes shown


def clouds_figure(result: Result, target: Target | None) -> Figure:
    lost, dim = np.asarray(result.lost), result.positions.shape[1]
    clouds, times = np.asarray(result.positions)[None], np.asarray(result.T)[None]
    if result.snapshots is not None:
        shown = np.unique(np.linspace(len(result.times) - 1, 0, _MOST_PANELS).round().astype(int))
        clouds, times = np.asarray(result.snapshots)[shown], np.asarray(result.times)[shown]
    clouds, names = clouds[:, ~lost, :2][:, : _MOST_POINTS[min(dim, 2)]], axis_names(result.columns, dim)
    grid = density = None
    if target is not None and dim <= 2 and target.has_log_density:
        grid, density = _density(target, clouds[-1], result.periodic_axes)
    figure = Figure(figsize=(width := 3.1 * len(clouds) + 0.4, 3.3))
    # Fixed margins: a layout engine would take longer than the simulation.
    spacing = {"left": 0.75 / width, "right": 1 - 0.1 / width, "bottom": 0.15, "top": 0.9, "wspace": 0.24}
    panels = figure.subplots(1, len(clouds), squeeze=False, gridspec_kw=spacing)[0]
    for panel, cloud, time in zip(panels, clouds, times, strict=True):
        _draw_cloud(
            panel,
            cloud,
            view(cloud, result.periodic_axes),
            names[0],
            grid,
            density if dim > 1 or panel is panels[-1] else None,
        )
        note = lost_note(lost.mean()) if panel is panels[-1] else ""
        panel.set_title(time_label(time, float(result.T)) + note, fontsize=10, y=1)
    panels[0].set_ylabel(names[1] if dim > 1 else "density", parse_math=False)
    return figure


def comparison_figure(results: list[tuple[str, Result]], target: Target) -> Figure:
    """The final clouds of several runs on the same axes, each under its title."""
    last, dim = results[-1][1], target.dim
    clouds = [np.asarray(run.positions)[~np.asarray(run.lost), :2][: _MOST_POINTS[min(dim, 2)]] for _, run in results]
    grid, density = (
        _density(target, clouds[-1], last.periodic_axes) if dim <= 2 and target.has_log_density else (None, None)
    )
    figure, names = Figure(figsize=(4.6 * len(clouds), 5.6), layout="constrained"), axis_names(last.columns, dim)
    panels = figure.subplots(1, len(clouds), sharey=True)
    for panel, cloud, (title, run) in zip(panels, clouds, results, strict=True):
        _draw_cloud(panel, cloud, view(clouds[-1], last.periodic_axes), names[0], grid, density)
        panel.set_title(title + lost_note(float(np.mean(run.lost))), fontsize=11, parse_math=False)
    panels[0].set_ylabel(names[1] if dim > 1 else "density", parse_math=False)
    return figure


def _draw_cloud(
    panel: Axes,
    cloud: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    label: str,
    grid: Grid | None,
    density: Values,
) -> None:
    low, high = limits
    if cloud.shape[1] == 1:
        panel.hist(cloud[:, 0], 80, range=(low[0], high[0]), density=True, color=BLUE, histtype="stepfilled", alpha=0.7)
        if grid is not None and density is not None:
            panel.plot(*grid.axes(), density, color=ORANGE)
    else:
        panel.plot(*cloud.T, ".", color=BLUE, markersize=marker_size(len(cloud)), markeredgewidth=0, alpha=0.6)
        if grid is not None:
            panel.contour(*grid.axes(), density.T, _levels(density), colors=ORANGE, linewidths=0.7)
        panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), box_aspect=1)
    panel.locator_params(nbins=4)
    panel.set_xlabel(label, parse_math=False)


def _density(target: Target, cloud: np.ndarray, periodic_axes: Values) -> tuple[Grid, np.ndarray]:
    low, high = view(cloud, periodic_axes)
    grid = Grid.of_cells(low, high, (160 if len(low) == 2 else 400,) * len(low))
    ends = inward(target.coordinate_map(), np.quantile(cloud, [0.002, 0.998], axis=0).T) if len(cloud) else [(0, 1)]
    blur = np.nan_to_num(np.ptp(ends, axis=1).min() / (2 * grid.shape[0])) ** 2  # hides steps at the grid's scale
    values = np.asarray(target.log_density(grid.points(), blur), np.float64).reshape(grid.shape)
    density = np.exp(values - values.max())
    return grid, density / (density.sum() * grid.spacing.prod())


def view(points: np.ndarray, periodic_axes: Values) -> tuple[np.ndarray, np.ndarray]:
    """Limits for the first two axes, at equal scale unless their spans differ severalfold."""
    points = points[np.isfinite(points).all(axis=1), :2]
    low, high = np.quantile(points, [0.002, 0.998], axis=0) if len(points) else np.zeros((2, points.shape[1]))
    span = np.where(high > low, high - low, 1.0)
    span = np.full_like(span, span.max()) if span.max() < 3 * span.min() else span
    low, high = (low + high) / 2 - 0.58 * span, (low + high) / 2 + 0.58 * span
    start, period = np.zeros((2, len(low))) if periodic_axes is None else np.asarray(periodic_axes)[:, :2]
    return np.where(period > 0, start, low), np.where(period > 0, start + period, high)


def time_label(time: float, T: float) -> str:
    """Most of a run's steps are so near its end that t alone would not tell them apart."""
    return f"t = T − {T - time:.2g}" if 0 < T - time < 0.01 * T else f"t = {time:.4g}"


def marker_size(points: int) -> float:
    return float(np.clip(100 / max(points, 1) ** 0.5, 2, 6))


def lost_note(share: float) -> str:
    return f", {100 * share:.3g}% lost" if share else ""


def _levels(density: np.ndarray) -> np.ndarray:
    """Contours around 95% and 60% of the mass, kept off a flat top."""
    falling = np.sort(density.ravel())[::-1]
    levels = falling[np.searchsorted(np.cumsum(falling) / falling.sum(), [0.95, 0.6])]
    return np.unique(np.minimum(levels, 0.5 * falling[0]))


def image_sheet(result: Result, target: Target) -> Figure:
    lost = np.asarray(result.lost)
    images = np.asarray(result.positions)[~lost][:_MOST_IMAGES].reshape(-1, *(*(target.image_shape or ()), 1)[:3])
    images = np.moveaxis(images, 1, 3) if images.shape[3] > 4 else images  # as in PyTorch
    low, high = np.quantile(images, [0.01, 0.99]) if target.value_range is None else np.asarray(target.value_range)
    images = np.clip((images - low) / (high - low or 1), 0, 1)
    images = images[..., :3] if images.shape[3] >= 3 else images[..., :1].repeat(3, axis=3)
    columns = min(16, len(images))
    rows = math.ceil(len(images) / columns)
    tiles = np.pad(images, ((0, rows * columns - len(images)), (1, 1), (1, 1), (0, 0)), constant_values=1)
    sheet = np.concatenate([np.concatenate(list(row), axis=1) for row in np.split(tiles, rows)])
    figure = Figure(figsize=(9, 9 * sheet.shape[0] / sheet.shape[1]))
    panel = figure.add_axes((0, 0, 1, 1))
    panel.imshow(sheet, interpolation="nearest")
    panel.set_axis_off()
    if lost.any():
        figure.text(0.01, 0.01, f"Samples{lost_note(lost.mean())}", va="bottom", color=ORANGE, backgroundcolor="white")
    return figure
