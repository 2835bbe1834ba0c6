"""Independent references in NumPy and SciPy, shared by the tests and the benchmarks."""

from typing import NamedTuple

import numpy as np
from scipy import integrate, stats

DIAMOND_MEANS = np.array([(0, 0), (5, 5), (-5, -5), (5, -5), (-5, 5), (0, 10), (0, -10), (10, 0), (-10, 0)], float)


class Cells:
    """Exact masses on a grid of cells. Whatever is outside the grid, or lost, is misplaced."""

    def __init__(self, edges, masses):
        self.edges, self.masses = edges, masses / masses.sum()

    def tv(self, result):
        points = np.asarray(getattr(result, "positions", result), float)
        kept = points[~np.asarray(getattr(result, "lost", np.zeros(len(points), bool)))]
        shares = np.histogramdd(kept, self.edges)[0] / len(points)
        return (np.abs(shares - self.masses).sum() + 1 - shares.sum()) / 2

    def floor(self, n):
        counts = np.random.default_rng(0).multinomial(n, self.masses.ravel(), size=20)
        return np.abs(counts / n - self.masses.ravel()).sum(axis=1).mean() / 2

    def ratio(self, result):
        return self.tv(result) / self.floor(len(getattr(result, "positions", result)))


def mixture_cells(means, weights=None, sigma=1.0, cell=1.0):
    means = np.asarray(means, float)
    edges = [np.arange(np.floor(row.min() - 7 * sigma), row.max() + 7 * sigma, cell) for row in means.T]
    masses = 0
    for mean, weight in zip(means, np.ones(len(means)) if weights is None else weights, strict=True):
        product = np.array(weight)
        for edge, centre in zip(edges, mean, strict=True):
            product = np.multiply.outer(product, np.diff(stats.norm.cdf(edge, centre, sigma)))
        masses = masses + product
    return Cells(edges, masses)


def diamond_cells():
    return mixture_cells(DIAMOND_MEANS)


def letter_cells():
    edges = np.arange(-6, 6.1, 0.5)
    x, y = np.meshgrid(edges[:-1] + 0.25, edges[:-1] + 0.25, indexing="ij")
    return Cells([edges, edges], 1.0 * (distance_to_letter(np.stack([x, y], -1)) == 0))


def distance_to_letter(points):
    gaps = [np.maximum(np.abs(points - np.array(c)) - np.array(h), 0) for c, h in [((0, -1), (1, 5)), ((0, 5), (5, 1))]]
    return np.minimum(*(np.linalg.norm(gap, axis=-1) for gap in gaps))


def quadrature_cells(log_density, bounds, cells, nodes=8):
    """By the midpoint rule, for a function of points (m, dim)."""
    axes = [low + (high - low) * (np.arange(cells * nodes) + 0.5) / (cells * nodes) for low, high in bounds]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(bounds))
    values = np.asarray(log_density(points), float)
    masses = np.exp(values - values.max()).reshape([cells, nodes] * len(bounds))
    edges = [np.linspace(low, high, cells + 1) for low, high in bounds]
    return Cells(edges, masses.sum(axis=tuple(range(1, 2 * len(bounds), 2))))


def blur_variance(s, tau, D=1.0, thermal=0.0):
    return 2 * D * (s + tau * np.expm1(-s / tau)) + 2 * thermal * s


def gaussian_stiffness(method, s, tau, D=1.0, thermal=0.0):
    """−Λ/x for the unit Gaussian, worked out by hand from each law."""
    gamma, alpha, w = -np.expm1(-s / tau), D * tau, 1 + blur_variance(s, tau, D, thermal)
    A, b = 1 + gamma + 2 * thermal / D, alpha * gamma**1.5
    fox = A * (1 / w - alpha / w**2)
    return {
        "uncorrected": A / w,
        "fox": fox,
        "ucn": fox + A * gamma * alpha / w**2 + (1 - gamma) / w - 2 * alpha * A * gamma / w**2,
        "shifted": A / (w + b),
    }[method]


def final_variance(stiffness, tau, D=1.0, thermal=0.0, T=30.0):
    """From the closed moment equations, for Λ = −stiffness(s)·x and the unit Gaussian's exact start."""

    def rates(t, moments):
        k = D * stiffness(max(T - t, 0.0))
        return [-2 * k * moments[0] + 2 * moments[1] + 2 * thermal, -(k + 1 / tau) * moments[1] + D / tau]

    start = [1 + blur_variance(T, tau, D, thermal), 0]
    return integrate.solve_ivp(rates, (0, T), start, method="LSODA", rtol=1e-10, atol=1e-12).y[0, -1]


class TiltedMixture(NamedTuple):
    """Three round Gaussians, and a Gaussian likelihood of their first half of axes. The product is a mixture too."""

    means: np.ndarray
    variances: np.ndarray
    weights: np.ndarray
    seen: np.ndarray
    precisions: np.ndarray

    @classmethod
    def at_random(cls, dim, seed):
        generator, precisions = (
            np.random.default_rng(seed),
            np.where(np.arange(dim) < dim / 2, 0.5 if dim > 1 else 0.02, 0),
        )
        means = 0.5 * generator.normal(size=(3, dim))
        means[:, -1] = [-9, 0, 9]
        case = cls(
            means, np.array([0.5, 1.0, 0.7]), np.ones(3) / 3, generator.normal(size=dim) + 6 * (dim == 1), precisions
        )
        weights = np.sqrt(np.array([0.15, 0.25, 0.6]) / case.product()[0])  # so that every mode still counts
        return case._replace(weights=weights / weights.sum())

    def log_weight(self, x):
        return -((x - self.seen) ** 2 * self.precisions).sum() / 2

    def product(self):
        """The weights, means and variances of its modes."""
        growth = 1 + self.variances[:, None] * self.precisions
        masses = np.exp(-np.sum((self.means - self.seen) ** 2 * self.precisions / growth + np.log(growth), axis=1) / 2)
        means = (self.means + self.variances[:, None] * self.precisions * self.seen) / growth
        return masses * self.weights / (masses @ self.weights), means, self.variances[:, None] / growth

    def errors(self, x):
        """The worst weight, and the worst mean in standard deviations."""
        (weights, means, variances), x = self.product(), np.asarray(x, float)
        nearest = np.abs(x[:, -1:] - means[:, -1]).argmin(axis=1)
        gaps = [(x[nearest == k].mean(axis=0) - means[k]) / variances[k] ** 0.5 for k in range(3)]
        return np.abs(np.bincount(nearest) / len(x) - weights).max(), np.abs(gaps).max()
