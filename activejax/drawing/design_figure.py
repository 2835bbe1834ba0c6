"""One picture of a designed protocol: the target, some of its frames, and where particles end up."""

import numpy as np
from jax import Array
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from activejax.control.design.designed import Designed
from activejax.drawing.snapshots import BLUE, draw_obstacles, time_label
from activejax.judging.comparison import reference_draws
from activejax.sampling.sampling import sample

_INSTANTS = 24  # that are pooled, since one cloud is too noisy to show a grey picture


def design_figure(key: Array, protocol: Designed) -> Figure:
    pixels, frames, n = protocol.pixels, np.asarray(protocol.frames), 20_000
    limits = list(zip(pixels.low, pixels.high, strict=True))
    figure = Figure(figsize=(14, 3.2), layout="constrained")
    first, *middle, last = panels = figure.subplots(1, 5, sharex=True, sharey=len(limits) > 1)
    is_potential = protocol.apparatus.quantity == "potential"
    shown = frames[[0, len(frames) // 2, -1]]
    lowest = shown.min(axis=tuple(range(1, shown.ndim)), keepdims=True) * is_potential
    scale = Normalize((shown - lowest).min(), (shown - lowest).max())
    label = "potential above its floor" if is_potential else "speed (length/time)"
    times = protocol.T * np.linspace(1, 1.5, _INSTANTS)
    result = sample(key, None, protocol.particle, n, method=protocol, T=times[-1], snapshots=times)
    clouds = reference_draws(key, protocol.target, n * _INSTANTS), np.reshape(result.snapshots, (-1, len(limits)))
    for panel, points, title in zip((first, last), clouds, ("target", "result, while held"), strict=True):
        if len(limits) == 1:
            panel.hist(points[:, 0], 80, limits[0], density=True, color=BLUE)
        else:
            counts = np.histogramdd(points, 64, limits)[0]
            panel.imshow(counts.T, "Blues", origin="lower", extent=np.ravel(limits), vmin=0)
        panel.set_title(title)
    for panel, frame, index in zip(middle, shown - lowest, (0, len(frames) // 2, len(frames) - 1), strict=True):
        if len(limits) == 1:
            panel.plot(pixels.grid().axes()[0], frame, color="black")
            panel.set(ylim=(scale.vmin, scale.vmax), ylabel=label)
        else:
            picture = panel.imshow(frame.T, "gray", scale, origin="lower", extent=np.ravel(limits))
            if is_potential:
                panel.contour(*pixels.grid().axes(), frame.T, 12, colors="white", linewidths=0.3)
        is_held = index == len(frames) - 1
        panel.set_title(
            "held frame" if is_held else f"frame, {time_label(protocol.T - protocol.time_left[index], protocol.T)}"
        )
    for panel in panels:
        draw_obstacles(panel, result)
        panel.set_xlabel("x (length units)")
    first.set_ylabel("y (length units)" if len(limits) > 1 else "density (1/length)")
    if len(limits) > 1:
        figure.colorbar(picture, ax=middle[-1], label=label, shrink=0.8)
    return figure
