"""Draws by Markov chains, for densities that importance sampling cannot reach, and a fit that those draws judge."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import optimize, special, stats

from activejax.base.pytree import replace
from activejax.densities.coordinates import Affine, chained, inward, outward
from activejax.sources.charts.hierarchies import conditioning
from activejax.sources.charts.marginals import matching
from activejax.sources.exploring import tempering
from activejax.sources.exploring.draws import WeightedDraws
from activejax.sources.exploring.walkers import finite_part
from activejax.sources.fitting.charted_density import ChartedDensity
from activejax.sources.fitting.mixtures import Mixture, fitted
from activejax.sources.fitting.verdict import Attempt, judged, judged_by_chains

CHAINS = 512  # many short ones, since a batch costs little more than one point
_WARMING, _ROUNDS, _LEFT_OUT = 12, 36, 4  # rounds in a stage of warming up, in the last stage, and at the start of each
_MOST_STAGES = 12  # bounds the time. The check then says what is left
_ENOUGH = 100  # effective draws for each axis, from which weights tell more than chains do
_GOOD = 0.9  # the badness from which another fit is tried
_SETTLED = 0.2  # mean deviations, by which they may still move a mean or a spread
_LOPSIDED = 1.0  # the skewness of an axis in a chart. An exponential tail has 2
_MOST_DRAWS, _MOST_NUMBERS = 2**15, 2**24  # that are held at once


class Chains(NamedTuple):
    cloud: WeightedDraws
    error: float  # the worst standard error of a mean, in standard deviations
    earlier: WeightedDraws  # of the stage before, to try a fit on
    is_settled: bool = True
    gaussian: Affine | None = None  # if its gradients tell it better than the draws alone do


def run_chains(
    charted: ChartedDensity, cloud: WeightedDraws, start: np.ndarray, frame: Affine | None, generator: Generator
) -> Chains:
    """Each stage moves in a chart of the last one's draws, and so reaches further down a funnel's neck."""
    frame, is_settled, moments = frame or _spread_of(cloud.typical(len(cloud.points))), False, list[np.ndarray]()
    most = int(np.clip(_MOST_NUMBERS // start.size + _LEFT_OUT, 2 * _WARMING - _LEFT_OUT, _ROUNDS))
    for stage in range(_MOST_STAGES):
        is_last = is_settled or stage == _MOST_STAGES - 1
        chart, rounds = conditioning(cloud, charted.with_gradient) if stage else None, most if is_last else _WARMING
        chart = chart or frame
        moving = charted.within(chart)
        y, values, gradients = tempering.chains(moving.with_gradient, inward(chart, start.T).T, rounds, generator)
        y, values, gradients = (part[_LEFT_OUT:].reshape(-1, *part.shape[2:]) for part in (y, values, gradients))
        x, log_stretch = outward(chart, y.T)
        earlier, cloud, start = cloud, WeightedDraws.even(x.T, values - log_stretch), x.T[-CHAINS:]
        sharper = _by_gradients(frame, y, gradients) if chart is frame else None
        if is_last:
            break
        frame = sharper or _spread_of(cloud.points)
        moments.append(np.stack([centre := x.mean(axis=1), np.abs(x.T - centre).mean(axis=0)]))
        change = np.max(np.abs(moments[-1] - moments[max(stage - 2, 0)]) / moments[-1][1])
        # Down a long neck, chains creep too slowly to show as change. A lopsided axis tells of one.
        is_creeping = chart is not frame and np.abs(stats.skew(y)).max() > _LOPSIDED
        is_settled = (stage > 1 and change < _SETTLED and not is_creeping) or (stage > 0 and sharper is not None)
    by_chain = x.reshape(len(x), -1, CHAINS).mean(axis=1)
    error = float(np.max(by_chain.std(axis=1) / x.std(axis=1))) / CHAINS**0.5
    return Chains(cloud.within(None), error, earlier, is_settled or change < 2 * _SETTLED, sharper)


def _spread_of(points: np.ndarray) -> Affine:
    """With correlations, if there are draws enough for them."""
    units = points.std(axis=0) + 1e-14 * np.abs(points).max(axis=0) + 1e-100
    shape = np.cov(points.T / units[:, None]) if len(points) > 4 * len(units) else np.eye(len(units))
    return Affine.of(points.mean(axis=0), units[:, None] * np.linalg.cholesky(shape + 1e-12 * np.eye(len(units))))


def _by_gradients(frame: Affine, y: np.ndarray, gradients: np.ndarray) -> Affine | None:
    """A better frame, from draws in a good one that are too few for a covariance.

    By Stein's identity, y + gradient has the mean of y, and its product with y has the mean yyᵀ − 1. In a Gaussian it
    is zero, so near one it has little noise.
    """
    (n, dim), excess = y.shape, y + gradients
    if n > dim**2 or np.mean(excess**2) > 0.5:
        return None
    mean = excess.mean(axis=0)
    change = (excess - mean).T @ y / n
    sizes, axes = np.linalg.eigh(np.eye(dim) + (change + change.T) / 2)
    return Affine.of(frame.outward(mean[:, None])[0][:, 0], frame.matrix @ axes * np.maximum(sizes, 0.1) ** 0.5)


def as_one_lump(charted: ChartedDensity, chains: Chains, generator: Generator) -> Attempt:
    """One Gaussian in a chart, with the marginals of the draws if that helps."""
    draws, gaussian, count = (
        chains.cloud,
        chains.gaussian,
        min(_MOST_DRAWS, max(_MOST_NUMBERS // charted.dim, 3 * charted.dim)),
    )
    if gaussian is None:
        mixture = fitted(draws, None, charted.with_gradient, False)
    else:
        mixture = Mixture(np.ones(1), gaussian.centre[None], gaussian.matrix[None])
    spare = mixture.draws(count, generator)

    def matched_to(points: np.ndarray) -> Attempt:
        matched = replace(mixture, chart=chained(matching(spare, points), mixture.chart))
        return _judged(charted, matched, chains, spare, generator)

    attempts = [first := matched_to(draws.points)]
    if first.badness() > _GOOD and can_judge(first.cloud):  # two sets of draws have less noise than one
        attempts.append(matched_to(np.vstack([draws.points, first.cloud.typical(2 * len(draws.points))])))
    if min(map(Attempt.badness, attempts)) > 1:  # stretching each axis by itself may bend a thin ridge or a funnel
        attempts.append(_judged(charted, mixture, chains, spare, generator))
    return min(attempts, key=Attempt.badness)


def _judged(
    charted: ChartedDensity, mixture: Mixture, chains: Chains, spare: np.ndarray, generator: Generator
) -> Attempt:
    """By weights if they can tell, since they also see where no chain went."""
    count, earlier = len(spare), chains.earlier
    weighed, own = mixture.weighed(charted.density, count if chains.gaussian is None else count // 4, generator)
    if can_judge(weighed):
        verdict = replace(judged(weighed, own, charted.chart), is_pointwise=False)
        return Attempt(mixture, weighed, verdict, weighed.log_evidence())
    points = mixture.draws(count, generator)
    made = WeightedDraws(
        points, finite_part(charted.density)(points), mixture.parts(points)[0], np.full(count, 1 / count)
    )
    gaps = made.values - made.log_proposal, earlier.values - mixture.parts(earlier.points)[0]
    verdict = judged_by_chains(chains.cloud, made, spare, charted.chart, chains.error)
    return Attempt(mixture, weighed, verdict, _bridged(*map(np.nan_to_num, gaps)))


def can_judge(weighed: WeightedDraws) -> bool:
    return weighed.effective_size() > _ENOUGH * len(weighed.points.T)


def _bridged(made: np.ndarray, drawn: np.ndarray) -> float:
    """The log-evidence, from log p − log q at draws of q and of p, by Bennett's acceptance ratio."""

    def surplus(guess: float) -> float:
        return special.expit(made - guess).mean() - special.expit(guess - drawn).mean()

    ends = np.quantile(drawn, [0, 1]) + 1e4 * np.array([-1, 1])
    return float(optimize.brentq(surplus, *ends))
