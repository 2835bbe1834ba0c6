"""Draw a scene with Matplotlib. This needs no JAX, so that a second process can do it.

As a program, it turns a scene in NPZ on standard input into a PNG on standard output.
"""

import io
import math
import sys
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

BLUE, ORANGE = "#1f5fa8", "#d9640f"


def draw(scene: Mapping[str, np.ndarray]) -> Figure:
    if "images" in scene:
        return _image_sheet(scene["images"], scene["limits"], float(scene["lost"]))
    count, names = len(scene["clouds"]), scene["names"].tolist()
    width = 3.1 * count + 0.4
    figure = Figure(figsize=(width, 3.3))
    # Fixed margins: a layout engine would take longer than the simulation.
    spacing = {"left": 0.75 / width, "right": 1 - 0.1 / width, "bottom": 0.15, "top": 0.9, "wspace": 0.24}
    panels = figure.subplots(1, count, squeeze=False, gridspec_kw=spacing)[0]
    for panel, cloud, time, (low, high) in zip(panels, scene["clouds"], scene["times"], scene["views"], strict=True):
        if len(names) == 1:
            panel.hist(
                cloud[:, 0], 80, range=(low[0], high[0]), density=True, color=BLUE, histtype="stepfilled", alpha=0.7
            )
            if "density" in scene and panel is panels[-1]:
                panel.plot(scene["axes"][0], scene["density"], color=ORANGE)
        else:
            panel.plot(*cloud.T, ".", color=BLUE, markersize=marker_size(len(cloud)), markeredgewidth=0, alpha=0.6)
            if "density" in scene:
                panel.contour(
                    *scene["axes"], scene["density"].T, _levels(scene["density"]), colors=ORANGE, linewidths=0.7
                )
            panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
            panel.set_box_aspect(1)
        panel.locator_params(nbins=4)
        panel.set_xlabel(names[0], parse_math=False)
        note = lost_note(float(scene["lost"])) if panel is panels[-1] else ""
        panel.set_title(time_label(time, float(scene["T"])) + note, fontsize=10, y=1)
    panels[0].set_ylabel(names[1] if len(names) > 1 else "density", parse_math=False)
    return figure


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


def _image_sheet(images: np.ndarray, limits: np.ndarray, lost: float) -> Figure:
    images = images.reshape(*images.shape[:3], -1)
    low, high = limits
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
    if lost:
        figure.text(0.01, 0.01, f"Samples{lost_note(lost)}", va="bottom", color=ORANGE, backgroundcolor="white")
    return figure


if __name__ == "__main__":
    warm_up = Figure(figsize=(1, 1))  # loads the fonts and the backend while the scene is being computed
    warm_up.subplots().contour(np.eye(2))
    warm_up.savefig(io.BytesIO())
    draw(dict(np.load(io.BytesIO(sys.stdin.buffer.read())))).savefig(sys.stdout.buffer, format="png")
