"""The state that a user steps through a run with, and what is done when they have edited it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base.pytree import Tree, replace
from activejax.base.shapes import Columns, Mask, Number, Rows
from activejax.densities.target import Target
from activejax.engine.dynamics import Dynamics, Particles
from activejax.engine.step_table import row_of
from activejax.laws.losses import lost_at_end
from activejax.particles.noise import Noise


class Internal(NamedTuple):
    cloud: Particles
    row: Array  # the last that was taken
    seed: Array
    positions: Rows  # as they were handed out, so that an edit can be seen
    velocities: Rows


class State(NamedTuple):
    """The particles at one time. Edit it with `state._replace(positions=..., velocities=...)`.

    Attributes:
        positions: shape (n, dim), in the target's units.
        velocities: shape (n, dim), the self-propulsion.
        time: since the start.
        time_left: until the end. Near the end it keeps more digits than `time` does.
        lost: shape (n,). During the run it marks particles that are not finite, and at the end those of `Result.lost`.
        internal: what the solver needs to go on. Leave it as it is.
    """

    positions: Rows
    velocities: Rows
    time: Number
    time_left: Number
    lost: Mask
    internal: Internal


@jax.jit(static_argnums=2)
def first_state(dynamics: Dynamics, seed: Array, n: int) -> State:
    noise, index = _noise(seed, n), jnp.zeros((), np.int32)
    step = dynamics.precomputed(row_of(dynamics.table, 0))
    return _state(dynamics, dynamics.advanced(dynamics.placed(noise, noise), index, step, noise)[0], index, seed)


@jax.jit
def next_state(dynamics: Dynamics, surrogate: Target | None, state: State) -> State:
    """Past the end, the state stays as it is."""
    cloud, index, seed, *shown = state.internal
    is_edited = _differs(state.positions, shown[0]).any() | _differs(state.velocities, shown[1]).any()
    is_mended = is_edited | (_is_differentiated(state.positions, state.velocities) > 0)
    cloud = jax.lax.cond(is_mended, lambda: _with_edits(dynamics, state), lambda: cloud)

    following = jnp.minimum(index + 1, dynamics.steps)
    step = dynamics.precomputed(row_of(dynamics.table, following))
    cloud = dynamics.advanced(cloud, following, step, _noise(seed, len(state.positions)))[0]
    moved = _state(dynamics, cloud, following, seed)
    moved = jax.lax.cond(following == dynamics.steps, lambda: _finished(dynamics, surrogate, moved), lambda: moved)
    return jax.tree.map(lambda new, old: jnp.where(index < dynamics.steps, new, old), moved, state)


def _noise(seed: Array, n: int) -> Noise:
    return Noise(seed, jnp.arange(n, dtype=np.uint32))


def _state(dynamics: Dynamics, cloud: Particles, index: Array, seed: Array) -> State:
    times = dynamics.plan.time_left
    x, velocity = dynamics.space().motion_to_user(*dynamics.observed(cloud, times[index]))
    internal = Internal(cloud, index, seed, x.T, velocity.T)
    return State(x.T, velocity.T, times[0] - times[index], times[index], ~jnp.isfinite(x).all(axis=0), internal)


def _finished(dynamics: Dynamics, surrogate: Target | None, state: State) -> State:
    x = dynamics.observed(state.internal.cloud, state.time_left)[0]
    positions, lost = state.positions, lost_at_end(dynamics.law, dynamics.swimmer, x, dynamics.chamber)
    if surrogate is not None and surrogate.original_density is not None:
        positions, lost = surrogate.original_density.constrained(surrogate, positions, lost)
    return replace(state, positions=positions, lost=lost, internal=replace(state.internal, positions=positions))


def _with_edits(dynamics: Dynamics, state: State) -> Particles:
    """The solver forgets the past of each particle that was edited, and takes its drift afresh."""
    cloud, index, _, positions, velocities = state.internal
    propulsion, space, swimmer = dynamics.law.propulsion(), dynamics.space(), dynamics.swimmer
    step, solver = dynamics.precomputed(row_of(dynamics.table, index)), dynamics.plan.solver
    drift = dynamics.drifts(index, step, cloud.propulsion)[-1]

    def afresh(positions: Rows, velocities: Rows) -> Particles:
        position, velocity = space.motion_from_user(positions.T, velocities.T)
        position = position if space.chamber is None else space.chamber.admitted(position)
        swimming = propulsion.with_velocity(swimmer, cloud.propulsion, velocity)
        x = propulsion.integrated(swimmer, swimming, position, state.time_left)
        pushed = 0 if drift.other_drift is None else drift.other_drift(x) / drift.rate
        memory = solver.memory(x, drift.gradient(x, 0 * x) + pushed, drift.rate, step.weights)
        return Particles(x, solver.restarted(cloud.memory, memory), swimming)

    is_edited = _differs(state.positions, positions) | _differs(state.velocities, velocities)

    def merged(kept: Columns, new: Columns, old: Columns) -> Columns:
        if not jnp.issubdtype(kept.dtype, jnp.floating):
            return kept
        # For the others the difference is zero, but carries the derivative in an edit.
        difference = jnp.where(jnp.isfinite(old), new - old, 0)
        return jnp.where(is_edited.reshape((1,) * (kept.ndim - 1) + (-1,)), new, kept + difference)

    return jax.tree.map(merged, cloud, afresh(state.positions, state.velocities), afresh(positions, velocities))


def _differs(given: Rows, shown: Rows) -> Mask:
    return ((given != shown) & ~(jnp.isnan(given) & jnp.isnan(shown))).any(axis=1)


@jax.custom_jvp
def _is_differentiated(*values: Tree) -> Number:
    """1 if a derivative is being taken through these, and 0 if not."""
    return jnp.zeros(())


_is_differentiated.defjvp(lambda primals, tangents: (jnp.ones(()), jnp.zeros(())))
