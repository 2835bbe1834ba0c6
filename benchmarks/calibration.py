"""Accuracy and cost of calibration, on fresh particles: python -m benchmarks.calibration [part of a name]"""

import sys
import time
import warnings

import jax
import numpy as np

import activejax as aj
from benchmarks.accuracy import DENSITIES, N
from tests import oracles

CORNERS = [(3, 3, 0), (-3, 0, 2), (0, -3, -2)]


def tabulated(name: str) -> tuple[aj.Target, oracles.Cells]:
    log_density, box, count = DENSITIES[name]
    return aj.from_log_density(log_density, len(box)), oracles.quadrature_cells(jax.vmap(log_density), box, count, 24)


TARGETS = {
    "diamond": lambda: (aj.targets.diamond(), oracles.diamond_cells()),
    "letter": lambda: (aj.targets.letter_t(), oracles.letter_cells()),
    "banana": lambda: tabulated("banana"),
    "Müller-Brown": lambda: tabulated("Müller-Brown"),
    "double well, 1-D": lambda: tabulated("double well, 1-D"),
    "mixture, 3-D": lambda: (
        aj.targets.GaussianMixture(CORNERS, np.tile(np.eye(3), (3, 1, 1)), [0.5, 0.3, 0.2]),
        oracles.mixture_cells(CORNERS, [0.5, 0.3, 0.2]),
    ),
}
CASES = [
    *(("diamond", aj.AOUP(tau)) for tau in (0.1, 1, 5, 10)),
    *(("letter", aj.AOUP(tau)) for tau in (0.1, 1)),
    *(("diamond", kind(1, 1, thermal)) for kind in (aj.RunAndTumble, aj.ActiveBrownian) for thermal in (0, 0.5)),
    ("banana", aj.RunAndTumble(1)),
    ("Müller-Brown", aj.AOUP(0.001)),
    ("double well, 1-D", aj.RunAndTumble(1)),
    *(("double well, 1-D", aj.AOUP(tau)) for tau in (0.01, 1)),
    ("mixture, 3-D", aj.ActiveBrownian(1)),
]

if __name__ == "__main__":
    warnings.simplefilter("always")
    for name, particle in CASES:
        if not any(part in f"{name} {particle}" for part in sys.argv[1:] or [""]):
            continue
        target, cells = TARGETS[name]()
        start = time.perf_counter()
        protocol = aj.calibrate(jax.random.key(1), target, particle)
        seconds = time.perf_counter() - start
        result = aj.sample(jax.random.key(2), target, particle, N, method=protocol)
        strays = ""
        if name == "letter":
            strays = f", {np.mean(oracles.distance_to_letter(np.asarray(result.positions)) > 0.5):.3%} strays"
        print(
            f"{name:17} {particle}: TV {cells.tv(result):.4f} = {cells.ratio(result):.2f} × floor, "
            f"{np.sum(result.lost)} lost{strays}, {result.steps} steps, calibrated in {seconds:.0f} s",
            flush=True,
        )
