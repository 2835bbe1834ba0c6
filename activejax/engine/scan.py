"""The one `lax.scan` that runs every method, for one chunk of particles."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from activejax.base.pytree import pytree, static
from activejax.base.shapes import Ids
from activejax.engine.gridding import DriftGrids
from activejax.laws.base import Heun, Method
from activejax.laws.schedule import Plan
from activejax.particles import Particle
from activejax.particles.noise import KEPT_NOISE, Noise


@pytree
class Job:
    """All that defines a run, apart from which particles are in it."""

    method: Method
    particle: Particle
    plan: Plan
    recorded: Array | None  # (snapshots,) rising indices into `plan.time_left`
    seed: Array
    grids: DriftGrids | None = None  # to look the drift up in
    grid_nodes: int = static(default=0)
    # For the backward pass: "noise" keeps each step's state and noise, and "little" keeps √steps states.
    keeps: str | None = static(default=None)


class Outcome(NamedTuple):
    """Particles are on the first axis, so that chunks join by concatenation."""

    positions: Any  # (n, dim)
    lost: Any  # (n,)
    history: Any  # (n, snapshots, 2, dim): positions and velocities; or None
    gauges: Any  # (chunks, steps): what `Method.gauge` gave; or None


def integrate(job: Job, ids: Ids) -> Outcome:
    """Run the particles with these numbers from the start to the end."""
    method, particle, plan = job.method.suited_to(job.plan), job.particle, job.plan
    noise = Noise(job.seed, ids)
    steps, rates = len(plan.time_left) - 1, None if plan.euler else method.rates(particle, plan)

    def record(history: Array | None, state: Any, index: Array) -> Array | None:
        if history is None or job.recorded is None:
            return None
        # Every step overwrites the next snapshot that is due; a spare last slot takes the rest.
        slot = jnp.sum(job.recorded < index)
        seen = jnp.stack(method.observe(particle, state, plan.time_left[jnp.minimum(index, steps)]))
        return lax.dynamic_update_index_in_dim(history, seen, slot, axis=0)

    def step(carry: tuple[Any, Array | None], index: Array) -> tuple[tuple[Any, Array | None], Array | None]:
        before, after = jnp.clip(index - 1, 0, steps), jnp.minimum(index, steps)
        s0, s1 = plan.time_left[before], plan.time_left[after]

        def drift(x: Array, s: Array) -> Array:
            return method.drift(particle, x, s) if job.grids is None else job.grids.drift(after, x)

        heun = None if plan.euler else Heun(drift, None if rates is None else (rates[before], rates[after]))
        state = method.step(particle, carry[0], s0, s1, noise.at_step(index), heun)
        return (state, record(carry[1], state, index)), method.gauge(carry[0], state, s0 - s1)

    state = method.start(particle, plan, noise)
    history = None
    if job.recorded is not None:
        history = jnp.zeros((len(job.recorded) + 1, 2, *state.x.shape), state.x.dtype)
    # Step 0 has no length. It fills in the first drift and snapshot, without a second copy of the force to compile.
    carry = (state, history)
    if job.keeps == "noise":
        policy = jax.checkpoint_policies.save_only_these_names(KEPT_NOISE)
        (state, history), gauges = lax.scan(
            jax.checkpoint(step, prevent_cse=False, policy=policy), carry, jnp.arange(steps + 1)
        )
    elif job.keeps == "little":
        inner = math.isqrt(steps)  # the padding has steps of no length
        indices = jnp.arange(math.ceil((steps + 1) / inner) * inner).reshape(-1, inner)
        block = jax.checkpoint(lambda carry, row: lax.scan(jax.checkpoint(step, prevent_cse=False), carry, row))
        (state, history), gauges = lax.scan(block, carry, indices)
    else:
        (state, history), gauges = lax.scan(step, carry, jnp.arange(steps + 1))

    x = method.observe(particle, state, plan.time_left[-1])[0]
    if history is not None:
        history = jax.vmap(lambda seen: jnp.stack(jax.jvp(method.to_user, (seen[0],), (seen[1],))))(history[:-1])
        history = jnp.moveaxis(history, -1, 0)
    if gauges is not None:
        gauges = lax.stop_gradient(gauges).ravel()[None, 1 : steps + 1]
    return Outcome(method.to_user(x).T, method.lost(particle, x), history, gauges)
