"""Weighted draws of a density, by adaptive importance sampling. They share no grid, so they can judge one.

The proposal is a mixture of heavy-tailed kernels. Each round adds some where the density most exceeds it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from activejax.base.grid import HostDensity
from activejax.densities.coordinates import Map, inward, outward
from activejax.sources.exploring.walkers import finite_part

_FIRST_KERNELS, _MORE_KERNELS = 48, 16


class Cloud(NamedTuple):
    points: np.ndarray  # (n, dim)
    values: np.ndarray  # the log-density, which may be −inf
    log_proposal: np.ndarray  # the normalised density that they were drawn from
    weights: np.ndarray  # which sum to 1

    @classmethod
    def of(cls, points: np.ndarray, values: np.ndarray, log_proposal: np.ndarray) -> "Cloud":
        if (values > -np.inf).sum() < 10:
            raise ValueError("The log-density's support is too thin to draw from. Write it in fewer variables.")
        return cls(points, values, log_proposal, special.softmax(values - log_proposal))

    @classmethod
    def even(cls, points: np.ndarray, values: np.ndarray) -> "Cloud":
        """Of points that are draws of the density already."""
        return cls.of(points, values, np.nan_to_num(values))

    def effective_size(self) -> float:
        """How many evenly weighted draws these are worth."""
        return float(1 / np.sum(self.weights**2))

    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce(self.values - self.log_proposal) - math.log(len(self.values)))

    def typical(self, count: int) -> np.ndarray:
        return self.points[self.resampled(count)]

    def within(self, chart: Map | None) -> "Cloud":
        """The draws that have any density, in other coordinates."""
        with np.errstate(all="ignore"):
            log_stretch = outward(chart, y := inward(chart, self.points.T))[1]
        kept = np.isfinite(y).all(axis=0) & np.isfinite(self.values + log_stretch)
        return Cloud.of(y.T[kept], (self.values + log_stretch)[kept], (self.log_proposal + log_stretch)[kept])

    def resampled(self, count: int) -> np.ndarray:
        """Indices of about evenly weighted draws."""
        return np.searchsorted(np.cumsum(self.weights)[:-1], (np.arange(count) + 0.5) / count)

    def quantiles(self, column: np.ndarray, levels: ArrayLike) -> np.ndarray:
        order = np.argsort(column)
        return column[order][np.searchsorted(np.cumsum(self.weights[order])[:-1], levels)]

    def distance(self, log_model: np.ndarray, coordinates: np.ndarray) -> tuple[float, float]:
        """The total variation from a model with these log-densities, and the largest KS over the given columns."""
        log_weights = log_model - self.log_proposal
        gaps = self.weights - (special.softmax(log_weights) if np.isfinite(log_weights).any() else 0)
        shifts = [np.abs(np.cumsum(gaps[np.argsort(column)])).max() for column in coordinates]
        return float(np.abs(gaps).sum() / 2), float(max(shifts))


def robust_frame(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median, and a square root of Tyler's scatter matrix, which heavy tails do not sway."""
    centre = np.median(points, axis=0)
    units = np.quantile(np.abs(points - centre), 0.7, axis=0) + 1e-14 * np.abs(centre) + 1e-100
    z, root = (points - centre) / units, np.diag(units)
    for _ in range(12):
        directions = z / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1e-30)
        step = np.linalg.cholesky(len(centre) * directions.T @ directions / len(z) + 1e-3 * np.eye(len(centre)))
        z, root = z @ np.linalg.inv(step).T, root @ step
    return centre, root * max(np.quantile(np.linalg.norm(z, axis=1), 0.7) / len(centre) ** 0.5, 1e-3)


class _Proposal(NamedTuple):
    """Student kernels with 4 − dim degrees of freedom, whose density needs no logarithm."""

    centres: np.ndarray
    roots: np.ndarray
    shares: np.ndarray

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        which, dim = generator.choice(len(self.shares), count, p=self.shares), self.centres.shape[1]
        z = generator.standard_normal((count, dim)) / generator.chisquare(4 - dim, (count, 1)) ** 0.5
        return self.centres[which] + np.einsum("nij,nj->ni", self.roots[which], z)

    def parts(self, points: np.ndarray) -> np.ndarray:
        """Each kernel's part of the density, up to one constant: shape (kernels, n)."""
        inverses, columns = np.linalg.inv(self.roots), np.ascontiguousarray(points.T)
        heights = self.shares / np.abs(np.linalg.det(self.roots))
        parts = np.empty((len(heights), len(points)))
        for row, inverse, centre, height in zip(parts, inverses, self.centres, heights, strict=True):
            z = inverse @ (columns - centre[:, None])
            row[:] = height / (1 + np.einsum("in,in->n", z, z)) ** 2
        return parts


