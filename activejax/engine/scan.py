"""The one `lax.scan`. Whoever must watch its steps, such as a fit, a ledger or a trial, is an observer."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from activejax.base.pytree import Tree
from activejax.base.shapes import Columns, Values
from activejax.engine.dynamics import Dynamics, Particles
from activejax.engine.step_table import Step, row_of
from activejax.particles.noise import Noise, keeping_noise

_MOST_PRECOMPUTED = 2**18  # floats that are made before the scan, rather than in each step


class Moment(NamedTuple):
    """One step, as it was taken."""

    row: Array
    step: Step
    before: Particles
    after: Particles
    drift: Columns  # these three as in `Felt`
    increment: Columns
    stopped: Values


class Observer:
    """It keeps a state from step to step, and may leave a record of each."""

    def begun(self, dynamics: Dynamics, particles: Particles) -> Tree:
        return None

    def seen(self, dynamics: Dynamics, state: Tree, moment: Moment) -> tuple[Tree, Tree]:
        """The next state, and the record."""
        raise NotImplementedError

    def steered(self, dynamics: Dynamics, state: Tree) -> Dynamics:
        """What the next step is taken under."""
        return dynamics


class Scanned(NamedTuple):
    particles: Particles
    states: dict[str, Tree]  # by the observer's name
    records: dict[str, Tree]  # with a leading axis of rows


Carry = tuple[Particles, dict[str, Tree]]
Row = tuple[Array, Step]  # its number and its content


def scanned(
    dynamics: Dynamics,
    particles: Particles,
    noise: Noise,
    observers: Mapping[str, Observer],
    keeps: str | None = None,
    last_row: Values = None,
) -> Scanned:
    """Take every row of the table, or those up to the last that is given. The others leave records of zeros.

    For a backward pass, `keeps="noise"` keeps each step's state and noise, and "little" keeps √steps states.
    """
    precompute_all, rows = jax.vmap(dynamics.precomputed), dynamics.steps + 1
    sizes = (leaf.size for leaf in jax.tree.leaves(jax.eval_shape(precompute_all, dynamics.table).coefficients))
    is_precomputed = sum(sizes) <= _MOST_PRECOMPUTED

    def advance(carry: Carry, row: Row) -> tuple[Carry, Tree]:
        (before, states), (index, step), steered = carry, row, dynamics
        for name, observer in observers.items():
            steered = observer.steered(steered, states[name])
        after, felt = steered.advanced(before, index, step if is_precomputed else dynamics.precomputed(step), noise)
        moment = Moment(index, step, before, after, *felt)
        seen = {name: observer.seen(dynamics, states[name], moment) for name, observer in observers.items()}
        return (after, {name: one[0] for name, one in seen.items()}), {name: one[1] for name, one in seen.items()}

    def if_due(carry: Carry, row: Row) -> tuple[Carry, Tree]:
        traced = jax.jit(advance)  # once, for its shapes and for the branch
        blank = jax.tree.map(jnp.zeros_like, traced.eval_shape(carry, row)[1])
        return lax.cond(row[0] <= last_row, traced, lambda carry, _: (carry, blank), carry, row)

    first = particles, {name: observer.begun(dynamics, particles) for name, observer in observers.items()}
    table = jnp.arange(rows), precompute_all(dynamics.table) if is_precomputed else dynamics.table
    (particles, states), records = _scan(advance if last_row is None else if_due, first, table, keeps)
    return Scanned(particles, states, records)


def _scan(
    advance: Callable[[Carry, Row], tuple[Carry, Tree]], carry: Carry, table: Row, keeps: str | None
) -> tuple[Carry, Tree]:
    if keeps is None:
        return lax.scan(advance, carry, table)
    if keeps == "noise":
        return lax.scan(keeping_noise(advance), carry, table)
    rows = len(table[0])
    inner = 2 ** int(math.log2(rows) / 2)
    indices = jnp.maximum(jnp.arange(-(-rows % inner), rows), 0)  # the first row has no length, so it can pad
    advance_at = jax.checkpoint(lambda carry, index: advance(carry, row_of(table, index)), prevent_cse=False)
    carry, records = lax.scan(
        jax.checkpoint(lambda carry, some: lax.scan(advance_at, carry, some)), carry, indices.reshape(-1, inner)
    )
    return carry, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[-rows:], records)
