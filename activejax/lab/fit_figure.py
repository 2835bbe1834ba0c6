"""The data over a fitted swimmer."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

if TYPE_CHECKING:
    from activejax.lab.fitting import ParticleFit

_MOMENTS = ("⟨r⁴⟩", "⟨r₁² r₂²⟩", "alignment")


def draw(fit: "ParticleFit") -> Figure:
    figure = Figure(figsize=(10, 3.9), layout="constrained")
    spreading, kinds = figure.subplots(1, 2)
    times, measured, errors, expected = fit._curve
    spreading.loglog(times, expected, color="C1", label=f"fit, τ = {fit.particle.tau:.3g} ± {fit.errors['tau']:.2g}")
    spreading.errorbar(times, measured, errors, fmt=".", color="black", label="tracks")
    spreading.set(xlabel=f"lag ({fit.time_unit})", ylabel=f"mean squared displacement on one axis ({fit.length_unit}²)")
    spreading.legend()
    places = np.arange(len(fit._shapes["data"]))
    for name, misfit in fit.misfits.items():
        kinds.plot(
            places, fit._shapes[name], "_", markersize=18, markeredgewidth=2, label=f"{name}: misfit {misfit:.1f}"
        )
    kinds.errorbar(places, fit._shapes["data"], fit._shapes["errors"], fmt=".", color="black", label="tracks")
    kinds.set_xticks(
        places, [f"{moment}\n{time:.2g}" for time in fit._shapes["times"] for moment in _MOMENTS], fontsize=7
    )
    kinds.set(xlabel=f"moment, and lag ({fit.time_unit})", ylabel="over ⟨r²⟩²")
    kinds.legend(fontsize=8)
    return figure
