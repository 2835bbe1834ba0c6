"""The forward (noising) process: free particles that start on the target."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.pytree import as_arrays, float_type, pytree, static
from activejax.base.shapes import Columns, Number
from activejax.engine import sampling
from activejax.engine.result import Result
from activejax.engine.scan import Job
from activejax.laws.base import Motion
from activejax.laws.schedule import MAX_STEPS, Plan
from activejax.laws.starts import GivenStart
from activejax.particles import Particle, check_particle
from activejax.particles.noise import seed_of


@pytree
class _FreeMotion(Motion):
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
    snapshots: sampling.Snapshots = "all",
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
    plan = Plan(time_left, GivenStart(start), euler=True)
    job = as_arrays(Job(_FreeMotion(dim), particle, plan, None, seed_of(checks.random_key(key))))
    return sampling.run(sampling.with_snapshots(job, snapshots), n, None, False)
