"""How far one cloud is from another in a chamber, and whether it can get there at all."""

import jax
import numpy as np

from activejax.base import checks
from activejax.base.pytree import as_arrays
from activejax.particles import Particle
from activejax.pilots.ground import Ground
from activejax.pilots.slopes import FAR, lowered

_STRANDED_TOLD, _STRANDED_REFUSED = 0.01, 0.03  # shares of the mass that have no way to their place
_BULK = 0.9  # of a cloud's mass, from which distances are measured
_QUANTILES = (np.arange(512) + 0.5) / 512  # at which two distributions are matched along a line
_GRID_EXCESS = 1.03  # by which distances on cells come out too long

_lowered = jax.jit(lowered)


def check_way(ground: Ground, first: np.ndarray, last: np.ndarray) -> None:
    if ground.volumes is None:
        return
    share = np.abs(np.bincount(ground.parts().ravel(), (first - last).ravel())).sum() / 2
    message = (
        f"The target is walled off: {share:.0%} of the cloud has no way past the obstacles to its place. "
        "Open a gap, or start each part of the chamber with its own share."
    )
    if share > _STRANDED_REFUSED:
        raise ValueError(message)
    if share > _STRANDED_TOLD:
        checks.warn(message)


def least_distance(ground: Ground, first: np.ndarray, last: np.ndarray) -> float:
    """A lower bound on W₂, the r.m.s. way of the best plan.

    No particle moves less than its distance from some place changes by. The places are each cloud's bulk, and the two
    far ends of the chamber as seen from there.
    """
    bounds = []
    for masses in (first, last):
        falling = np.sort(masses.ravel())[::-1]
        near = _distances(ground, masses >= falling[np.searchsorted(np.cumsum(falling), _BULK)])
        reached = np.where(near < FAR / 2, near, 0)
        for distances in (near, _distances(ground, reached == reached.max())):
            order = np.argsort(distances := np.where(distances < FAR / 2, distances, 0).ravel())
            ranks = (np.searchsorted(np.cumsum(one.ravel()[order]), _QUANTILES * one.sum()) for one in (first, last))
            bounds.append(np.mean(np.subtract(*(distances[order[rank]] for rank in ranks)) ** 2) ** 0.5)
    return float(max(bounds)) / _GRID_EXCESS


def _distances(ground: Ground, is_source: np.ndarray) -> np.ndarray:
    ground, ceiling, slope = as_arrays((ground, np.where(is_source, 0, FAR), 1.0))
    return np.asarray(_lowered(ground, ceiling, ceiling, slope), float)


def speed_limit(ground: Ground, particle: Particle, max_drift: float, distance: float) -> float:
    """The time in which force, flow, swimming and thermal noise together could just cover that distance."""
    dim, kinds = ground.chamber.dim, particle.shares_and_kinds()
    thrust = float(sum(share * dim * kind.rms_thrust() ** 2 for share, kind in kinds)) ** 0.5
    speed, jitter = max_drift + thrust + float(ground.chamber.fastest_flow()), float(2 * dim * particle.D_thermal)
    return ((jitter + 4 * speed * distance) ** 0.5 - jitter**0.5) ** 2 / (4 * speed**2)
