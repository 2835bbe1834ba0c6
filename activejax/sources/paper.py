"""The two targets of Baule (arXiv:2508.08146)."""

import numpy as np

from activejax.densities.boxes import Boxes
from activejax.densities.mixture import GaussianMixture


def diamond() -> GaussianMixture:
    """Nine equal unit Gaussians in 2-D, at the origin, (±5, ±5), (±10, 0) and (0, ±10)."""
    means = [(0, 0), (5, 5), (-5, -5), (5, -5), (-5, 5), (0, 10), (0, -10), (10, 0), (-10, 0)]
    return GaussianMixture(means, np.tile(np.eye(2), (9, 1, 1)))


def letter_t() -> Boxes:
    """The uniform density on a letter T: the stem [−1, 1] × [−6, 4] and the bar [−5, 5] × [4, 6]."""
    return Boxes([(-1, -6), (-5, 4)], [(1, 4), (5, 6)])
