"""One picture of a designed protocol: the target, some of its frames, and where particles end up."""

import numpy as np
from jax import Array
from matplotlib.figure import Figure

from activejax.control.design.designed import Designed
from activejax.drawing.snapshots import BLUE
from activejax.engine.sampling import sample
from activejax.judging.comparison import reference_draws

_INSTANTS = 24  # that are pooled, since one cloud is too noisy to show a grey picture


def design_figure(key: Array, protocol: Designed) -> Figure:
    chamber, frames, n = protocol.chamber, np.asarray(protocol.frames), 20_000
    limits = list(zip(chamber.low, chamber.high, strict=True))
    figure = Figure(figsize=(13, 2.9), layout="constrained")
    first, *middle, last = figure.subplots(1, 5, sharex=True)
    times = protocol.T * np.linspace(1, 1.5, _INSTANTS)
    held = sample(key, None, protocol.particle, n, method=protocol, T=times[-1], snapshots=times).snapshots
    clouds = reference_draws(key, protocol.target, n * _INSTANTS), np.reshape(held, (-1, len(limits)))
    for panel, points, title in zip((first, last), clouds, ("target", "result, while held"), strict=True):
        if len(limits) == 1:
            panel.hist(points[:, 0], 80, limits[0], density=True, color=BLUE)
        else:
            counts = np.histogramdd(points, 64, limits)[0]
            panel.imshow(counts.T, "Blues", origin="lower", extent=np.ravel(limits), vmin=0)
        panel.set_title(title)
    for panel, index in zip(middle, (0, len(frames) // 2, len(frames) - 1), strict=True):
        if len(limits) == 1:
            panel.plot(chamber.grid().axes()[0], frames[index], color="black")
        else:
            panel.imshow(frames[index].T, "gray", origin="lower", extent=np.ravel(limits))
            if protocol.apparatus.quantity == "potential":
                panel.contour(*chamber.grid().axes(), frames[index].T, 12, colors="white", linewidths=0.3)
        note = ", held" if index == len(frames) - 1 else ""
        panel.set_title(f"{protocol.apparatus.quantity} at t = {protocol.T - protocol.time_left[index]:.3g}{note}")
    return figure
