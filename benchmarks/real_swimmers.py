"""Chiral, heavy, unequal and crowded swimmers: python -m benchmarks.real_swimmers [CASE...]"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import activejax as aj
from benchmarks.cases import random_mixture

KEY, N = jax.random.key(0), 50_000
SOFT = aj.Pairs(lambda r: 0.1 * jnp.exp(-(r**2) / (2 * 0.5**2)), 200)
CASES = {
    "chiral": (aj.ActiveBrownian(1.0, angular_velocity=2.0), None),
    "inertia": (aj.AOUP(1.0, inertia=0.2), None),
    "population": (aj.Population([aj.ActiveBrownian(0.5, 0.5), aj.AOUP(1.0, 2.0)]), None),
    "pairs": (aj.AOUP(1.0), SOFT),
}


def accuracy(*names: str, mixtures: int = 3) -> None:
    """The error over that of exact draws, beside that under the force which is fitted for a plain swimmer alone."""
    for name in names or CASES:
        (particle, interaction), rows = CASES[name], []
        for seed in range(300, 300 + mixtures):
            (target, cells), start = random_mixture(seed, 0.5, 1.5), time.perf_counter()
            result = aj.sample(KEY, target, particle, N, interaction=interaction)
            seconds, plain = time.perf_counter() - start, aj.simulation(target, aj.AOUP(particle.tau, particle.D))
            unaware = aj.sample(KEY, None, particle, N, method=plain, interaction=interaction)
            figures = result.force_over_thrust, result.drive, result.steps, seconds
            rows.append([cells.ratio(result), cells.ratio(unaware), *figures])
        columns = zip(("error", "unaware", "force", "drive", "steps", "seconds"), np.transpose(rows), strict=True)
        print(name, "; ".join(f"{title} {one.min():.3g} to {one.max():.3g}" for title, one in columns), flush=True)


if __name__ == "__main__":
    accuracy(*sys.argv[1:])
