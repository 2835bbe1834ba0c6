"""The activity: E|x − x′|² / (2 tr Cov x), for two runs from the same places with fresh noise and fresh velocities."""

import jax
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.pytree import numpy_for, replace
from activejax.base.shapes import Values
from activejax.engine.dynamics import Dynamics
from activejax.engine.running import job_for, outcome_of
from activejax.particles.noise import seed_of
from activejax.particles.pairs import in_whole_systems

_COORDINATES = 8192  # of all particles, which gives the activity to about 0.02
_LEAST, _MOST = 16, 4096  # particles


def activity(dynamics: Dynamics, key: Array) -> Values:
    """Lost particles are left out."""
    n, (key, other_key) = int(np.clip(_COORDINATES // dynamics.law.dim, _LEAST, _MOST)), jax.random.split(key)
    job, n = job_for(dynamics, key), in_whole_systems(n, dynamics.interaction)
    first, second = (outcome_of(one, n, None, False) for one in (job, replace(job, seed=seed_of(other_key))))
    xp, is_kept = numpy_for(first), ~(first.lost | second.lost)[:, None]
    if xp is np and is_kept.sum() < 2:
        checks.warn("The particles were lost, so the activity is NaN. Use more steps, or the default law.")
        return np.array(np.nan)
    x, other = (xp.where(is_kept, outcome.positions, 0) for outcome in (first, second))
    variance = sum(xp.var(positions, axis=0, ddof=1, where=is_kept).sum() for positions in (x, other))
    return xp.mean((x - other) ** 2, axis=0, where=is_kept).sum() / variance
