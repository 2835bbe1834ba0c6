"""Densities of the kinds that defeat other samplers, each with its numbers and the order of its axes drawn at random.

A case makes a target, and says how far samples are from an independent answer, as a share of what is allowed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

import activejax as aj


class Case(NamedTuple):
    make: Callable
    errors: Callable  # from a result to {what: (found, exact, tolerance)}


def shuffled(fn, dim, generator, errors, support=None):
    order, key = generator.permutation(dim), jax.random.key(generator.integers(2**31))
    support = None if support is None else np.array(support, float)[np.argsort(order)]
    return Case(
        lambda: aj.from_log_density(lambda x: fn(x[order]), dim, support=support, key=key),
        lambda result: errors(np.float64(result.positions)[:, order]),
    )


def mirror_mode(generator):
    t, (slow, fast), phases = np.linspace(0, 30, 80), generator.uniform([1, 5], [3, 7.5]), generator.uniform(0.5, 5, 2)
    y = np.sin(slow * t + phases[0]) + 0.4 * np.sin(fast * t + phases[1]) + 0.3 * generator.normal(size=80)

    def log_density(x):
        return -jnp.sum((x[0] * jnp.sin(x[1] * t + x[2]) + x[3] * jnp.sin(x[4] * t + x[5]) - y) ** 2) / 0.18

    def errors(x):
        is_first = x[:, 1] < x[:, 4]
        return {"one order": (is_first.mean(), 0.5, 0.025), "frequency": (np.median(x[is_first, 4]), fast, 0.06)}

    return shuffled(log_density, 6, generator, errors, [(0, 2), (0.1, 10), (0, 2 * np.pi)] * 2)


def plateau(generator):
    ratio, centre = generator.uniform(60, 150), generator.uniform(-0.5, 0.5, 5)
    ball = 8 * np.pi**2 / 15
    exact = ratio * ball / (4**5 + (ratio - 1) * ball)
    return shuffled(
        lambda x: jnp.where(jnp.sum((x - centre) ** 2) < 1, np.log(ratio), 0.0),
        5,
        generator,
        lambda x: {"in the ball": (np.mean(np.sum((x - centre) ** 2, axis=1) < 1), exact, 0.03)},
        [(-2, 2)] * 5,
    )


def partners(generator):
    """Five double wells, three of which have a Gaussian axis tied to them."""
    depths, widths = generator.uniform(4, 6, 5), generator.uniform(0.2, 0.5, 3)

    def log_density(x):
        return jnp.sum(depths * x[:5] ** 2 - x[:5] ** 4 + x[:5] / 4) - jnp.sum(((x[5:] - x[:3]) / widths) ** 2) / 2

    def errors(x):
        return {f"distance {i}": (np.std(x[:, 5 + i] - x[:, i]) / widths[i], 1, 0.03) for i in range(3)}

    return shuffled(log_density, 8, generator, errors)


def black_box(generator):
    """Two modes in SciPy, which JAX cannot trace."""
    means, share = generator.normal(0, 3, (2, 6)), generator.uniform(0.25, 0.75)

    def log_density(x):
        squares = np.sum((np.asarray(x) - means) ** 2, axis=1) / [2, 0.5]
        return np.logaddexp(np.log(share) - squares[0], np.log1p(-share) - squares[1] + 6 * np.log(2))

    def errors(x):
        return {"weight": (np.mean(np.linalg.norm(x[:, None] - means, axis=2) @ [1, -2] < 0), share, 0.025)}

    return shuffled(log_density, 6, generator, errors)


def solver_inside(generator):
    """The root of r³ + r = x, found by Newton's method, is Gaussian on each axis."""
    width = generator.uniform(0.4, 0.8)

    def log_density(x):
        root = jax.lax.while_loop(
            lambda r: jnp.abs(r**3 + r - x).max() > 1e-6 * (1 + jnp.abs(x).max()),
            lambda r: r - (r**3 + r - x) / (3 * r**2 + 1),
            x,
        )
        return jnp.sum(-((root / width) ** 2) / 2 - jnp.log1p(3 * root**2))

    exact = (15 * width**6 + 6 * width**4 + width**2) ** 0.5
    return shuffled(log_density, 4, generator, lambda x: {"s.d.": (x.std() / exact, 1, 0.04)})


def sparse_simplex(generator):
    counts, alpha = generator.permutation([12, 0, 5, 0, 0, 3, 0]), generator.uniform(0.08, 0.15)
    counts = np.append(counts, 0)

    def model():
        numpyro.sample("y", dist.Multinomial(20, numpyro.sample("p", dist.Dirichlet(np.full(8, alpha)))), obs=counts)

    def errors(result):
        exact, shares = stats.beta.cdf(1e-8, alpha, 20 + 7 * alpha), np.mean(result.tree["p"] < 1e-8, axis=0)
        return {f"P(p{i} < 1e-8)": (shares[i], exact, 0.025) for i in np.flatnonzero(counts == 0)}

    return Case(lambda: aj.from_numpyro(model), errors)


