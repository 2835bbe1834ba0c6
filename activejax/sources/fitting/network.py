"""The last resort, where no mixture fits: a network that learns the chains' draws."""

import numpy as np
from jax import Array
from scipy import stats

from activejax.base import checks
from activejax.densities.coordinates import Map, inward
from activejax.densities.target import Target
from activejax.particles import AOUP
from activejax.planners.noise_path import suitable_tau
from activejax.sampling.sampling import sample
from activejax.sources.charts.walls import whitening
from activejax.sources.exploring.importance import Cloud
from activejax.sources.fitting.charted_density import Space
from activejax.sources.learning import fitting
from activejax.sources.learning.data import Data
from activejax.sources.learning.loop import Schedule, Watching

_STEPS = 6000


def learned(key: Array, space: Space, cloud: Cloud, is_free: bool, progress: bool) -> tuple[Target, Map | None, str]:
    """The network, its chart, and its fault. It has no density to weigh, so it is held to the draws."""
    draws = cloud.typical(len(cloud.points))
    frame = whitening(draws[::4], np.zeros(draws.shape[1], bool)) if is_free else None
    space, draws = space.within(frame), inward(frame, draws.T).T
    data = Data(draws, None, None, np.ones(draws.shape[1]))
    fit = fitting.fit(key, data, "mlp", Schedule(None, _STEPS, 256), Watching(progress=progress))
    with checks.unwarned():  # losses show in the distance
        made = np.asarray(sample(key, fit, AOUP(suitable_tau(fit, 1)), 8192).positions, np.float64)
    ours, theirs = (np.nan_to_num(np.column_stack([y, space.density(y)])) for y in (made, draws))
    shift = stats.ks_2samp(ours, theirs, method="asymp").statistic.max()
    fault = f"no mixture fits, and a network is {shift:.0%} off the draws of Markov chains, which cannot weigh modes"
    return fit, space.chart, fault
