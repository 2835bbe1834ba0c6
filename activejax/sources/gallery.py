"""Test densities by name: the two of Baule (arXiv:2508.08146), and other well-known ones."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.densities.boxes import Boxes
from activejax.densities.mixture import GaussianMixture
from activejax.densities.target import Target

SLOW_DIMS = {"funnel": 10, "many-well": 32}  # the dimensions of those that take a while to build


def mueller_brown_log_density(x: Array) -> Array:
    depth = jnp.array([-200.0, -100, -170, 15])
    u, v = x[0] - jnp.array([1, 0, -0.5, -1]), x[1] - jnp.array([0, 0.5, 1.5, 1])
    a, b, c = jnp.array([[-1, -1, -6.5, 0.7], [0, 0, 11, 0.6], [-10, -10, -6.5, 0.7]])
    return -0.15 * jnp.sum(depth * jnp.exp(a * u**2 + b * u * v + c * v**2))


def rings_log_density(x: Array) -> Array:
    return jax.nn.logsumexp(-((jnp.linalg.norm(x) - jnp.arange(1.0, 5.0)) ** 2) / (2 * 0.15**2))


def banana_log_density(x: Array) -> Array:
    return -(x[0] ** 2) / 8 - 2 * (x[1] - x[0] ** 2 / 4) ** 2


def funnel_log_density(x: Array) -> Array:
    return -(x[0] ** 2) / 18 - (len(x) - 1) * x[0] / 2 - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2


def many_well_log_density(x: Array) -> Array:
    u, v = x[::2], x[1::2]
    return -jnp.sum(u**4 - 6 * u**2 - u / 2 + v**2 / 2)


def _built(log_density: Callable[[Array], Array], dim: int) -> Target:
    from activejax.sources.log_density import from_log_density  # loads SciPy, which the closed forms do not need

    return from_log_density(log_density, dim)


def mueller_brown() -> Target:
    """The Boltzmann density of the Müller-Brown surface, scaled by 0.15, in 2-D."""
    return _built(mueller_brown_log_density, 2)


def rings() -> Target:
    """Four concentric rings in 2-D, of radius 1 to 4 and width 0.15."""
    return _built(rings_log_density, 2)


def banana() -> Target:
    """In 2-D: x ~ N(0, 4) and y ~ N(x²/4, 1/4)."""
    return _built(banana_log_density, 2)


def forty_gaussians() -> GaussianMixture:
    """Forty equal unit Gaussians at fixed random places in [−40, 40]²."""
    means = np.random.RandomState(0).uniform(-40, 40, (40, 2))  # the legacy stream is frozen for good
    return GaussianMixture(means, np.tile(np.eye(2), (40, 1, 1)))


def funnel() -> Target:
    """Neal's funnel in 10-D: x₁ ~ N(0, 9), and the others N(0, exp x₁)."""
    return _built(funnel_log_density, SLOW_DIMS["funnel"])


def many_well() -> Target:
    """Sixteen pairs (u, v) in 32-D, each with energy u⁴ − 6u² − u/2 + v²/2."""
    return _built(many_well_log_density, SLOW_DIMS["many-well"])


def diamond() -> GaussianMixture:
    """Nine equal unit Gaussians in 2-D, at the origin, (±5, ±5), (±10, 0) and (0, ±10)."""
    means = [(0, 0), (5, 5), (-5, -5), (5, -5), (-5, 5), (0, 10), (0, -10), (10, 0), (-10, 0)]
    return GaussianMixture(means, np.tile(np.eye(2), (9, 1, 1)))


def letter_t() -> Boxes:
    """The uniform density on a letter T: the stem [−1, 1] × [−6, 4] and the bar [−5, 5] × [4, 6]."""
    return Boxes([(-1, -6), (-5, 4)], [(1, 4), (5, 6)])


NAMED: dict[str, Callable[[], Target]] = {
    make.__name__.replace("_", "-"): make
    for make in (diamond, letter_t, mueller_brown, rings, banana, forty_gaussians, funnel, many_well)
}
