"""The forward (noising) process: free particles that start on the target."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from activejax import _checks, sampling
from activejax._pytree import as_arrays, float_type, pytree
from activejax.integrator import Job
from activejax.methods import check_particle
from activejax.methods.base import Method, State
from activejax.noise import Noise, seed_of
from activejax.particles import Particle
from activejax.result import Result
from activejax.schedule import MAX_STEPS, Plan
from activejax.targets.base import Target
from activejax.targets.empty import EmptySpace


@pytree
class _FreeMotion(Method):
    start: Array  # (n, dim)

    name = "forward"

    def _start(self, target: Target, particle: Particle, plan: Plan, noise: Noise) -> State:
        x = jnp.take(self.start, noise.ids, axis=0, mode="clip").T  # a last chunk is padded
        return State(x, jnp.zeros_like(x), particle._stationary(noise.stream(1), target.dim))

    def _drift(self, target: Target, particle: Particle, x: Array, s: Array) -> Array:
        return jnp.zeros_like(x)

    def _lost(self, target: Target, particle: Particle, x: Array) -> Array:
        return ~jnp.isfinite(x).all(axis=0)


def forward(
    key: Array, start: Any, particle: Particle, T: float, *, steps: int = 100, snapshots: sampling.Snapshots = "all"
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
    time_left = _checks.positive("T", T) * jnp.linspace(1, 0, _checks.count("steps", steps, most=MAX_STEPS) + 1)
    unused = jnp.zeros(())
    plan, recorded = sampling.with_snapshots(Plan(time_left, unused, unused, unused, unused, euler=True), snapshots)
    job = Job(_FreeMotion(start), EmptySpace(dim), particle, plan, recorded, seed_of(_checks.random_key(key)))
    return sampling.run(as_arrays(job), n, None, None, False)
