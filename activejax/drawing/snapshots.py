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
_MOST_PANELS, _MOST_IMAGES = 6, 96  # that stay readable on one page
_SOLID_GREY = 0.45  # darker than the target, and lighter than the particles
_MOST_OBLONG = 4  # a chamber that is more so is drawn stretched
_MOST_ZOOM_OUT = 1.7  # of the view, over the last cloud's
_MOST_POINTS = {1: 200_000, 2: 5000}  # by the number of axes shown


def clouds_figure(result: Result, target: Target | None) -> Figure:
    lost, dim = np.asarray(result.lost), result.positions.shape[1]
    clouds, times = np.asarray(result.positions)[None], np.asarray(result.T)[None]
    if result.snapshots is not None:
        shown = np.unique(np.linspace(len(result.times) - 1, 0, _MOST_PANELS).round().astype(int))
        clouds, times = np.asarray(result.snapshots)[shown], np.asarray(result.times)[shown]
    clouds, names = clouds[:, ~lost, :2][:, : _MOST_POINTS[min(dim, 2)]], axis_labels(result)
    grid = density = None
    if target is not None and dim <= 2 and target.has_log_density:
        grid, density = _density(target, clouds[-1], result.periodic_axes)
    figure = Figure(figsize=(width := 3.0 * len(clouds) + 0.9, 3.6))
    # Fixed margins: a layout engine would take longer than the simulation.
    spacing = {"left": 0.8 / width, "right": 1 - 0.1 / width, "bottom": 0.14, "top": 0.91, "wspace": 0.08}
    panels = figure.subplots(1, len(clouds), squeeze=False, sharey=True, gridspec_kw=spacing)[0]
    limits = common_view(clouds, result)
    for panel, cloud, time in zip(panels, clouds, times, strict=True):
        _draw_cloud(panel, cloud, limits, names[0], grid, density)
        draw_obstacles(panel, result)
        if dim > 1 and result.chamber_box is not None:
            panel.set_box_aspect(np.clip(np.divide(*(limits[1] - limits[0])[::-1]), 1 / _MOST_OBLONG, _MOST_OBLONG))
        note = lost_note(lost.mean()) if panel is panels[-1] else ""
        panel.set_title(label_at(time, result) + note, fontsize=10, y=1)
    panels[0].set_ylabel(names[1], parse_math=False)
    return figure


def comparison_figure(results: list[tuple[str, Result]], target: Target) -> Figure:
    """The final clouds of several runs on the same axes, each under its title."""
    last, dim = results[-1][1], target.dim
    clouds = [np.asarray(run.positions)[~np.asarray(run.lost), :2][: _MOST_POINTS[min(dim, 2)]] for _, run in results]
    grid, density = (
        _density(target, clouds[-1], last.periodic_axes) if dim <= 2 and target.has_log_density else (None, None)
    )
    figure, names = Figure(figsize=(4.6 * len(clouds), 5.6), layout="constrained"), axis_labels(last)
    panels = figure.subplots(1, len(clouds), sharey=True)
    for panel, cloud, (title, run) in zip(panels, clouds, results, strict=True):
        _draw_cloud(panel, cloud, view(clouds[-1], last.periodic_axes), names[0], grid, density)
        panel.set_title(title + lost_note(float(np.mean(run.lost))), fontsize=11, parse_math=False)
    panels[0].set_ylabel(names[1], parse_math=False)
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
        counts, edges = np.histogram(cloud[:, 0], 100, (low[0], high[0]))
        panel.stairs(counts / max(len(cloud), 1) / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.7)
        if grid is not None and density is not None:
            panel.plot(*grid.axes(), density, color=ORANGE)
    else:
        panel.plot(*cloud.T, ".", color=BLUE, markersize=marker_size(len(cloud)), markeredgewidth=0, alpha=0.6)
        if grid is not None:
            panel.contour(*grid.axes(), density.T, _levels(density), colors=ORANGE, linewidths=0.7)
        panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), box_aspect=1)
    panel.locator_params(nbins=4)
    panel.set_xlabel(label, parse_math=False)


def draw_obstacles(panel: Axes, result: Result) -> None:
    """In 3-D, the darker the more of the depth they fill."""
    if result.solid is None or result.chamber_box is None:
        return
    solid, box = np.asarray(result.solid, float), np.asarray(result.chamber_box)
    solid = solid.mean(axis=2) if solid.ndim == 3 else solid.reshape(len(solid), -1)
    limits, heights = (panel.get_xlim(), panel.get_ylim()), box[:, 1] if box.shape[1] > 1 else panel.get_ylim()
    picture = np.stack([*[np.full(solid.T.shape, _SOLID_GREY)] * 3, solid.T], axis=-1)
    panel.imshow(picture, origin="lower", extent=(*box[:, 0], *heights), aspect="auto", zorder=1.5)
    panel.set(xlim=limits[0], ylim=limits[1])


def _density(target: Target, cloud: np.ndarray, periodic_axes: Values) -> tuple[Grid, np.ndarray]:
    low, high = view(cloud, periodic_axes)
    grid = Grid.of_cells(low, high, (160 if len(low) == 2 else 400,) * len(low))
    ends = inward(target.coordinate_map(), np.quantile(cloud, [0.002, 0.998], axis=0).T) if len(cloud) else [(0, 1)]
    variance = np.nan_to_num(np.ptp(ends, axis=1).min() / (2 * grid.shape[0])) ** 2  # hides steps at the grid's scale
    values = np.asarray(target.log_density(grid.points(), variance), np.float64).reshape(grid.shape)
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


def common_view(clouds: np.ndarray, result: Result) -> tuple[np.ndarray, np.ndarray]:
    """For all snapshots. A run may start far wider than its target, which must stay large enough to see."""
    if result.chamber_box is not None:
        return tuple(np.asarray(result.chamber_box)[:, :2])  # type: ignore[return-value]
    (low, high), whole = view(clouds[-1], result.periodic_axes), view(np.concatenate(clouds), result.periodic_axes)
    room = (_MOST_ZOOM_OUT - 1) / 2 * (high - low)
    return np.clip(whole[0], low - room, low), np.clip(whole[1], high, high + room)


def axis_labels(result: Result) -> list[str]:
    """Of the first two axes; or in 1-D, of the one and of the density. Named columns bring their own units."""
    dim = result.positions.shape[1]
    labels = (
        list(result.columns[:2]) if result.columns else [f"{name} (length units)" for name in axis_names(None, dim)[:2]]
    )
    return labels if dim > 1 else [*labels, "density (1/length)"]


def label_at(time: float, result: Result) -> str:
    end = float(result.T) - (0.0 if result.held_for is None else float(result.held_for))
    return time_label(time, end) if time <= end * (1 + 1e-5) else f"held for {time - end:.3g}"


def time_label(time: float, T: float) -> str:
    """Most of a run's steps are so near its end that the time since its start would not tell them apart."""
    left = T - time if T - time > 1e-7 * T else 0
    return f"time left {left:.0f}" if left >= 100 else f"time left {left:.2g}"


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
