"""The data over a fitted swimmer."""

import numpy as np
from matplotlib.figure import Figure

_MOMENTS = ("⟨r⁴⟩", "⟨r₁² r₂²⟩", "alignment")


def draw(
    curve: np.ndarray, shapes: dict[str, np.ndarray], misfits: dict[str, float], tau: str, length: str, time: str
) -> Figure:
    figure = Figure(figsize=(10, 3.9), layout="constrained")
    spreading, kinds = figure.subplots(1, 2)
    times, measured, errors, expected = curve
    spreading.loglog(times, expected, color="C1", label=f"fit, τ = {tau}")
    spreading.errorbar(times, measured, errors, fmt=".", color="black", label="tracks")
    spreading.set(xlabel=f"lag ({time})", ylabel=f"mean squared displacement on one axis ({length}²)")
    spreading.legend()
    places = np.arange(len(shapes["data"]))
    for name, misfit in misfits.items():
        kinds.plot(places, shapes[name], "_", markersize=18, markeredgewidth=2, label=f"{name}: misfit {misfit:.1f}")
    kinds.errorbar(places, shapes["data"], shapes["errors"], fmt=".", color="black", label="tracks")
    kinds.set_xticks(places, [f"{moment}\n{lag:.2g}" for lag in shapes["times"] for moment in _MOMENTS], fontsize=7)
    kinds.set(xlabel=f"moment, and lag ({time})", ylabel="over ⟨r²⟩²")
    kinds.legend(fontsize=8)
    return figure
