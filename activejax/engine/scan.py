"""The one `lax.scan` that runs every method, for one chunk of particles."""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from activejax.base.pytree import pytree, static
from activejax.base.shapes import Ids, Values
from activejax.densities.target import Target
from activejax.engine.slope_grids import SlopeGrids
from activejax.laws.base import Motion, State
from activejax.laws.schedule import Plan
from activejax.laws.stepping import Step
from activejax.particles import Particle
from activejax.particles.noise import Noise, keeping_noise

_MOST_READIED = 2**18  # floats of terms that are made before the scan, rather than in each step


@pytree
class Job:
    """All that defines a run, apart from which particles are in it."""

    method: Motion
    particle: Particle
    plan: Plan
    recorded: Array | None  # (snapshots,) rising indices into `plan.time_left`
    seed: Array
    steps: Step | None = None  # the table for that plan, once it is final
    grids: SlopeGrids | None = None  # to look the slope up in
    grid_nodes: int = static(default=0)
    # For the backward pass: "noise" keeps each step's state and noise, and "little" keeps √steps states.
    keeps: str | None = static(default=None)

    stand_in: ClassVar[Target | None] = None  # the user's own target, if it stands for their function. No field


class Outcome(NamedTuple):
    """Particles are on the first axis, so that chunks join by concatenation."""

    positions: Values  # (n, dim)
    lost: Values  # (n,)
    history: Values  # (n, snapshots, 2, dim): positions and velocities; or None
    gauges: Values  # (chunks, steps): what `Motion.gauge` gave; or None


Row = tuple[Array, Step]  # its number and its weights
Carry = tuple[State, Array | None]
Advanced = tuple[Carry, Array | None]  # with the gauge


def integrate(job: Job, ids: Ids) -> Outcome:
    """Run the particles with these numbers from the start to the end."""
    method, particle, plan = job.method.suited_to(job.plan), job.particle, job.plan
    noise, rows = Noise(job.seed, ids), len(plan.time_left)
    steps = method.steps(particle, plan) if job.steps is None else job.steps
    readied = jax.eval_shape(jax.vmap(method.ready), steps.terms)
    is_ready = sum(leaf.size for leaf in jax.tree.leaves(readied)) <= _MOST_READIED
    if is_ready:
        steps = steps._replace(terms=jax.vmap(method.ready)(steps.terms))

    def advance(carry: Carry, row: Row) -> Advanced:
        (before, history), (index, step) = carry, row
        step = step if is_ready else step._replace(terms=method.ready(step.terms))
        exact = functools.partial(method.slope, particle, terms=step.terms)
        look_up = None if job.grids is None else functools.partial(job.grids.slope, index, exact)
        state, slope = method.step(particle, before, step, noise.at_step(index), look_up)
        if history is not None and job.recorded is not None:
            # Every step overwrites the next snapshot that is due; a spare last slot takes the rest.
            seen = jnp.stack(method.observe(particle, state, step.s1))
            history = lax.dynamic_update_index_in_dim(history, seen, jnp.sum(job.recorded < index), axis=0)
        return (state, history), method.gauge(before, state, slope, step)

    state = method.start(particle, plan, noise)
    state, history = state if steps.width is None else state._replace(aim=state.x, older=state.x), None
    if job.recorded is not None:
        history = jnp.zeros((len(job.recorded) + 1, 2, *state.x.shape), state.x.dtype)
    (state, history), gauges = _scan(advance, (state, history), (jnp.arange(rows), steps), job.keeps)

    x = method.observe(particle, state, plan.time_left[-1])[0]
    if history is not None:
        history = jax.vmap(lambda seen: jnp.stack(jax.jvp(method.to_user, (seen[0],), (seen[1],))))(history[:-1])
        history = jnp.moveaxis(history, -1, 0)
    if gauges is not None:
        gauges = lax.stop_gradient(gauges).ravel()[None, 1 - rows :]
    return Outcome(method.to_user(x).T, method.lost(particle, x), history, gauges)


def _scan(advance: Callable[[Carry, Row], Advanced], carry: Carry, table: Row, keeps: str | None) -> Advanced:
    if keeps is None:
        return lax.scan(advance, carry, table)
    if keeps == "noise":
        return lax.scan(keeping_noise(advance), carry, table)
    rows = len(table[0])
    inner = math.isqrt(rows)
    indices = jnp.maximum(jnp.arange(-(-rows % inner), rows), 0)  # the first row has no length, so it can pad

    def advance_at(carry: Carry, index: Array) -> Advanced:
        return advance(carry, jax.tree.map(lambda column: column[index], table))

    block = jax.checkpoint(lambda carry, some: lax.scan(jax.checkpoint(advance_at, prevent_cse=False), carry, some))
    return lax.scan(block, carry, indices.reshape(-1, inner))
