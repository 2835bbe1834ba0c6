"""Weighted draws of a density in up to three dimensions. They share no grid with its table, so they can judge it.

They come by adaptive importance sampling, from a mixture of kernels with tails as long as any density's.
Each round adds some where the density most exceeds the mixture.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from activejax.base.grid import HostDensity
from activejax.sources.exploring.draws import WeightedDraws, robust_frame
from activejax.sources.exploring.walkers import finite_part

_FIRST_KERNELS, _MORE_KERNELS = 48, 16  # of the proposal, and those added where weights are high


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
) -> WeightedDraws:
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
    return WeightedDraws.of(origin + drawn @ frame.T, evaluate(drawn), np.log(parts + 1e-300) + log_constant)


def _most_exceeding(points: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """The highest few, and among the next those that are farthest from any that were taken."""
    order = np.argsort(-ratios)[:256]
    taken, gaps = [0], np.full(len(order), np.inf)
    for count in range(1, _MORE_KERNELS):
        gaps = np.minimum(gaps, np.linalg.norm(points[order] - points[order[taken[-1]]], axis=1))
        taken.append(int(np.argmax(gaps[: 2 * count**2] * np.isfinite(ratios[order[: 2 * count**2]]))))
    return order[taken]
