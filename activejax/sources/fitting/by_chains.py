"""Draws by Markov chains, for densities that importance sampling cannot reach by itself, and a fit that they judge."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from activejax.base.pytree import replace
from activejax.densities.coordinates import Map, chained, inward, outward
from activejax.sources.charts.bends import straightening
from activejax.sources.charts.hierarchies import rough_conditioning
from activejax.sources.charts.marginals import matching
from activejax.sources.exploring.importance import Cloud
from activejax.sources.exploring.walkers import finite_part
from activejax.sources.fitting.charted_density import Space
from activejax.sources.fitting.mixtures import fitted
from activejax.sources.fitting.search import WALKERS
from activejax.sources.fitting.verdict import Attempt, judged_by_chains

_ROUNDS = (12, 12, 30)  # in each chart. The first third of each is left out
_JUDGED_DRAWS = 32_768


class Chains(NamedTuple):
    cloud: Cloud
    error: float  # the worst standard error of a mean, in standard deviations


def run_chains(space: Space, cloud: Cloud, generator: Generator, is_one_lump: bool) -> Chains:
    """Chains reach further down a funnel's neck once it is straight, which then fixes the chart better."""
    chart_for: Callable[[Cloud], Map | None] = rough_conditioning if is_one_lump else straightening
    last = generator.permutation(cloud.typical(WALKERS))
    for rounds in _ROUNDS:
        chart = chart_for(cloud)
        y = space.within(chart).chains(inward(chart, last.T).T, rounds, generator, not is_one_lump)[rounds // 3 :]
        points = outward(chart, y.reshape(-1, space.dim).T)[0].T
        cloud, last = space.as_draws(points), points[-WALKERS:]
    by_chain = points.reshape(y.shape).mean(axis=0)
    return Chains(cloud, float(np.max(by_chain.std(axis=0) / points.std(axis=0))) / WALKERS**0.5)


def held_to_chains(space: Space, chains: Chains, generator: Generator) -> Attempt:
    """One Gaussian in a chart. It is weighed too, for the evidence."""
    mixture = fitted(chains.cloud, None, True, False)
    correction = matching(mixture.draws(_JUDGED_DRAWS, generator), chains.cloud.points)
    mixture = replace(mixture, chart=chained(correction, mixture.chart))
    made = mixture.draws(_JUDGED_DRAWS, generator)
    evenly = np.full(len(made), 1 / len(made))
    verdict = judged_by_chains(
        chains.cloud, Cloud(made, finite_part(space.density)(made), evenly, evenly), space.chart, chains.error
    )
    return Attempt(mixture, mixture.weighed(space.density, _JUDGED_DRAWS // 2, generator)[0], verdict)