def atoms_energy(x, depth=4.0):
    """DW-4 (Köhler et al. 2020), and the number of its long bonds. For rows (..., 8), in NumPy or JAX."""
    points, (first, second) = x.reshape(*x.shape[:-1], 4, 2), np.triu_indices(4, 1)
    bonds = ((points[..., first, :] - points[..., second, :]) ** 2).sum(axis=-1) ** 0.5 - 4
    return (0.9 * bonds**4 - depth * bonds**2).sum(axis=-1), (bonds > 0).sum(axis=-1)


def atoms(generator):
    depth = generator.uniform(3.7, 4.1)

    def log_density(x):
        return -atoms_energy(x, depth)[0] - 2 * jnp.sum(x.reshape(4, 2).mean(axis=0) ** 2)

    def errors(x):
        pairs = zip(("energy", "long bonds"), atoms_energy(x, depth), metropolis(depth), strict=True)
        return {name: (ours.mean(), exact.mean(), 0.1 * exact.std()) for name, ours, exact in pairs}

    return shuffled(log_density, 8, generator, errors)


def metropolis(depth, chains=2048, steps=200_000):
    """One atom at a time, by steps of many lengths, some of which carry it over the others."""

    def move(carry, key):
        (x, energy), keys = carry, jax.random.split(key, 4)
        size = jax.random.choice(keys[0], jnp.array([0.25, 3.0, 3.0]))
        is_moved = jnp.arange(8) // 2 == jax.random.randint(keys[1], (), 0, 4)
        proposal = x + size * is_moved * jnp.tile(jax.random.normal(keys[2], (chains, 2)), 4)
        proposed = atoms_energy(proposal, depth)[0]
        is_taken = proposed - energy < jax.random.exponential(keys[3], (chains,))
        return (jnp.where(is_taken[:, None], proposal, x), jnp.where(is_taken, proposed, energy)), None

    def stretch(carry, key):
        carry = jax.lax.scan(move, carry, jax.random.split(key, steps // 20))[0]
        return carry, carry[0]

    x = 2 * jax.random.normal(jax.random.key(0), (chains, 8))
    kept = jax.lax.scan(stretch, (x, atoms_energy(x, depth)[0]), jax.random.split(jax.random.key(1), 20))[1][10:]
    return atoms_energy(np.float64(kept).reshape(-1, 8), depth)


def beta_binomial(generator, groups=98):
    trials = generator.integers(10, 80, groups)
    hits = generator.binomial(trials, generator.beta(*generator.uniform([3, 10], [8, 25]), groups))

    def model():
        mean, size = numpyro.sample("mean", dist.Uniform(0, 1)), numpyro.sample("size", dist.Pareto(1, 1.5))
        with numpyro.plate("groups", groups):
            rates = numpyro.sample("rates", dist.Beta(mean * size, (1 - mean) * size))
            numpyro.sample("hits", dist.Binomial(trials, rates), obs=hits)

    return model


def exact_beta_binomial(model):
    """The means and s.d.s of its sites, by a grid over the two that govern the rest."""
    site = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace()["hits"]
    hits, trials = np.float64(site["value"]), np.float64(site["fn"].total_count)
    mean, size = (axis.reshape(-1, 1) for axis in np.meshgrid(np.linspace(0.01, 0.8, 300), np.geomspace(1, 1e4, 200)))
    a, b = mean * size + hits, (1 - mean) * size + trials - hits
    levels = special.betaln(a, b) - special.betaln(mean * size, (1 - mean) * size)
    weights = special.softmax(levels.sum(axis=1) - 1.5 * np.log(size[:, 0]))
    powers = {
        "mean": (mean, mean**2),
        "size": (size, size**2),
        "rates": (a / (a + b), a * (a + 1) / (a + b) / (a + b + 1)),
    }
    return {name: (weights @ x, (weights @ square - (weights @ x) ** 2) ** 0.5) for name, (x, square) in powers.items()}


def volatility(generator, days=97):
    """Stochastic volatility, with the log-variances written as they are (centred)."""
    noise, levels = generator.normal(size=(2, days)), [0.0]
    for kick in generator.uniform(0.3, 0.5) * noise[0]:
        levels.append(0.9 * levels[-1] + kick)
    returns = np.exp(np.array(levels[1:]) / 2) * noise[1]

    def model():
        mu, phi = numpyro.sample("mu", dist.Normal(0, 1)), numpyro.sample("phi", dist.Beta(20, 3))
        sigma = numpyro.sample("sigma", dist.LogNormal(-1, 0.5))
        h = numpyro.sample("h", dist.ImproperUniform(dist.constraints.real, (), (days,)))
        numpyro.factor("first", dist.Normal(mu, sigma / jnp.sqrt(1 - phi**2)).log_prob(h[0]))
        numpyro.factor("walk", dist.Normal(mu + phi * (h[:-1] - mu), sigma).log_prob(h[1:]).sum())
        numpyro.sample("returns", dist.Normal(0, jnp.exp(h / 2)), obs=returns)

    return model


CASES = {
    case.__name__: case for case in (mirror_mode, plateau, partners, black_box, solver_inside, sparse_simplex, atoms)
}
