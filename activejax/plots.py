"""Pictures of runs. Figures are made without pyplot: call `.savefig(path)`, or show one in a notebook."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from activejax import _checks
from activejax.files.atomic import PathLike, replacing
from activejax.files.writing import axis_names
from activejax.forces import potential
from activejax.methods import resolve
from activejax.methods.base import ForceLaw, Method
from activejax.particles import Particle
from activejax.result import Result
from activejax.tabulation.grid import Grid
from activejax.targets.base import Target

__all__ = ["animate", "losses", "snapshots"]

_MOST_POINTS = 5000
_BLUE, _ORANGE = "#1f5fa8", "#d9640f"


def snapshots(result: Result, target: Target | None = None) -> Figure:
    """The cloud at each snapshot, over the target's contours if it has a density.

    Shows histograms in 1-D, the first two axes above 2-D, and a sheet of samples for a model of images.
    """
    if target is not None and target._image_shape is not None:
        return _image_sheet(np.asarray(result.positions[:96]).reshape(-1, *target._image_shape))
    count = 1 if result.snapshots is None else min(len(result.snapshots), 6)
    figure = Figure(figsize=(3.1 * count + 0.3, 3.3))
    # Fixed margins: a layout engine would take longer than the simulation.
    spacing = {"left": 0.65 / (3.1 * count + 0.3), "right": 0.99, "bottom": 0.15, "top": 0.9, "wspace": 0.24}
    _draw_snapshots(list(figure.subplots(1, count, squeeze=False, gridspec_kw=spacing)[0]), result, target)
    return figure


def _draw_snapshots(panels: list[Axes], result: Result, target: Target | None) -> None:
    clouds, times = (
        (result.snapshots, result.times) if result.snapshots is not None else ([result.positions], [result.T])
    )
    clouds, times, lost = np.asarray(clouds), np.asarray(times), np.asarray(result.lost)
    names = axis_names(result.columns, clouds.shape[2])
    contours = _density_on_grid(target, clouds[-1][~lost])
    for panel, index in zip(panels, np.linspace(0, len(clouds) - 1, len(panels)).round().astype(int), strict=True):
        low, high = _view(clouds[index][~lost])
        if clouds.shape[2] == 1:
            panel.hist(
                clouds[index][~lost, 0],
                80,
                range=(low[0], high[0]),
                density=True,
                color=_BLUE,
                histtype="stepfilled",
                alpha=0.7,
            )
            if contours is not None and index == len(clouds) - 1:
                panel.plot(contours[0][0], contours[1], color=_ORANGE)
        else:
            panel.plot(
                *clouds[index][:_MOST_POINTS, :2].T,
                ".",
                color=_BLUE,
                markersize=2,
                markeredgewidth=0,
                alpha=0.6,
            )
            if contours is not None:
                panel.contour(*contours[0], contours[1].T, _levels(contours[1]), colors=_ORANGE, linewidths=0.7)
            panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
            panel.set_box_aspect(1)
        panel.locator_params(nbins=4)
        panel.set_xlabel(names[0], parse_math=False)
        panel.set_title(f"t = {times[index]:.5g}", fontsize=10)
    panels[0].set_ylabel(names[1] if len(names) > 1 else "density", parse_math=False)
    if lost.any():
        panels[-1].set_title(f"t = {times[-1]:.5g}, {lost.mean():.1%} lost", fontsize=10)


def _view(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Limits for the first two axes, at equal scale unless their spans differ severalfold."""
    points = points[np.isfinite(points).all(axis=1), :2]
    low, high = np.quantile(points, [0.002, 0.998], axis=0) if len(points) else np.zeros((2, points.shape[1]))
    span = np.where(high > low, high - low, 1.0)
    span = np.full_like(span, span.max()) if span.max() < 3 * span.min() else span
    return (low + high) / 2 - 0.58 * span, (low + high) / 2 + 0.58 * span


def _density_on_grid(target: Target | None, cloud: np.ndarray) -> tuple[list[np.ndarray], np.ndarray] | None:
    if target is None or target.dim > 2 or not target._has_log_density:
        return None
    grid = Grid.of_cells(*_view(cloud), (160 if target.dim == 2 else 400,) * target.dim)
    blur = float(np.min(grid.spacing / target._axis_scale())) ** 2 / 4  # hides steps at the grid's scale
    values = np.asarray(target.log_density(grid.points(), blur), np.float64).reshape(grid.shape)
    density = np.exp(values - values.max())
    return grid.axes(), density / (density.sum() * grid.spacing.prod())


