"""From draws alone to a surrogate that is checked against them: for `tilt`, `inpaint`, and a density that none fits."""

import jax
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.densities.mixture import GaussianMixture
from activejax.densities.target import Target
from activejax.pilots.checking import misfits
from activejax.pilots.reference import reference_points
from activejax.sources.exploring.draws import WeightedDraws
from activejax.sources.fitting.mixtures import fitted_to_draws

_GOOD, TOLD = 0.04, 0.08  # shares of the mass that are misplaced: from which a network is tried, and a warning is due
_NETWORK_STEPS = 4000  # a last resort, which should not take longer than the fit before it


def samples_of(target: Target, seed: np.ndarray, n: int) -> np.ndarray:
    """Rows, where particles move."""
    if target.coordinate_map() is None and (exact := target.exact_draws(jax.random.key(seed[0]), n)) is not None:
        return np.asarray(exact)
    return np.asarray(reference_points(target, seed, n))


def misplaced(points: np.ndarray, reference: np.ndarray) -> float:
    """About their total variation, beyond chance. Only the last third of each is used, as chains repeat themselves."""
    count = min(len(points), len(reference)) // 3
    shuffled = (np.random.default_rng(0).permutation(one[-count:]) for one in (points, reference))
    return 0.4 * max(one.beyond_chance() for one in misfits(*shuffled)) ** 0.5


def surrogate_of(draws: np.ndarray, key: Array, progress: bool) -> tuple[Target, float]:
    """A mixture if one fits, and otherwise whichever of that and a network is better. And the share misplaced."""

    def judged(surrogate: Target) -> tuple[Target, float]:
        return surrogate, misplaced(samples_of(surrogate, np.ones(2, np.uint32), len(draws)), draws)

    draws = checks.host_generator(key).permutation(draws.astype(np.float64))
    shares, means, roots, _ = fitted_to_draws(WeightedDraws.even(draws, 0 * draws[:, 0]))
    best = judged(GaussianMixture(means, roots @ roots.mT, shares))
    if best[1] < _GOOD:
        return best
    from activejax.sources.learning import data, fitting, loop  # Flax takes seconds to load

    rows = data.Data(draws, None, None, np.ones(draws.shape[1]))
    with checks.unwarned():  # it is judged here
        network = fitting.fit(key, rows, "mlp", loop.Schedule(steps=_NETWORK_STEPS), loop.Watching(progress=progress))
    return min(best, judged(network), key=lambda option: option[1])
