"""The density that a learned energy really leads to.

Score matching fixes an energy's gradients, but hardly the difference in level between modes that are far apart. Their
weights are settled under wider noise. So exp ℓ with no noise is not the target: the end of reverse diffusion is.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from activejax.base.grid import Grid
from activejax.sources.tabulation.blur import log_blur

LogDensity = Callable[[Grid, float], np.ndarray]  # on the nodes of a grid, at a noise variance
_LEVELS_PER_EFOLD = 3  # Bayes' rule needs no small steps, so few will do


def reverse_diffused(log_density: LogDensity, grid: Grid, widest: float) -> np.ndarray:
    """Masses on the grid, by Bayes' rule from each noise level to the next, starting from the variance `widest`."""
    least = 3 * float(grid.spacing.max()) ** 2  # the grid could not resolve a smaller step than the one to here
    count = max(math.ceil(_LEVELS_PER_EFOLD * math.log(widest / least)), 1)
    variances = [*np.geomspace(max(widest, least), least, count), 0.0]
    wide = grid.for_blur(variances[0], variances[0])
    log_masses = log_density(wide, variances[0])
    for before, after in itertools.pairwise(variances):
        narrow, drop = grid.for_blur(after, after), np.full(len(grid.shape), before - after)
        prior = log_density(narrow, after)
        log_masses = prior + log_blur(log_masses - log_blur(prior, narrow, wide, drop), wide, narrow, drop)
        wide = narrow
    return special.softmax(log_masses)
