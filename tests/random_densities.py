"""Families of densities above three dimensions, drawn at random, each with draws and an evidence of its own.

No family's numbers appear in its function in the shape of a point, so the search cannot read its answer there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import optimize, special, stats

N = 100_000


class Known(NamedTuple):
    log_density: Callable
    draws: np.ndarray
    log_evidence: float = 0.0

    def errors(self, x):
        """The worst KS distance on an axis, mean in standard deviations, and ratio of standard deviations."""
        x, exact = np.asarray(x, float), self.draws
        marks = np.quantile(exact, levels := np.linspace(0.01, 0.99, 99), axis=0)
        shares = np.array([np.searchsorted(np.sort(one), at) for one, at in zip(x.T, marks.T, strict=True)]) / len(x)
        x, exact = (one.clip(*np.quantile(exact, [0.001, 0.999], axis=0)) for one in (x, exact))  # for long tails
        shifts, ratios = (x.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0), x.std(axis=0) / exact.std(axis=0)
        return np.abs(shares - levels).max(), np.abs(shifts).max(), np.abs(ratios - 1).max()


def shuffled(generator, log_density, draws, log_evidence=0.0):
    order = generator.permutation(draws.shape[1])
    return Known(lambda x: log_density(x[order]), draws[:, np.argsort(order)], log_evidence)


def modes(generator):
    dim, count = generator.integers(4, 13), generator.integers(2, 5)
    means, weights = generator.normal(0, 3, (count, dim)), generator.dirichlet(np.full(count, 3))
    widths, which = 0.8 * 2 ** generator.uniform(size=(count, 1)), generator.choice(count, N, p=weights)
    flat = np.append(means, 0)

    def log_density(x):
        return jax.nn.logsumexp(
            np.log(weights) + norm.logpdf(x, jnp.asarray(flat)[:-1].reshape(-1, dim), widths).sum(1)
        )

    return Known(log_density, generator.normal(means[which], widths[which]))


def spike_and_slab(generator):
    """The wide mode lies under the narrow one, so it has no peak of its own."""
    dim, share, narrow = generator.integers(6, 31), generator.uniform(0.3, 0.7), 10 ** generator.uniform(-2, -1)
    widths = np.where(generator.uniform(size=(N, 1)) < share, narrow, 1)
    return Known(
        lambda x: jnp.logaddexp(
            np.log(share) + norm.logpdf(x, 0, narrow).sum(), np.log1p(-share) + norm.logpdf(x).sum()
        ),
        widths * generator.normal(size=(N, dim)),
    )


def mirrors(generator):
    """Only the sizes of the first axes are known, and not their signs."""
    dim, count = generator.integers(6, 31), generator.integers(2, 6)
    means, signs = generator.uniform(3, 30, count), generator.choice([-1, 1], (N, count))
    draws = np.hstack([signs * generator.normal(means, 0.05, (N, count)), generator.normal(size=(N, dim - count))])

    def log_density(x):
        return norm.logpdf(jnp.abs(x[:count]), means, 0.05).sum() + norm.logpdf(x[count:]).sum()

    return shuffled(generator, log_density, draws, count * np.log(2))


def funnel(generator):
    dim, width = generator.integers(5, 31), generator.uniform(0.7, 1.5)
    level = generator.normal(0, width, (N, 1))
    return shuffled(
        generator,
        lambda x: norm.logpdf(x[0], 0, width) + norm.logpdf(x[1:], 0, jnp.exp(x[0])).sum(),
        np.hstack([level, np.exp(level) * generator.normal(size=(N, dim - 1))]),
    )


def ridges(generator):
    count = generator.integers(2, 6)
    bends, widths, z = *generator.uniform([0.5, 0.1], [1.5, 0.5], (count, 2)).T, generator.normal(size=(N, count))
    return shuffled(
        generator,
        lambda x: norm.logpdf(x[:count]).sum() + norm.logpdf(x[count:], bends * x[:count] ** 2, widths).sum(),
        np.hstack([z, generator.normal(bends * z**2, widths)]),
    )


def skewed(generator):
    """The logarithms of gamma variables, mixed a little."""
    dim = generator.integers(5, 61)
    shapes, mixing = generator.uniform(2, 10, dim), np.eye(dim) + 0.3 * generator.normal(size=(dim, dim)) / dim**0.5
    inverse, log_evidence = np.linalg.inv(mixing), special.gammaln(shapes).sum() + np.linalg.slogdet(mixing)[1]
    draws = np.log(generator.gamma(shapes, size=(N, dim))) @ mixing.T
    return Known(lambda x: jnp.sum(shapes * (inverse @ x) - jnp.exp(inverse @ x)), draws, log_evidence)


def long_tails(generator):
    dim, freedom = generator.integers(4, 21), generator.uniform(3, 8)
    scales = np.exp(generator.normal(0, 2, dim))
    shape = stats.multivariate_t(np.zeros(dim), df=freedom)
    return Known(
        lambda x: -(freedom + dim) / 2 * jnp.log1p(jnp.sum((x / scales) ** 2) / freedom),
        scales * shape.rvs(N, generator),
        np.log(scales).sum() - shape.logpdf(np.zeros(dim)),
    )


def wells(generator):
    count, grid = generator.integers(6, 17), np.linspace(-4, 4, 8001)
    depths, tilts = generator.uniform([4, -0.5], [6, 0.5], (count, 2)).T
    heights = np.exp(-(grid**4) + depths[:, None] * grid**2 + tilts[:, None] * grid)
    draws = np.transpose([generator.choice(grid, N, p=row / row.sum()) for row in heights])
    return shuffled(
        generator,
        lambda x: jnp.sum(-(x[:count] ** 4) + depths * x[:count] ** 2 + tilts * x[:count] + norm.logpdf(x[count:])),
        np.hstack([draws, generator.normal(size=(N, count))]),
        np.log(np.trapezoid(heights, grid)).sum(),
    )


def _with_two_scales(generator, shape, seen, means, width, log_prior):
    """Latents of the covariance a²·shape, seen through noise b, with Gaussian priors on log a and log b."""
    variances, axes = np.linalg.eigh(shape)
    grid = np.linspace(-6, 6, 601) * width
    logs = np.stack(np.meshgrid(means[0] + grid, means[1] + grid), axis=-1).reshape(-1, 2)
    own, noise, turned = np.exp(2 * logs[:, :1]) * variances, np.exp(2 * logs[:, 1:]), seen @ axes
    levels = stats.norm.logpdf(logs, means, width).sum(1)
    levels -= np.sum(turned**2 / (own + noise) + np.log(2 * np.pi * (own + noise)), axis=1) / 2
    rows = generator.choice(len(logs), N, p=special.softmax(levels))
    gains, step = own[rows] / (own + noise)[rows], grid[1] - grid[0]
    latents = generator.normal(gains * turned, (gains * noise[rows]) ** 0.5) @ axes.T

    def log_density(x):
        priors = norm.logpdf(x[:2], np.array(means), width).sum() + log_prior(x[2:], jnp.exp(x[0]))
        return priors + norm.logpdf(seen, x[2:], jnp.exp(x[1])).sum()

    draws = np.hstack([logs[rows] + step * generator.uniform(-0.5, 0.5, (N, 2)), latents])
    return Known(log_density, draws, special.logsumexp(levels) + 2 * np.log(step))


def random_walk(generator, steps=30):
    seen = np.cumsum(generator.normal(0, 0.1, steps)) + generator.normal(0, 0.15, steps)
    shape = np.minimum.outer(*[np.arange(1.0, steps + 1)] * 2)
    return _with_two_scales(
        generator, shape, seen, (0, 0), 2.0, lambda x, scale: norm.logpdf(jnp.diff(x, prepend=0), 0, scale).sum()
    )


def groups(generator):
    count = generator.integers(6, 80)
    seen = generator.normal(0, generator.uniform(1, 2), count)
    return _with_two_scales(
        generator, np.eye(count), seen, (0, 0), 0.4, lambda x, scale: norm.logpdf(x, 0, scale).sum()
    )


def _lorenz(x):
    return 0.02 * jnp.stack([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def _van_der_pol(x):
    return 0.1 * jnp.stack([x[1], (1 - x[0] ** 2) * x[1] - x[0]])


def _state_space(generator, move, size, steps, noise):
    """Only the first coordinate is seen. The reference weighs draws of the kicks, in which the posterior is mild."""
    kick, dim = generator.uniform(0.01, 0.02), size * steps

    def path(z):
        kicks = z.reshape(steps, size)
        rest = jax.lax.scan(lambda x, one: (x + move(x) + kick * one,) * 2, kicks[0], kicks[1:])[1]
        return jnp.vstack([kicks[0], rest])

    def log_density(x):
        x = x.reshape(steps, size)
        kicks = norm.logpdf(x[1:], x[:-1] + jax.vmap(move)(x[:-1]), kick)
        return norm.logpdf(x[0]).sum() + kicks.sum() + norm.logpdf(seen, x[:, 0], noise).sum()

    def energy(z):
        return -norm.logpdf(z).sum() - norm.logpdf(seen, path(z)[:, 0], noise).sum()

    with jax.enable_x64():
        truth = generator.normal(size=dim)
        seen = generator.normal(np.asarray(path(truth))[:, 0], noise)
        peak = optimize.minimize(jax.jit(jax.value_and_grad(energy)), truth, jac=True, method="BFGS").x
        proposal = stats.multivariate_t(peak, np.linalg.inv(jax.jit(jax.hessian(energy))(peak)), df=30)
        z = proposal.rvs(3 * N, generator)
        log_weights = np.nan_to_num(-np.asarray(jax.jit(jax.vmap(energy))(z)) - proposal.logpdf(z), nan=-np.inf)
        weights = special.softmax(log_weights)
        assert 1 / np.sum(weights**2) > 3000, "the reference is too rough"
        draws = np.asarray(jax.jit(jax.vmap(path))(z[generator.choice(len(z), N, p=weights)]))
    return Known(log_density, draws.reshape(N, dim), special.logsumexp(log_weights) - np.log(len(z)))


def chaotic_path(generator):
    return _state_space(generator, _lorenz, 3, 30, 1.0)


def oscillator(generator):
    return _state_space(generator, _van_der_pol, 2, 50, 0.3)


def shell(generator):
    dim, radius, grid = generator.integers(4, 7), generator.uniform(2, 4), np.linspace(0, 8, 8001)
    heights, z = grid ** (dim - 1) * stats.norm.pdf(grid, radius, 0.3), generator.normal(size=(N, dim))
    draws = z / np.linalg.norm(z, axis=1, keepdims=True) * generator.choice(grid, (N, 1), p=heights / heights.sum())
    area = 2 * np.pi ** (dim / 2) / special.gamma(dim / 2)
    return Known(
        lambda x: norm.logpdf(jnp.linalg.norm(x), radius, 0.3), draws, np.log(area * np.trapezoid(heights, grid))
    )


FAMILIES = {
    family.__name__: family
    for family in (
        modes,
        spike_and_slab,
        mirrors,
        funnel,
        ridges,
        skewed,
        long_tails,
        wells,
        random_walk,
        groups,
        chaotic_path,
        oscillator,
        shell,
    )
}
