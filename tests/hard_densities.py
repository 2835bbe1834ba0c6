"""Densities that are hard in their own coordinates, each with exact marginals. Shared with the benchmarks."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

RHO = 0.99999
OBSERVED = np.random.default_rng(0).normal(3, 1, 100_000).astype(np.float32)


class Case(NamedTuple):
    fn: Any
    dim: int
    marginals: list  # pairs of a direction and the distribution along it, or exact draws of that
    is_mapped: bool = False
    limits: tuple = (-np.inf, np.inf)

    def ks(self, points):
        points = np.asarray(points, float)
        return max(
            stats.kstest(points @ np.atleast_1d(along), getattr(exact, "cdf", exact)).statistic
            for along, exact in self.marginals
        )


def on_axes(*marginals):
    return list(zip(np.eye(len(marginals)), marginals, strict=True))


def beta(a, b):
    def log_density(x):
        return (a - 1) * jnp.log(x[0]) + (b - 1) * jnp.log1p(-x[0])

    return Case(log_density, 1, on_axes(stats.beta(a, b)), True, (0, 1))


def dirichlet(a, b, c, is_mapped):
    def log_density(x):
        return (a - 1) * jnp.log(x[0]) + (b - 1) * jnp.log(x[1]) + (c - 1) * jnp.log(1 - x.sum())

    marginals = [*on_axes(stats.beta(a, b + c), stats.beta(b, a + c)), ([1, 1], stats.beta(a + b, c))]
    return Case(log_density, 2, marginals, is_mapped, (0, 1))


def with_if(x):
    if x[0] < 0:
        return -math.inf
    return 2 * math.log(x[0]) - x[0] - x[1] ** 2 / 2


def mean_of(count):
    exact = stats.norm(OBSERVED[:count].mean(dtype=float), count**-0.5)
    return Case(lambda x: -jnp.sum((OBSERVED[:count] - x[0]) ** 2) / 2, 1, on_axes(exact))


NORMAL = stats.norm()
CASES = {
    "unequal scales": Case(
        lambda x: -((x[0] / 1e-3) ** 2 + (x[1] / 1e3) ** 2) / 2,
        2,
        on_axes(stats.norm(0, 1e-3), stats.norm(0, 1e3)),
        True,
    ),
    "thin ridge": Case(
        lambda x: -(x @ x - 2 * RHO * x[0] * x[1]) / (2 - 2 * RHO**2),
        2,
        [*on_axes(NORMAL, NORMAL), ([1, -1], stats.norm(0, (2 - 2 * RHO) ** 0.5))],
        True,
    ),
    "Gamma(0.5)": Case(lambda x: -jnp.log(x[0]) / 2 - x[0], 1, on_axes(stats.gamma(0.5)), True, (0, np.inf)),
    "Beta(0.5, 0.5)": beta(0.5, 0.5),
    "Beta(0.3, 2)": beta(0.3, 2),
    "log-normal": Case(lambda x: stats.lognorm.logpdf(x[0], 2), 1, on_axes(stats.lognorm(2)), True, (0, np.inf)),
    "two Cauchy axes": Case(lambda x: -jnp.log1p(x**2).sum(), 2, on_axes(stats.cauchy(), stats.cauchy()), True),
    "NaN outside": dirichlet(2, 3, 4, False),
    "poles on a simplex": dirichlet(0.5, 0.7, 0.4, True),
    "needle and hill": Case(
        lambda x: jnp.logaddexp(-((x[0] - 50) ** 2) / 2, np.log(1e4) - (x[0] / 1e-4) ** 2 / 2),
        1,
        on_axes(lambda x: (stats.norm.cdf(x, 50) + stats.norm.cdf(x, 0, 1e-4)) / 2),
        True,
    ),
    "large constant": Case(lambda x: -x @ x / 2 - 1e8, 2, on_axes(NORMAL, NORMAL)),
    "20,000 observations": mean_of(20_000),
    "100,000 observations": mean_of(100_000),
    "NumPy": Case(lambda x: -np.log(np.cosh(x[0] / 2)) * 2, 1, on_axes(stats.logistic())),
    "SciPy, point by point": Case(lambda x: stats.t.logpdf(x, 9).sum(), 2, on_axes(stats.t(9), stats.t(9))),
    "if": Case(with_if, 2, on_axes(stats.gamma(3), NORMAL)),
    "batched": Case(lambda x: -(x[:, 0] ** 2 + x[:, 1] ** 2) / 2, 2, on_axes(NORMAL, NORMAL)),
}


def _family(generator):
    shape, other = generator.uniform(0.4, 4, 2)
    return generator.choice(
        [
            *(stats.norm(), stats.laplace(), stats.logistic(), stats.cauchy(), stats.gumbel_r(), stats.uniform()),
            *(
                stats.expon(),
                stats.t(shape + 0.6),
                stats.gamma(shape),
                stats.beta(shape, other),
                stats.skewnorm(2 * shape),
            ),
            *(stats.lognorm(shape / 2), stats.weibull_min(shape + 0.2), stats.pareto(shape + 0.6), stats.halfcauchy()),
        ]
    )


def random_case(seed, draws=400_000):
    """A product of SciPy's families, or a mixture of two; shifted, turned, and scaled by 1e-6 to 1e6 on each axis."""
    generator = np.random.default_rng(seed)
    dim, count = 1 + seed % 3, 1 + (generator.uniform() < 0.35)
    scales = 10 ** generator.uniform(-6, 6, dim if generator.uniform() < 0.4 else 1) * np.ones(dim)
    parts = []
    for _ in range(count):
        is_turned = dim > 1 and generator.uniform() < 0.5
        turn = stats.ortho_group.rvs(dim, random_state=generator) if is_turned else np.eye(dim)
        matrix = scales[:, None] * turn * generator.uniform(0.4, 2.5, dim)
        parts.append(([_family(generator) for _ in range(dim)], matrix, scales * generator.normal(0, 3, dim)))
    weights = generator.dirichlet([4] * count)

    def log_density(x):
        terms = []
        for weight, (families, matrix, shift) in zip(weights, parts, strict=True):
            z = ((x - shift) / scales) @ np.linalg.inv(matrix / scales[:, None]).T
            level = np.log(weight) - np.linalg.slogdet(matrix)[1]
            terms.append(level + sum(family.logpdf(z[..., axis]) for axis, family in enumerate(families)))
        return np.logaddexp.reduce(terms)

    exact = np.concatenate(
        [
            np.stack([family.rvs(size=size, random_state=generator) for family in families], 1) @ matrix.T + shift
            for size, (families, matrix, shift) in zip(generator.multinomial(draws, weights), parts, strict=True)
        ]
    )
    name = " + ".join(
        "×".join(family.dist.name for family in families) + (" turned" if np.count_nonzero(matrix) > dim else "")
        for families, matrix, _ in parts
    )
    return name, Case(log_density, dim, on_axes(*exact.T))
