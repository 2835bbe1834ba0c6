"""Learned scores on shapes with fine detail: python -m benchmarks.sharp_shapes [SHAPE...]

The error is the total variation of 50,000 samples, on 32 × 32 cells, over that of exact draws.
"""

import sys
import time

import jax
import numpy as np

import activejax as aj
from tests import oracles

KEY, N, ROWS = jax.random.key(0), 50_000, 100_000


def checkerboard(generator: np.random.Generator, n: int) -> np.ndarray:
    column, row = generator.integers(0, 4, n), 2 * generator.integers(0, 2, n)
    return 2 * (np.stack([column, row + column % 2], axis=1) + generator.uniform(size=(n, 2))) - 4


def spirals(generator: np.random.Generator, n: int) -> np.ndarray:
    angle, side = 3 * np.pi * np.sqrt(generator.uniform(size=(n, 1))), generator.choice([-1, 1], (n, 1))
    return generator.normal(side * angle / 3 * np.hstack([np.cos(angle), np.sin(angle)]), 0.06)


def star(generator: np.random.Generator, n: int) -> np.ndarray:
    x = generator.uniform(-4, 4, (6 * n, 2))
    radius, reach = np.hypot(*x.T), 2.6 + 1.2 * np.cos(5 * np.arctan2(*x.T))
    return x[(radius < reach) & (radius > 0.5 * reach)][:n]


def diamond(generator: np.random.Generator, n: int) -> np.ndarray:
    return np.asarray(aj.targets.diamond().draw(jax.random.key(generator.integers(2**31)), n)) / 4


SHAPES = {shape.__name__: shape for shape in (checkerboard, spirals, star, diamond)}


def cells_of(name: str) -> oracles.Cells:
    edges = [np.linspace(-4, 4, 33)] * 2
    return oracles.Cells(edges, np.histogramdd(SHAPES[name](np.random.default_rng(1), 2_000_000), edges)[0])


if __name__ == "__main__":
    for name in sys.argv[1:] or SHAPES:
        start = time.perf_counter()
        model = aj.train(KEY, SHAPES[name](np.random.default_rng(0), ROWS))
        seconds, cells = time.perf_counter() - start, cells_of(name)
        print(f"{name}: trained in {seconds:.0f} s", end="")
        for tau in (1e-4, 0.1):
            start = time.perf_counter()
            results = [aj.sample(key, model, aj.AOUP(tau), N) for key in jax.random.split(KEY, 3)]
            error, seconds = np.mean([*map(cells.ratio, results)]), time.perf_counter() - start
            print(f"; τ = {tau}: {error:.2f} in {results[0].steps} steps and {seconds:.0f} s", end="")
        print(flush=True)
