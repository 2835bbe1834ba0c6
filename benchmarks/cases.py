"""Targets that several benchmarks use, each with its exact cell masses."""

import jax
import numpy as np
from scipy import stats

import activejax as aj
from tests import oracles


def ring(x: jax.Array) -> jax.Array:
    return -((jax.numpy.linalg.norm(x) - 3) ** 2) / 0.2


def ring_cells() -> oracles.Cells:
    return oracles.quadrature_cells(jax.vmap(ring), [(-4.5, 4.5)] * 2, 36)


def picture() -> tuple[aj.Target, oracles.Cells]:
    """A face: a thin outline, two eyes of different greys, and a mouth."""
    y, x = np.mgrid[1:-1:64j, -1:1:64j]
    ink = 1.0 * (np.abs(np.hypot(x, y) - 0.85) < 0.05) + (np.abs(np.hypot(x, y) - 0.5) < 0.07) * (y < -0.2)
    ink += (np.hypot(x - 0.3, y - 0.3) < 0.14) + 0.5 * (np.hypot(x + 0.3, y - 0.3) < 0.14)
    masses = ink[::-1].T.reshape(32, 2, 32, 2).sum((1, 3))
    return aj.from_image(ink), oracles.Cells([np.linspace(-5, 5, 33)] * 2, masses)


def random_mixture(seed: int, narrowest: float = 0.7, widest: float = 1.3) -> tuple[aj.Target, oracles.Cells]:
    """Seven round Gaussians in 2-D."""
    generator, edges = np.random.default_rng(seed), np.arange(-18, 18.01, narrowest / 0.7)
    means, weights = generator.uniform(-9, 9, (7, 2)), generator.dirichlet(np.full(7, 3))
    widths = np.exp(generator.uniform(np.log(narrowest), np.log(widest), 7))
    x, y = np.diff(stats.norm.cdf(edges, means.T[:, :, None], widths[:, None]))
    target = aj.targets.GaussianMixture(means, widths[:, None, None] ** 2 * np.eye(2), weights)
    return target, oracles.Cells([edges, edges], np.einsum("k,ki,kj->ij", weights, x, y))
