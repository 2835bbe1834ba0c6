"""How far a stand-in is from the user's density, by draws that were weighed against both."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from activejax.sources.exploring.importance import Cloud

_FARTHEST = 100.0  # standard deviations, so that one draw in many millions cannot decide a spread
_WELL_KNOWN = 0.05  # the relative standard error of a spread. Tails as long as Cauchy's give far more


class Verdict(NamedTuple):
    misplaced: float  # the total variation, point by point
    shifts: np.ndarray  # (dim,) the KS distance of each marginal, beyond its noise
    spreads: np.ndarray  # the relative error of each standard deviation, beyond its noise
    level_shift: float  # the KS distance of the log-density itself, which sees a ridge or a shell that is too thick
    pareto_k: float
    largest_weight: float
    missed_mass: float  # by Laplace's estimate, of the peaks that the stand-in lacks

    def badness(self) -> float:
        """1 is the most that passes."""
        return max(size for size, _ in self._tests())

    def faults(self) -> list[str]:
        return [text for size, text in self._tests() if size > 1]

    def _tests(self) -> list[tuple[float, str]]:
        shift, spread = self.shifts.max(), self.spreads.max()
        tail = min(self.pareto_k / 0.7, self.largest_weight / 0.005)
        return [
            (self.misplaced / 0.4, f"{self.misplaced:.0%} of its mass is misplaced point by point"),
            (shift / 0.012, f"its marginal on axis {self.shifts.argmax()} is off by {shift:.1%} of the mass"),
            (spread / 0.03, f"its spread on axis {self.spreads.argmax()} is off by {spread:.0%}"),
            (self.level_shift / 0.06, f"its log-densities are off by {self.level_shift:.0%} of the mass"),
            (tail * (tail > 1), f"its tails are too light (Pareto k = {self.pareto_k:.2f})"),
            (self.missed_mass / 0.02, f"it lacks modes that the search found, with {self.missed_mass:.0%} of the mass"),
        ]


def judged(cloud: Cloud, own: np.ndarray, columns: np.ndarray, missed_mass: float) -> Verdict:
    """`own` is the stand-in's log-density at the cloud's points, and `columns` are those in the user's coordinates."""
    gaps = special.softmax(np.nan_to_num(own - cloud.log_proposal, nan=-np.inf)) - cloud.weights
    rows = np.flatnonzero(np.abs(gaps) > 1e-12 / len(gaps))
    shifts, spreads = np.zeros((2, len(columns)))

    def shift(column: np.ndarray) -> float:
        return np.abs(np.cumsum(gaps[rows][np.argsort(column)])).max(initial=0) - np.linalg.norm(gaps)

    for axis, column in enumerate(columns[:, rows] if len(rows) else ()):
        shifts[axis] = shift(column)
        spreads[axis] = _spread_error(column, cloud.weights[rows] + 1e-300, gaps[rows])
    tail = pareto_k(cloud.weights), cloud.weights.max()
    return Verdict(np.abs(gaps).sum() / 2, shifts, spreads, shift(cloud.values[rows]), *tail, missed_mass)


def _spread_error(column: np.ndarray, weights: np.ndarray, gaps: np.ndarray) -> float:
    """Beyond its noise. Where the density's own spread is well known, a few far draws of the stand-in are no noise."""
    squares = (column - np.average(column, weights=weights)) ** 2
    squares /= np.average(squares, weights=weights)
    terms, own_noise = gaps * (np.minimum(squares, _FARTHEST**2) - 1) / 2, np.linalg.norm(weights * squares) / 2
    noise = min(np.linalg.norm(terms), own_noise if own_noise < _WELL_KNOWN else np.inf)
    return float(np.nan_to_num(abs(terms.sum()) - 2.5 * noise))


def pareto_k(weights: np.ndarray) -> float:
    """The shape of a generalised Pareto fit to the largest, by the estimator of Zhang and Stephens (2009)."""
    top = np.sort(weights)[-int(3 * math.sqrt(len(weights))) :]
    excess = (top[1:] - top[0]) / top[-1] + 1e-100
    rates = 1 / excess[-1] + (1 - np.sqrt(50 / (np.arange(50) + 0.5))) / (3 * excess[len(excess) // 4])
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = rates @ special.softmax(len(excess) * (np.log(-rates / shapes) - shapes - 1))
    return float(np.nan_to_num(np.log1p(-rate * excess).mean()))


def diagnostics(cloud: Cloud, verdict: Verdict, components: int) -> dict[str, float]:
    size, sides = cloud.size(), np.where(np.arange(len(cloud.weights)) % 2, 2, -2) * cloud.weights
    figures = {
        "effective_sample_size": size,
        "least_weight_share": size / len(sides),
        "pareto_k": verdict.pareto_k,
        "log_normaliser": cloud.log_evidence(),
        "log_normaliser_spread": max(1 / size - 1 / len(sides), 0) ** 0.5,
        "run_disagreement": max(np.abs(np.cumsum(sides[np.argsort(column)])).max() for column in cloud.points.T[:32]),
        "run_disagreement_floor": 3 / size**0.5,
        "missed_scouts": verdict.missed_mass,
        "sample_error": verdict.misplaced,
        "sample_error_floor": 0,
        "marginal_error": max(verdict.shifts.max(), 0),
        "mixture_mismatch": math.log(len(sides) / size) / 2,
        "components": components,
    }
    return {name: float(value) for name, value in figures.items()}
