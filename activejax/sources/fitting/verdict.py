"""How far a surrogate is from the user's density, by draws that were weighed against both."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from activejax.densities.coordinates import Map, outward
from activejax.sources.exploring.draws import WeightedDraws
from activejax.sources.fitting.mixtures import Mixture

_FARTHEST = 100.0  # standard deviations, so that one draw in many millions cannot decide a spread
_WELL_KNOWN = 0.05  # the relative standard error of a spread. Tails as long as Cauchy's give far more
_FOR_LINES = 8192  # draws to which regressions are fitted
# The most that passes. Each is about what shows in a plot of 20,000 samples.
_MISPLACED, _SHIFT, _SPREAD, _MISSED = 0.4, 0.012, 0.03, 0.02
_LEVEL_SHIFT = 0.011  # times √dim, since the same small error on each axis adds up so
_PARETO_K, _LARGEST_WEIGHT = 0.7, 0.005  # the first is Vehtari's limit, and matters only if some weight is large
_CHAIN_ERROR, _LEVEL_BIAS = 0.03, 0.1  # in standard deviations


class Verdict(NamedTuple):
    shifts: np.ndarray  # (dim,) the KS distance of each marginal, beyond its noise
    spreads: np.ndarray  # the relative error of each standard deviation, beyond its noise
    tie_error: float  # the worst such error of an axis about the line that the others predict
    level_shift: float  # the KS distance of the log-density itself, which sees a shell that is too thick, or a plateau
    misplaced: float = 0.0  # the total variation, point by point
    pareto_k: float = 0.0
    largest_weight: float = 0.0
    missed_mass: float = 0.0  # of the peaks and tempered draws that the surrogate lacks
    chain_error: float = 0.0  # the worst standard error of a mean of Markov chains, if those are the judge
    level_bias: float = 0.0  # of the mean log-density, in its standard deviations
    is_pointwise: bool = True  # whether misplaced mass counts. Over many axes, harmless errors add up to much of it

    def badness(self) -> float:
        """1 is the most that passes."""
        return max(size for size, _ in self._tests())

    def faults(self) -> list[str]:
        return [text for size, text in self._tests() if size > 1]

    def _tests(self) -> list[tuple[float, str]]:
        shift, spread, level = self.shifts.max(), self.spreads.max(), self.level_shift
        tail = min(self.pareto_k / _PARETO_K, self.largest_weight / _LARGEST_WEIGHT)
        return [
            (
                self.is_pointwise * self.misplaced / _MISPLACED,
                f"{self.misplaced:.0%} of its mass is misplaced point by point",
            ),
            (shift / _SHIFT, f"its marginal on axis {self.shifts.argmax()} is off by {shift:.1%} of the mass"),
            (spread / _SPREAD, f"its spread on axis {self.spreads.argmax()} is off by {spread:.0%}"),
            (self.tie_error / _SPREAD, f"how closely one axis follows the others is off by {self.tie_error:.0%}"),
            (level / _LEVEL_SHIFT / len(self.shifts) ** 0.5, f"its log-densities are off by {level:.0%} of the mass"),
            (tail * (tail > 1), f"its tails are too light (Pareto k = {self.pareto_k:.2f})"),
            (
                self.missed_mass / _MISSED,
                f"it lacks modes that the search found, with {self.missed_mass:.0%} of the mass",
            ),
            (self.chain_error / _CHAIN_ERROR, "the Markov chains that it was fitted to disagree with each other"),
            (
                self.level_bias / _LEVEL_BIAS,
                f"its mean log-density is off by {self.level_bias:.2f} of a standard deviation",
            ),
        ]


class Attempt(NamedTuple):
    mixture: Mixture
    cloud: WeightedDraws  # weighted draws from around it
    verdict: Verdict
    log_evidence: float

    def badness(self) -> float:
        return self.verdict.badness()


def judged(cloud: WeightedDraws, own: np.ndarray, chart: Map | None, missed_mass: float = 0.0) -> Verdict:
    """`own` is the surrogate's log-density at the cloud's points, and `chart` leads from those to the user's."""
    gaps = special.softmax(np.nan_to_num(own - cloud.log_proposal, nan=-np.inf)) - cloud.weights
    by_weights = np.abs(gaps).sum() / 2, pareto_k(cloud.weights), cloud.weights.max()
    return Verdict(*_differences(cloud, gaps, cloud.typical(_FOR_LINES), chart), *by_weights, missed_mass)


