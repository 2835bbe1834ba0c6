"""The forward (noising) process: free particles that start on the target."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.pytree import float_type, pytree, static
from activejax.base.shapes import Columns, Number
from activejax.engine.planning import on_plan
from activejax.engine.result import Result
from activejax.engine.running import job_for, run
from activejax.engine.snapshots import Snapshots
from activejax.laws.base import Law
from activejax.particles import Particle, check_particle
from activejax.planners.base import MAX_STEPS, Plan
from activejax.planners.starts import GivenStart
from activejax.solvers.euler import Euler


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
    steps: int = 100,
    snapshots: Snapshots = "all",
) -> Result:
    """Let particles swim freely for a time `T`, which blurs them by `particle.variance(T)`.

    Args:
        key: a JAX random key.
        start: positions (n, dim), such as `target.draw(key, n)`. Velocities start stationary.
        particle: the swimmer.
        T: the duration, in the units of τ.
        steps: the number of equal steps. A step may be longer than τ.
        snapshots: as for `sample`.
    """
    start = jnp.asarray(start, float_type())
    if start.ndim != 2 or 0 in start.shape:
        raise ValueError(f"start must have shape (n, dim), one row a particle, not {start.shape}.")
    n, dim = start.shape
    check_particle(particle, dim)
    time_left = checks.positive("T", T) * np.linspace(1, 0, checks.count("steps", steps, most=MAX_STEPS) + 1)
    dynamics = on_plan(_FreeMotion(dim), particle, Plan(time_left, GivenStart(start), Euler()))
    return run(job_for(dynamics, key, snapshots), n)
