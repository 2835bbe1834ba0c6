"""Draws of a density, with the weights that importance sampling gives them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from activejax.densities.coordinates import Map, inward, outward


class WeightedDraws(NamedTuple):
    points: np.ndarray  # (n, dim)
    values: np.ndarray  # the log-density, which may be −inf
    log_proposal: np.ndarray  # the normalised density that they were drawn from
    weights: np.ndarray  # which sum to 1

    @classmethod
    def of(cls, points: np.ndarray, values: np.ndarray, log_proposal: np.ndarray) -> "WeightedDraws":
        if (values > -np.inf).sum() < 10:
            raise ValueError("The log-density's support is too thin to draw from. Write it in fewer variables.")
        return cls(points, values, log_proposal, special.softmax(values - log_proposal))

    @classmethod
    def even(cls, points: np.ndarray, values: np.ndarray) -> "WeightedDraws":
        """Of points that are draws of the density already."""
        return cls.of(points, values, np.nan_to_num(values))

    def effective_size(self) -> float:
        """How many evenly weighted draws these are worth."""
        return float(1 / np.sum(self.weights**2))

    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce(self.values - self.log_proposal) - math.log(len(self.values)))

    def typical(self, count: int) -> np.ndarray:
        return self.points[self.resampled(count)]

    def within(self, chart: Map | None) -> "WeightedDraws":
        """The draws that have any density, in other coordinates."""
        with np.errstate(all="ignore"):
            log_stretch = outward(chart, y := inward(chart, self.points.T))[1]
        kept = np.isfinite(y).all(axis=0) & np.isfinite(self.values + log_stretch)
        return WeightedDraws.of(y.T[kept], (self.values + log_stretch)[kept], (self.log_proposal + log_stretch)[kept])

    def pooled(self, other: "WeightedDraws", most: int) -> "WeightedDraws":
        """Each counts as much as it is worth. Draws of next to no weight are thinned out, which EM does not notice."""
        sizes = np.array([self.effective_size(), other.effective_size()])
        weights = np.append(sizes[0] * self.weights, sizes[1] * other.weights) / sizes.sum()
        both = WeightedDraws._make([*map(np.concatenate, zip(self[:3], other[:3], strict=True)), weights])
        rows, counts = np.unique(both.resampled(2 * most), return_counts=True)
        return WeightedDraws._make([*(field[rows] for field in both[:3]), counts / counts.sum()])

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