def _roots_around(centres: np.ndarray, pool: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """From the spread of each centre's nearest few, or nearest many."""
    roots = []
    for centre in centres:
        offsets = pool - centre
        distances = np.einsum("ni,ni->n", offsets, offsets)
        count = min(int(generator.choice([0.01, 0.05, 0.2]) * len(pool)) + 6, len(pool))
        near = offsets[np.argpartition(distances, count - 1)[:count]]
        spread = near.T @ near / count
        least = 1e-10 * np.diag(spread) + (1e-13 * np.abs(centre)) ** 2 + 1e-60
        roots.append(2 * np.linalg.cholesky(spread + np.diag(least)))
    return np.array(roots)


def weighted_draws(
    density: HostDensity, pool: np.ndarray, strides: np.ndarray | None, is_costly: bool, generator: np.random.Generator
) -> Cloud:
    """From a pool of points on every mode, and the widths of their modes if those are known."""
    origin, frame = robust_frame(pool)
    inverse, dim = np.linalg.inv(frame), len(origin)
    pool, size = (pool - origin) @ inverse.T, 1024 if is_costly else 3072

    def evaluate(z: np.ndarray) -> np.ndarray:
        return finite_part(density)(origin + z @ frame.T)

    centres = pool[generator.choice(len(pool), _FIRST_KERNELS)]
    roots = np.concatenate([_roots_around(centres, pool, generator), [np.eye(dim), 3 * np.eye(dim)]])
    centres = np.concatenate([centres, np.zeros((2, dim))])
    proposal = _Proposal(centres, roots, np.full(len(roots), 1 / len(roots)))
    known, known_values = pool, evaluate(pool)
    for _ in range(3):
        drawn = proposal.draw(size, generator)
        values = evaluate(drawn)
        parts = proposal.parts(drawn)
        log_ratios = values - np.log(parts.sum(axis=0) + 1e-300)
        shares = proposal.shares
        if np.isfinite(log_ratios).any():
            shares = parts @ (special.softmax(log_ratios) / (parts.sum(axis=0) + 1e-300))
            kept = np.unique(generator.choice(size, 512, p=special.softmax(0.7 * log_ratios)))
            pool = np.concatenate([pool, drawn[kept]])
        known_ratios = known_values - np.log(proposal.parts(known).sum(axis=0) + 1e-300)
        candidates, ratios = np.concatenate([known, drawn]), np.concatenate([known_ratios, log_ratios])
        chosen = _most_exceeding(candidates, ratios)
        new = _roots_around(candidates[chosen], pool, generator)
        if strides is not None:  # a lone walker on a narrow mode has no neighbours to tell its width
            for row in np.flatnonzero(chosen < len(known))[::2]:
                new[row] = inverse * np.maximum(strides[chosen[row]], 1e-13 * np.abs(origin) + 1e-30 * np.diag(frame))
        # Light modes and tails get more than their share, so that they too are measured well.
        shares = 0.6 * shares + 0.2 * shares**0.3 / np.sum(shares**0.3)
        shares = np.append(shares, np.full(len(chosen), 0.2 / len(chosen)))
        fields = (proposal.centres, candidates[chosen]), (proposal.roots, new)
        proposal = _Proposal(*map(np.concatenate, fields), shares / shares.sum())  # type: ignore[call-arg]

    drawn = proposal.draw(8 * size, generator)
    parts = np.concatenate([proposal.parts(part).sum(axis=0) for part in np.array_split(drawn, 4)])
    log_constant = -math.lgamma(2 - dim / 2) - dim / 2 * math.log(math.pi) - np.linalg.slogdet(frame)[1]
    return Cloud.of(origin + drawn @ frame.T, evaluate(drawn), np.log(parts + 1e-300) + log_constant)


def _most_exceeding(points: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """The highest few, and among the next those that are farthest from any that were taken."""
    order = np.argsort(-ratios)[:256]
    taken, gaps = [0], np.full(len(order), np.inf)
    for count in range(1, _MORE_KERNELS):
        gaps = np.minimum(gaps, np.linalg.norm(points[order] - points[order[taken[-1]]], axis=1))
        taken.append(int(np.argmax(gaps[: 2 * count**2] * np.isfinite(ratios[order[: 2 * count**2]]))))
    return order[taken]
