"""Draw the figure."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from activejax.methods.choice import METHODS
from activejax.reproduction.measurements import CUT, TARGETS, Numbers, Settings, standard_error

_COLOURS = {name: f"C{index}" for index, name in enumerate([*METHODS, "calibrated"])} | {"calibrated": "k"}


def draw(settings: Settings, numbers: Numbers) -> Figure:
    figure = Figure(figsize=(13, 9.6), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=[1.3, 1], squeeze=False)[:, 0]
    top.suptitle(f"(a) {settings.n:,} particles under the Fox force, τ = {settings.tau:g}")
    for name, row in zip(TARGETS, top.subplots(2, len(settings.times), squeeze=False), strict=True):
        part = numbers["cloud", name]
        for panel, time, cloud in zip(row, settings.times, part["snapshots"], strict=True):
            panel.plot(*np.clip(cloud, -1e3, 1e3).T, ".", markersize=2, markeredgewidth=0)  # the lost are off the panel
            reach = 20 if name == "diamond" else 14
            panel.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", title=f"t = {time:g}")
        row[-1].set_title(f"t = {settings.times[-1]:g}, {part['lost'].mean():.1%} lost")

    cut, f1, tv = bottom.subplots(1, 3)
    for time, values in zip(settings.times, numbers["potential",]["values"], strict=True):
        cut.plot(CUT, values, label=f"t = {time:g}")
    cut.set(xlabel="x", ylabel=r"$\mathcal{V}_F(x, 0)$", title="(b) The Fox potential of the diamond")
    cut.legend(fontsize=8)
    _curves(f1, numbers, "f1", settings.f1_methods, settings.f1_taus)
    f1.set(ylabel="max F1", title="(c) At the paper's settings")
    _curves(tv, numbers, "tv", settings.tv_methods, settings.tv_taus)
    tv.set(ylabel="total variation", yscale="log", title=f"(d) At default settings, {settings.tv_n:,} particles")
    return figure


def _curves(panel: Axes, numbers: Numbers, metric: str, methods: list[str], taus: list[float]) -> None:
    for method in methods:
        values = [numbers[metric, method, tau]["values"] for tau in taus]
        means, errors = [one.mean() for one in values], [standard_error(one) for one in values]
        panel.errorbar(taus, means, np.nan_to_num(errors), fmt="o-", markersize=3, color=_COLOURS[method], label=method)
    panel.axhline(numbers[metric, "exact", None]["values"].mean(), color="grey", linestyle="--", label="exact draws")
    panel.set(xscale="log", xlabel="τ")
    panel.set_xticks(taus, [f"{tau:g}" for tau in taus])
    panel.set_xticks([], minor=True)
    panel.legend(fontsize=8)
