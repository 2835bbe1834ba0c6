"""Accuracy of the closed-form laws and of tabulated targets: python -m benchmarks.accuracy [paper|tables]"""

import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import activejax as aj
from activejax.sources import gallery
from tests import oracles

N = 50_000
KEY = jax.random.key(0)
FORTY = aj.targets.forty_gaussians().means

# name: log-density, the box to compare in, cells per axis
DENSITIES = {
    "Müller-Brown": (gallery.mueller_brown_log_density, [(-1.5, 1.2), (-0.45, 2.25)], 54),
    "banana": (gallery.banana_log_density, [(-10, 10), (-3, 27)], 60),
    "rings": (gallery.rings_log_density, [(-5, 5)] * 2, 60),
    "40 Gaussians": (lambda x: jax.nn.logsumexp(-jnp.sum((x - FORTY) ** 2, 1) / 2), [(-46, 46)] * 2, 92),
    "disc": (lambda x: jnp.where(jnp.sum(x**2) < 4, 0.0, -jnp.inf), [(-2.2, 2.2)] * 2, 22),
    "double well, 1-D": (lambda x: -(x[0] ** 4 - 6 * x[0] ** 2 - x[0] / 2), [(-3, 3)], 120),
    "torus, 3-D": (
        lambda x: -((jnp.hypot(x[0], x[1]) - 2) ** 2 + x[2] ** 2) / (2 * 0.3**2) + 0.4 * x[0],
        [(-4, 4), (-4, 4), (-2, 2)],
        20,
    ),
}


def paper() -> None:
    for name, target, cells in (
        ("diamond", aj.targets.diamond(), oracles.diamond_cells()),
        ("letter", aj.targets.letter_t(), oracles.letter_cells()),
    ):
        print(f"{name}: floor {cells.floor(N):.4f}")
        for method in ("shifted", "fox", "ucn", "uncorrected", "reverse-sde", "velocity", "ode"):
            row = []
            for tau in (0.01, 0.1, 0.5, 1, 5):
                with warnings.catch_warnings(action="ignore", category=aj.ActivejaxWarning):
                    result = aj.sample(KEY, target, aj.AOUP(tau), N, method=method)
                row.append(f"τ={tau}: {cells.tv(result):.4f} ({result.lost.mean():.1%} lost)")
            print(f"  {method:12} {result.steps} steps  " + "  ".join(row), flush=True)


def tables() -> None:
    for name, (log_density, box, count) in DENSITIES.items():
        start = time.perf_counter()
        target = aj.from_log_density(log_density, len(box))
        built = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=aj.ActivejaxWarning):
            result = aj.sample(KEY, target, aj.AOUP(0.001), N)
        sampled = time.perf_counter()
        cells = oracles.quadrature_cells(jax.vmap(log_density), box, count, {1: 64, 2: 24, 3: 8}[len(box)])
        print(
            f"{name:18} TV {cells.tv(result):.4f} = {cells.ratio(result):.2f} × floor, {np.sum(result.lost)} lost, "
            f"{result.steps} steps, set-up {built - start:.1f} s, sampling {sampled - built:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["paper", "tables"]:
        {"paper": paper, "tables": tables}[part]()
