"""Chiral, heavy, unequal and crowded swimmers: python -m benchmarks.real_swimmers [accuracy [CASE...]|neighbours]"""

import functools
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


def neighbours(steps: int = 40) -> None:
    """Soft discs at one for each square of their diameter, beside JAX MD's Brownian step with a neighbour list."""
    from jax_md import energy, simulate, space

    def seconds(call) -> float:
        call()
        times = []
        for _ in range(2):
            start = time.perf_counter()
            jax.block_until_ready(call())
            times.append(time.perf_counter() - start)
        return min(times) / steps

    for n in (10_000, 100_000):
        side, h = n**0.5, 0.004
        x = np.random.default_rng(0).uniform(0, side, (n, 2)).astype(np.float32)
        still = aj.from_potential(lambda x, time_left: 0.0, T=steps * h, start=x)
        pairs, particle = aj.Pairs(lambda r: 10 / 2 * (1 - r) ** 2, n, 1.0), aj.AOUP(1.0, 1.0, 0.3)
        ours = seconds(lambda: aj.sample(KEY, None, particle, n, method=still, steps=steps, interaction=pairs))  # noqa: B023

        displacement, shift = space.periodic(side)
        finder, total = energy.soft_sphere_neighbor_list(displacement, side, epsilon=10.0, capacity_multiplier=1.5)
        init, apply = simulate.brownian(total, shift, h, kT=0.3, gamma=1.0)

        def run(carry, updates, apply=apply):
            def step(_, carry):
                near = carry[1].update(carry[0].position) if updates else carry[1]
                return apply(carry[0], neighbor=near), near

            return jax.lax.fori_loop(0, steps, step, carry)

        first, compiled = (init(KEY, x), finder.allocate(x)), jax.jit(run, static_argnums=1)
        theirs, bare = (1e3 * seconds(functools.partial(compiled, first, updates)) for updates in (True, False))
        print(f"{n:,} particles: {ours * 1e3:.2f} ms a step; JAX MD {theirs:.1f}, and {bare:.1f} with a fixed list")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, neighbours)}
    for name, *arguments in [sys.argv[1:]] if sys.argv[1:] else [[name] for name in parts]:
        parts[name](*arguments)
