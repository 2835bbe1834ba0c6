"""Pictures of runs. Figures are made without pyplot: call `.savefig(path)`, or show one in a notebook."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from activejax import _checks
from activejax.files.atomic import PathLike, replacing
from activejax.files.writing import axis_names
from activejax.forces import potential
from activejax.methods import resolve
from activejax.methods.base import ForceLaw, Method
from activejax.particles import Particle
from activejax.rendering import scenes
from activejax.rendering.drawing import BLUE, ORANGE, draw
from activejax.result import Result
from activejax.tabulation.grid import Grid
from activejax.targets.base import Target

__all__ = ["animate", "losses", "snapshots"]


def snapshots(result: Result, target: Target | None = None) -> Figure:
    """The cloud at each snapshot, over the target's contours if it has a density.

    Shows histograms in 1-D, the first two axes above 2-D, and a sheet of samples for a model of images.
    """
    return draw(scenes.of_snapshots(result, target))


def losses(target: Any) -> Figure:
    """The training and held-out loss of a target from `train`."""
    if not hasattr(target, "losses"):
        raise ValueError("Only a target made by train has losses to plot.")
    steps, training, held_out = np.asarray(target.losses).T
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    panel = figure.subplots()
    panel.plot(steps, training, ".-", color=BLUE, label="training")
    panel.plot(steps, held_out, ".-", color=ORANGE, label="held out")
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
            Grid.of_cells(*scenes.view(cloud[~lost]), (120, 120)),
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
        panel.locator_params(nbins=4)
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
