"""The forward (noising) process: free particles that start on the target."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.pytree import float_type, known, pytree, static
from activejax.base.shapes import Columns, Number
from activejax.engine.planning import on_plan
from activejax.engine.result import Result
from activejax.engine.running import job_for, run
from activejax.engine.snapshots import Snapshots
from activejax.laws.base import Law
from activejax.laws.chamber import Chamber, checked_chamber
from activejax.particles import Particle, check_particle
from activejax.pilots.surroundings import advise_on_chamber
from activejax.planners.base import MAX_STEPS, Plan
from activejax.planners.real_swimmers import MOST_IN_CHAMBER
from activejax.planners.starts import GivenStart
from activejax.solvers.euler import Euler
from activejax.solvers.midpoint import Midpoint

_STEPS = 100  # free steps are exact, so these only set how finely snapshots can be placed


@pytree
class _FreeMotion(Law):
    axes: int = static()

    name, target = "forward", None

    @property
    def dim(self) -> int:
        return self.axes

    def drift(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return jnp.zeros_like(x)


def forward(
    key: Array,
    start: ArrayLike,
    particle: Particle,
    T: float,
    *,
    steps: int | None = None,
    snapshots: Snapshots = "all",
    chamber: Chamber | None = None,
) -> Result:
    """Let particles swim freely for a time `T`, which blurs them by `particle.variance(T)`.

    Args:
        key: a JAX random key.
        start: positions (n, dim), such as `target.draw(key, n)`. Velocities start stationary.
        particle: the swimmer.
        T: the duration, in the units of τ.
        steps: the number of equal steps. A step may be longer than τ. The default is 100, and in a chamber each is
            cut as fine as that needs, between the same snapshots.
        snapshots, chamber: as for `sample`.
    """
    start = jnp.asarray(start, float_type())
    if start.ndim != 2 or 0 in start.shape:
        raise ValueError(f"start must have shape (n, dim), one row a particle, not {start.shape}.")
    n, dim = start.shape
    check_particle(particle, dim)
    T, chamber, parts = checks.positive("T", T), checked_chamber(chamber), 1
    if chamber is not None:
        if chamber.dim != dim:
            raise ValueError(f"start has dimension {dim} and the chamber {chamber.dim}. They must be the same.")
        if (plain := known((T, particle, chamber))) is not None and steps is None:
            parts = math.ceil(min(plain[0] / plain[2].longest_step(plain[1].made_ready(dim)), MOST_IN_CHAMBER) / _STEPS)
    steps = _STEPS * parts if steps is None else checks.count("steps", steps, most=MAX_STEPS)
    plan = Plan(T * np.linspace(1, 0, steps + 1), GivenStart(start), Euler() if chamber is None else Midpoint())
    dynamics = on_plan(_FreeMotion(dim), particle, plan, chamber=chamber)
    advise_on_chamber(dynamics)
    is_thinned = parts > 1 and isinstance(snapshots, str) and snapshots == "all"
    return run(job_for(dynamics, key, _STEPS + 1 if is_thinned else snapshots), n)
