"""The figure's numbers, as CSV."""

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from activejax.reproduction.measurements import CUT, TARGETS, Numbers, Settings, standard_error

_COLUMNS = ("panel", "quantity", "target", "method", "tau", "t", "x", "value", "standard_error", "lost")
_PANELS = {"f1": {"panel": "c", "quantity": "max_f1"}, "tv": {"panel": "d", "quantity": "total_variation"}}


def write_table(path: Path, settings: Settings, numbers: Numbers) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        table = csv.DictWriter(file, _COLUMNS)
        table.writeheader()
        table.writerows(_rows(settings, numbers))


def _rows(settings: Settings, numbers: Numbers) -> Iterator[dict[str, object]]:
    fox = {"method": "fox", "tau": settings.tau}
    for name in TARGETS:
        yield {"panel": "a", "quantity": "lost", "target": name, **fox, "value": numbers["cloud", name]["lost"].mean()}
    for (metric, *case), part in numbers.items():
        if metric in _PANELS:
            values = part["values"]
            figures = {"value": values.mean(), "standard_error": standard_error(values), "lost": part["lost"].mean()}
            cells = {name: f"{value:.4f}" for name, value in figures.items() if np.isfinite(value)}
            yield {**_PANELS[metric], "target": "diamond", "method": case[0], "tau": case[1], **cells}
    for time, values in zip(settings.times, numbers["potential",]["values"], strict=True):
        row = {"panel": "b", "quantity": "potential", "target": "diamond", **fox, "t": time}
        yield from ({**row, "x": f"{x:.1f}", "value": f"{value:.5g}"} for x, value in zip(CUT, values, strict=True))
