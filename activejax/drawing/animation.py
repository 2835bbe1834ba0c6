"""A GIF of a 2-D cloud in its potential, with the tracks of a few swimmers."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure
from PIL import Image

from activejax.base.grid import Grid
from activejax.base.shapes import Values
from activejax.drawing.snapshots import axis_labels, common_view, draw_obstacles, label_at, lost_note, marker_size
from activejax.engine.result import Result
from activejax.storage.files import PathLike, replacing

_SHOWN, _TRACKED, _TRACK_FRAMES = 2000, 6, 16  # more would hide the potential beneath them
_HIGHEST = 100.0  # above the floor of a potential. No swimmer climbs so far
_PANEL, _MARGINS = 5.15, 1.05  # inches: a square panel's side, and the room for its title and labels
_COLOURS = 64  # keeps a GIF small


class Backdrop(NamedTuple):
    values: Callable[[np.ndarray, float], Values]  # from points (n, 2) and the time left to (n,)
    label: str
    is_potential: bool = True  # and so is drawn from its floor, on a logarithmic scale


def write_gif(path: PathLike, result: Result, backdrop: Backdrop) -> None:
    frames = list(_frames(result, backdrop))
    palette = frames[-1].quantize(_COLOURS, Image.Quantize.MAXCOVERAGE)  # one for all, or the colours would flicker
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    durations = [*[110] * len(rest), 1500] if rest else 0  # in milliseconds
    with replacing(path) as temporary:
        first.save(temporary, save_all=True, append_images=rest, loop=0, duration=durations)


def _fields(result: Result, backdrop: Backdrop, grid: Grid) -> Iterator[np.ndarray]:
    for cloud, time in zip(np.asarray(result.snapshots), np.asarray(result.times), strict=True):
        values = np.asarray(backdrop.values(grid.points(), float(result.T) - time))
        if backdrop.is_potential:
            # Measured from where the particles are, since a repulsive law falls without end outside the target.
            counts = np.histogramdd(cloud[~np.asarray(result.lost)], grid.shape, list(zip(*grid.box(), strict=True)))[0]
            values = np.maximum(
                values - np.nanquantile(values[counts.ravel() > 0] if counts.any() else values, 0.01), 0
            )
        yield values.reshape(grid.shape).T


def _frames(result: Result, backdrop: Backdrop) -> Iterator[Image.Image]:
    clouds, times, lost = np.asarray(result.snapshots), np.asarray(result.times), np.asarray(result.lost)
    grid = Grid.of_cells(*common_view(clouds[:, ~lost], result), (160, 160))
    fields, ((left, bottom), (right, top)) = list(_fields(result, backdrop, grid)), grid.box()
    highest = float(np.nan_to_num(np.nanmax(fields), nan=1)) or 1.0
    scale = (
        SymLogNorm(1, vmin=0, vmax=min(max(highest, 1), _HIGHEST)) if backdrop.is_potential else Normalize(0, highest)
    )

    aspect = 1 if result.chamber_box is None else np.clip((top - bottom) / (right - left), 0.3, 1)
    height = _MARGINS + _PANEL * aspect
    figure, names = Figure(figsize=(7.2, height), dpi=120), axis_labels(result)
    below, tall = 0.6 * _MARGINS / height, 1 - _MARGINS / height
    canvas, panel = FigureCanvasAgg(figure), figure.add_axes((0.11, below, 0.715, tall))
    picture = panel.imshow(
        fields[0],
        "Blues_r",
        scale,
        aspect="auto",
        interpolation="bilinear",
        origin="lower",
        extent=(left, right, bottom, top),
    )
    figure.colorbar(picture, figure.add_axes((0.85, below, 0.03, tall)), label=backdrop.label, format="%g")
    size = 1 + marker_size(min(len(lost), _SHOWN))
    (dots,) = panel.plot([], [], ".", color="#ff9d2e", markersize=size, markeredgewidth=0)
    tracks = [panel.plot([], [], "o-", color="#c2185b", linewidth=1.4, markevery=[-1])[0] for _ in lost[:_TRACKED]]
    panel.set(xlim=(left, right), ylim=(bottom, top))
    draw_obstacles(panel, result)
    if result.chamber_box is not None:
        panel.set_aspect("equal")
    panel.locator_params(nbins=5)
    panel.set_xlabel(names[0], parse_math=False)
    panel.set_ylabel(names[1], parse_math=False)
    for index, (cloud, time) in enumerate(zip(clouds, times, strict=True)):
        picture.set_data(fields[index])
        dots.set_data(*cloud[:_SHOWN].T)
        for row, track in enumerate(tracks):
            track.set_data(*_unbroken(clouds[max(index - _TRACK_FRAMES, 0) : index + 1, row], result.periodic_axes).T)
        note = lost_note(lost.mean()) if index == len(times) - 1 else ""
        panel.set_title(f"{result.method}, {label_at(time, result)}{note}")
        canvas.draw()
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _unbroken(track: np.ndarray, periodic_axes: Values) -> np.ndarray:
    """The part since it last crossed a periodic edge."""
    periods = np.zeros(2) if periodic_axes is None else np.asarray(periodic_axes)[1]
    crossings = np.flatnonzero(((np.abs(np.diff(track, axis=0)) > periods / 2) & (periods > 0)).any(axis=1))
    return track[crossings[-1] + 1 :] if len(crossings) else track
