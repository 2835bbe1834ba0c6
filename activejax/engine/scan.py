"""The one `lax.scan` that runs every method, for one chunk of particles."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from activejax.base.pytree import pytree, static
from activejax.base.shapes import Columns, Ids, Number, Values
from activejax.engine import energetics
from activejax.engine.dynamics import Cloud, Dynamics
from activejax.engine.step_table import Step, row_of
from activejax.particles.noise import Noise, keeping_noise

MOST_MEASURED = 2048  # particles on which the force is measured, which gives it to about 1%
_MOST_PRECOMPUTED = 2**18  # floats that are made before the scan, rather than in each step


@pytree
class Job:
    dynamics: Dynamics
    seed: Values
    start_seed: Values  # the same, but for a second run from the same places
    recorded: Values = None  # (snapshots,) rising indices into the time grid
    measured: Values = 0  # how many of the first particles the force is measured on
    # For the backward pass: "noise" keeps each step's state and noise, and "little" keeps √steps states.
    keeps: str | None = static(default=None)
    is_mapped: bool = static(default=True)  # whether the final positions are in the user's coordinates
    has_ledger: bool = static(default=False)  # whether work and heat are summed


class Outcome(NamedTuple):
    """Particles are on the first axis, so that chunks join by concatenation."""

    positions: Values  # (n, dim)
    lost: Values  # (n,)
    history: Values  # (n, snapshots, 2, dim): positions and velocities; or None
    drift_squares: Values  # (chunks, steps + 1), summed over the measured particles and the axes
    energies: energetics.Energies | None = None


Row = tuple[Array, Step]  # its number and its content
Carry = tuple[Cloud, Array | None, energetics.Ledger | None]


def integrate(job: Job, ids: Ids) -> Outcome:
    """Run the particles with these numbers from the start to the end."""
    dynamics, noise, rows = job.dynamics.for_particles(ids), Noise(job.seed, ids), job.dynamics.steps + 1
    precompute_all = jax.vmap(dynamics.precomputed)
    sizes = (leaf.size for leaf in jax.tree.leaves(jax.eval_shape(precompute_all, dynamics.table).coefficients))
    is_precomputed = sum(sizes) <= _MOST_PRECOMPUTED

    def advance(carry: Carry, row: Row) -> tuple[Carry, Number]:
        (before, history, ledger), (index, step) = carry, row
        cloud, drift = dynamics.advanced(before, index, step if is_precomputed else dynamics.precomputed(step), noise)
        if ledger is not None:
            ledger = energetics.entered(dynamics, ledger, before, cloud, step.interval)
        if history is not None:
            # Every step overwrites the next snapshot that is due; a spare last slot takes the rest.
            seen = jnp.stack(dynamics.observed(cloud, step.interval.s1))
            history = lax.dynamic_update_index_in_dim(history, seen, jnp.sum(job.recorded < index), axis=0)
        return (cloud, history, ledger), _sum_of_squares(drift, ids, job.measured)

    cloud, history = dynamics.placed(Noise(job.start_seed, ids), noise), None
    if job.recorded is not None:
        history = jnp.zeros((len(job.recorded) + 1, 2, *cloud.x.shape), cloud.x.dtype)
    table = jnp.arange(rows), precompute_all(dynamics.table) if is_precomputed else dynamics.table
    ledger = energetics.opened(dynamics, cloud) if job.has_ledger else None
    (cloud, history, ledger), squares = _scan(advance, (cloud, history, ledger), table, job.keeps)

    x, space = dynamics.observed(cloud, dynamics.plan.time_left[-1])[0], dynamics.law.space()
    if history is not None:
        history = jnp.moveaxis(jax.vmap(lambda seen: jnp.stack(space.motion_to_user(*seen)))(history[:-1]), -1, 0)
    positions = space.to_user(x) if job.is_mapped else x
    energies = None if ledger is None else energetics.closed(dynamics, ledger, cloud)
    return Outcome(
        positions.T, dynamics.law.lost(dynamics.swimmer, x), history, squares.ravel()[None, -rows:], energies
    )


def _sum_of_squares(drift: Columns, ids: Ids, measured: Array) -> Number:
    squares = lax.stop_gradient(drift[:, :MOST_MEASURED]) ** 2
    return jnp.sum(jnp.where((ids[None, :MOST_MEASURED] < measured) & (squares < jnp.inf), squares, 0))


def _scan(
    advance: Callable[[Carry, Row], tuple[Carry, Number]], carry: Carry, table: Row, keeps: str | None
) -> tuple[Carry, Array]:
    if keeps is None:
        return lax.scan(advance, carry, table)
    if keeps == "noise":
        return lax.scan(keeping_noise(advance), carry, table)
    rows = len(table[0])
    inner = math.isqrt(rows)
    indices = jnp.maximum(jnp.arange(-(-rows % inner), rows), 0)  # the first row has no length, so it can pad
    advance_at = jax.checkpoint(lambda carry, index: advance(carry, row_of(table, index)), prevent_cse=False)
    return lax.scan(
        jax.checkpoint(lambda carry, some: lax.scan(advance_at, carry, some)), carry, indices.reshape(-1, inner)
    )
