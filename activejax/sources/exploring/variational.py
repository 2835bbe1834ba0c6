"""A Gaussian with independent axes, by deterministic variational inference (Giordano et al. 2024).

It finds the place and the scale of a hierarchy's mass. Climbing the density itself ends far down the funnel's neck.
"""

import numpy as np
from numpy.random import Generator
from scipy import optimize

from activejax.sources.exploring.modes import WithGradient

_PAIRS = 32  # of opposite draws, which stay fixed so that L-BFGS sees a smooth function
_RESTARTS, _STEPS = 6, 60  # each restart measures in the widths that were found so far
_FIRST_WIDTH, _MOST_LOG_WIDENING = 0.3, 4.0  # bounded, so that early draws do not overflow


def mean_field(with_gradient: WithGradient, start: np.ndarray, generator: Generator) -> tuple[np.ndarray, ...] | None:
    """The mean and the widths. None if draws keep meeting places with no density, or the widths never settle."""
    dim = len(start)
    z = generator.standard_normal((_PAIRS, dim))
    z = np.vstack([z, -z]) / np.sqrt(np.mean(z**2, axis=0))

    def loss(change: np.ndarray, mean: np.ndarray, widths: np.ndarray) -> tuple[float, np.ndarray]:
        offsets = widths * np.exp(change[dim:]) * z
        values, gradients = with_gradient(mean + widths * change[:dim] + offsets)
        gradient = np.append(widths * gradients.mean(axis=0), np.mean(gradients * offsets, axis=0) + 1)
        return -max(values.mean(), -1e30) - change[dim:].sum(), -gradient

    mean, widths = start, np.full(dim, _FIRST_WIDTH)
    limits = [(None, None)] * dim + [(-_MOST_LOG_WIDENING, _MOST_LOG_WIDENING)] * dim
    for _ in range(_RESTARTS):
        options = {"maxiter": _STEPS, "maxfun": 2 * _STEPS}
        found = optimize.minimize(
            loss, np.zeros(2 * dim), (mean, widths), "L-BFGS-B", True, None, None, limits, options=options
        )
        mean, widths = mean + widths * found.x[:dim], widths * np.exp(found.x[dim:])
        if found.fun > 1e29:
            return None
        if np.abs(found.x).max() < 0.5:
            return mean, widths
    return (mean, widths) if found.x[dim:].max() < 1 else None