def level_bias(cloud: WeightedDraws, own: np.ndarray, chart: Map | None) -> float:
    """It sees a few samples far up a steep wall, which would spoil a mean energy."""
    rows = cloud.values > -np.inf
    levels, weights = (cloud.values - outward(chart, cloud.points.T)[1])[rows], cloud.weights[rows]
    levels -= weights @ levels
    spread = (weights @ levels**2) ** 0.5
    return float(abs(special.softmax((own - cloud.log_proposal)[rows]) @ levels) / max(spread, 1.0))


def judged_by_chains(
    draws: WeightedDraws, made: WeightedDraws, spare: np.ndarray, chart: Map | None, chain_error: float
) -> Verdict:
    """From even draws of the density and of the surrogate. Regressions are fitted to spare ones, to be fair."""
    both = WeightedDraws(*map(np.concatenate, zip(draws, made._replace(weights=0 * made.weights), strict=True)))
    return Verdict(*_differences(both, np.append(-draws.weights, made.weights), spare, chart), chain_error=chain_error)


def _differences(
    cloud: WeightedDraws, gaps: np.ndarray, typical: np.ndarray, chart: Map | None
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """`gaps` is the surrogate's weight of each point, less the density's."""
    noise, rows = np.linalg.norm(gaps), np.flatnonzero(np.abs(gaps) > 1e-12 / len(gaps))
    noise *= max(math.log(2 * len(typical.T)) ** 0.5 / 2**0.5 - 0.6, 1)  # the worst of hundreds of axes has more
    if not len(rows):
        return np.zeros(cloud.points.shape[1]), np.zeros(cloud.points.shape[1]), 0.0, 0.0
    gaps, weights, y = gaps[rows], cloud.weights[rows] + 1e-300, np.ascontiguousarray(cloud.points[rows].T)
    columns, log_stretch = outward(chart, y)

    def shift(column: np.ndarray) -> float:
        return np.abs(np.cumsum(gaps[np.argsort(column)])).max() - noise

    spread_error = functools.partial(_spread_error, weights=weights, gaps=gaps)
    tie_error = max(map(spread_error, _residuals(y, typical)))
    shifts, spreads = (np.array([test(column) for column in columns]) for test in (shift, spread_error))
    return shifts, spreads, tie_error, shift(cloud.values[rows] - log_stretch)


def _residuals(y: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Of each axis about its regression on the others, in some unit."""
    units = typical.std(axis=0)[:, None] + 1e-300
    return np.linalg.pinv(np.cov(typical.T / units), hermitian=True) @ (y / units)


def _spread_error(column: np.ndarray, weights: np.ndarray, gaps: np.ndarray) -> float:
    """Beyond its noise. Where the density's own spread is well known, a few far draws of the surrogate are no noise."""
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


def diagnostics(attempt: Attempt) -> dict[str, float]:
    mixture, cloud, verdict, log_evidence = attempt
    size, sides = cloud.effective_size(), np.where(np.arange(len(cloud.weights)) % 2, 2, -2) * cloud.weights
    figures = {
        "effective_sample_size": size,
        "least_weight_share": size / len(sides),
        "pareto_k": pareto_k(cloud.weights),
        "log_normaliser": log_evidence,
        "log_normaliser_spread": max(1 / size - 1 / len(sides), 0) ** 0.5,
        "run_disagreement": max(np.abs(np.cumsum(sides[np.argsort(column)])).max() for column in cloud.points.T[:32]),
        "run_disagreement_floor": 3 / size**0.5,
        "missed_scouts": verdict.missed_mass,
        "sample_error": verdict.misplaced,
        "sample_error_floor": 0,
        "marginal_error": max(verdict.shifts.max(), 0),
        "mixture_mismatch": math.log(len(sides) / size) / 2,
        "components": len(mixture.shares),
    }
    return {name: float(value) for name, value in figures.items()}
