"""The one `lax.scan` that runs every method, for one chunk of particles."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from activejax._pytree import pytree, static
from activejax.methods.base import Method
from activejax.noise import Noise
from activejax.particles import Particle
from activejax.schedule import Plan
from activejax.targets.base import Target


@pytree
class Job:
    """All that defines a run, apart from which particles are in it."""

    method: Method
    target: Target
    particle: Particle
    plan: Plan
    recorded: Array | None  # (snapshots,) rising indices into `plan.time_left`
    seed: Array
    differentiable: bool = static(default=False)


class Outcome(NamedTuple):
    """Particles are on the first axis, so that chunks join by concatenation."""

    positions: Any  # (n, dim)
    lost: Any  # (n,)
    history: Any  # (n, snapshots, 2, dim): positions and velocities; or None


def integrate(job: Job, ids: Array) -> Outcome:
    """Run the particles with these numbers from the start to the end."""
    method, particle, plan = job.method, job.particle, job.plan
    target = job.target if plan.euler else job.target._softened(plan.finest)  # Euler never reaches zero blur
    noise = Noise(job.seed, ids)
    steps = len(plan.time_left) - 1

    def record(history: Array | None, state: Any, index: Array) -> Array | None:
        if history is None or job.recorded is None:
            return None
        # Every step overwrites the next snapshot that is due; a spare last slot takes the rest.
        slot = jnp.sum(job.recorded < index)
        seen = jnp.stack(method._observe(particle, state, plan.time_left[jnp.minimum(index, steps)]))
        return lax.dynamic_update_index_in_dim(history, seen, slot, axis=0)

    def step(carry: tuple[Any, Array | None], index: Array) -> tuple[tuple[Any, Array | None], None]:
        s0, s1 = plan.time_left[jnp.clip(index - 1, 0, steps)], plan.time_left[jnp.minimum(index, steps)]
        state = method._step(target, particle, carry[0], s0, s1, noise.at_step(index), plan.euler)
        return (state, record(carry[1], state, index)), None

    state = method._start(target, particle, plan, noise)
    history = None
    if job.recorded is not None:
        history = jnp.zeros((len(job.recorded) + 1, 2, *state.x.shape), state.x.dtype)
    # Step 0 has no length. It fills in the first drift and snapshot, without a second copy of the force to compile.
    carry = (state, history)
    if job.differentiable:
        # Nested checkpoints keep √steps states for the backward pass. The padding has steps of no length.
        inner = math.isqrt(steps)
        indices = jnp.arange(math.ceil((steps + 1) / inner) * inner).reshape(-1, inner)
        block = jax.checkpoint(lambda carry, row: lax.scan(jax.checkpoint(step, prevent_cse=False), carry, row))
        (state, history), _ = lax.scan(block, carry, indices)
    else:
        (state, history), _ = lax.scan(step, carry, jnp.arange(steps + 1))

    x = method._observe(particle, state, plan.time_left[-1])[0]
    scale = target._axis_scale()[:, None]
    if history is not None:
        history = jnp.moveaxis(history[:-1] * scale[None, None], -1, 0)
    return Outcome((x * scale).T, method._lost(target, particle, x), history)
