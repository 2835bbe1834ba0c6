"""A GIF of a 2-D cloud in its potential."""

from collections.abc import Callable, Iterator

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from activejax.base.grid import Grid
from activejax.base.shapes import Values
from activejax.drawing.snapshots import lost_note, marker_size, time_label, view
from activejax.engine.result import Result
from activejax.storage.files import PathLike, replacing
from activejax.storage.points import axis_names

Backdrop = Callable[[np.ndarray, float], Values]  # from points (n, 2) and the time left to values (n,)


def write_gif(path: PathLike, result: Result, backdrop: Backdrop) -> None:
    first, *rest = _frames(result, backdrop)
    durations = [*[110] * len(rest), 1500] if rest else 0  # in milliseconds
    with replacing(path) as temporary:
        first.save(temporary, save_all=True, append_images=rest, loop=0, duration=durations)


def _frames(result: Result, backdrop: Backdrop) -> Iterator[Image.Image]:
    clouds, times, lost = np.asarray(result.snapshots), np.asarray(result.times), np.asarray(result.lost)
    T = float(result.T)
    figure, names = Figure(figsize=(4.4, 4.4), dpi=90), axis_names(result.columns, 2)
    canvas, panel = FigureCanvasAgg(figure), figure.add_axes((0.15, 0.12, 0.8, 0.8))
    for index, (cloud, time) in enumerate(zip(clouds, times, strict=True)):
        grid = Grid.of_cells(*view(cloud[~lost], result.periodic_axes), (120, 120))
        values = np.asarray(backdrop(grid.points(), T - time))
        # Measured from where the particles are, since a repulsive law falls without end outside the target.
        occupied = np.histogramdd(cloud[~lost], grid.shape, list(zip(*grid.box(), strict=True)))[0].ravel() > 0
        lowest = np.nanquantile(values[occupied] if occupied.any() else values, 0.01)
        values = np.log1p(np.maximum(values - lowest, 0)).reshape(grid.shape)
        (left, bottom), (right, top) = grid.box()
        extent, lightest = (left, right, bottom, top), min(np.nanmax(values), 5)
        note = lost_note(lost.mean()) if index == len(times) - 1 else ""
        panel.clear()
        panel.imshow(values.T, "Blues_r", origin="lower", extent=extent, aspect="auto", vmax=lightest)
        panel.plot(*cloud[:2000].T, ".", color="#ff9d2e", markersize=0.5 + marker_size(len(cloud)), markeredgewidth=0)
        panel.set(xlim=(left, right), ylim=(bottom, top), title=f"{result.method}, {time_label(time, T)}{note}")
        panel.locator_params(nbins=4)
        panel.set_xlabel(names[0], parse_math=False)
        panel.set_ylabel(names[1], parse_math=False)
        canvas.draw()
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