def _levels(density: np.ndarray) -> np.ndarray:
    """Contours around 95% and 60% of the mass, kept off a flat top."""
    falling = np.sort(density.ravel())[::-1]
    levels = falling[np.searchsorted(np.cumsum(falling) / falling.sum(), [0.95, 0.6])]
    return np.unique(np.minimum(levels, 0.5 * falling[0]))


def _image_sheet(images: np.ndarray) -> Figure:
    images = images.reshape(*images.shape[:3], -1)
    low, high = np.nanquantile(images, [0.05, 0.99])
    images = np.clip((images - low) / (high - low or 1), 0, 1)
    images = images if images.shape[3] == 3 else 1 - images.mean(axis=3, keepdims=True).repeat(3, axis=3)
    columns = min(16, len(images))
    rows = math.ceil(len(images) / columns)
    tiles = np.pad(images, ((0, rows * columns - len(images)), (1, 1), (1, 1), (0, 0)), constant_values=1)
    sheet = np.concatenate([np.concatenate(list(row), axis=1) for row in np.split(tiles, rows)])
    figure = Figure(figsize=(9, 9 * sheet.shape[0] / sheet.shape[1]))
    panel = figure.add_axes((0, 0, 1, 1))
    panel.imshow(sheet, interpolation="nearest")
    panel.set_axis_off()
    return figure


def losses(target: Any) -> Figure:
    """The training and held-out loss of a target from `train`."""
    if not hasattr(target, "losses"):
        raise ValueError("Only a target made by train has losses to plot.")
    steps, training, held_out = np.asarray(target.losses).T
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    panel = figure.subplots()
    panel.plot(steps, training, ".-", color=_BLUE, label="training")
    panel.plot(steps, held_out, ".-", color=_ORANGE, label="held out")
    panel.set(xlabel="step", ylabel="score-matching loss")
    panel.legend()
    return figure


def animate(
    path: PathLike, result: Result, target: Target, particle: Particle, method: str | Method = "shifted"
) -> None:
    """Write a GIF of a 2-D run's snapshots, over the potential (darker is lower).

    A baseline is drawn over −ℓ, and a target that has only a score over the size of that score.
    """
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    if target.dim != 2 or result.snapshots is None:
        raise ValueError("An animation needs a 2-D run with snapshots. Sample with snapshots=40.")
    _checks.choice("file suffix", "." + str(path).rpartition(".")[2].lower(), [".gif"])
    is_law = isinstance(resolve(target, particle, method), ForceLaw)
    field = potential(target, particle, method if is_law else "uncorrected") if target._has_log_density else None
    clouds, times, lost = np.asarray(result.snapshots), np.asarray(result.times), np.asarray(result.lost)
    figure, names = Figure(figsize=(4.4, 4.4), dpi=90), axis_names(result.columns, 2)
    canvas, panel, frames = FigureCanvasAgg(figure), figure.add_axes((0.15, 0.12, 0.8, 0.8)), []
    for cloud, time in zip(clouds, times, strict=True):
        grid, time_left = (
            Grid.of_cells(*_view(cloud[~lost]), (120, 120)),
            max(float(result.T) - time, 1e-4 * particle.tau),
        )
        if field is None:
            values = np.linalg.norm(target.score(grid.points(), particle.variance(time_left)), axis=1)
        else:
            values = np.asarray(field(grid.points(), time_left))
        values = np.log1p(values - np.nanmin(values)).reshape(grid.shape)
        (left, bottom), (right, top) = grid.box()
        panel.clear()
        panel.imshow(
            values.T,
            origin="lower",
            extent=(left, right, bottom, top),
            cmap="Blues_r",
            aspect="auto",
            vmax=min(np.nanmax(values), 5),
        )
        panel.plot(*cloud[:2000].T, ".", color="#ff9d2e", markersize=2.5, markeredgewidth=0)
        panel.set(xlim=(left, right), ylim=(bottom, top), title=f"{result.method}, t = {time:.5g}")
        panel.set_xlabel(names[0], parse_math=False)
        panel.set_ylabel(names[1], parse_math=False)
        canvas.draw()
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    with replacing(path) as temporary:
        frames[0].save(
            temporary,
            save_all=True,
            append_images=frames[1:],
            loop=0,
            duration=[110] * (len(frames) - 1) + [1500],
        )
