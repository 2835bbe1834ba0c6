"""The README's pictures: python -m benchmarks.pictures"""

import warnings

import jax
import numpy as np
from matplotlib.figure import Figure

import activejax as aj
from tests import oracles

KEY = jax.random.key(0)


def example() -> None:
    target = aj.from_log_density(
        lambda x: -((jax.numpy.linalg.norm(x) - 3) ** 2) / 0.2 + jax.numpy.sin(3 * x[0]), dim=2
    )
    result = aj.sample(KEY, target, aj.AOUP(tau=0.005), 10_000, snapshots=4)
    aj.plots.snapshots(result, target).savefig("docs/images/example.png", dpi=80)


def beyond_small_tau() -> None:
    target, particle = aj.targets.diamond(), aj.AOUP(5.0)
    methods = {"the paper's Fox force": "fox", "shifted": "shifted", "driven, the default here": "auto"}
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for panel, (name, method) in zip(figure.subplots(1, 3), methods.items(), strict=True):
        with warnings.catch_warnings(action="ignore", category=aj.ActivejaxWarning):
            result = aj.sample(jax.random.key(1), target, particle, 50_000, method=method)
        panel.plot(*np.asarray(result.positions)[:6000].T, ".", markersize=2, markeredgewidth=0, color="#1f5fa8")
        panel.plot(*target.means.T, "+", color="#d9640f")
        panel.set(
            xlim=(-22, 22), ylim=(-22, 22), aspect="equal", title=f"{name}: TV {oracles.diamond_cells().tv(result):.3f}"
        )
    figure.savefig("docs/images/beyond-small-tau.png", dpi=90)


if __name__ == "__main__":
    example()
    beyond_small_tau()
