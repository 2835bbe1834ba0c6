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
from activejax.engine.scan import Moment
from activejax.engine.step_table import row_of
from activejax.engine.step_watch import Faults, StepWatch
from activejax.laws.losses import lost_at_end
from activejax.particles.noise import Noise


class Internal(NamedTuple):
    cloud: Particles
    row: Array  # the last that was taken
    seed: Array
    positions: Rows  # as they were handed out, so that an edit can be seen
    velocities: Rows
    faults: Faults | None  # if the steps are watched


class State(NamedTuple):
    """The particles at one time. Edit it with `state._replace(positions=..., velocities=...)`.

    Attributes:
        positions: shape (n, dim), in the target's units.
        velocities: shape (n, dim), the self-propulsion.
        time: since the start.
        time_left: until the end. Near the end it keeps more digits than `time` does.
        lost: shape (n,). During the run it marks particles that are not finite, or for which a step was too long.
            At the end it marks those of `Result.lost`.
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
    cloud = dynamics.advanced(dynamics.placed(noise, noise), index, step, noise)[0]
    return _state(dynamics, cloud, index, seed, None if dynamics.plan.core is None else Faults.none(n))


@jax.jit
def next_state(dynamics: Dynamics, surrogate: Target | None, state: State) -> State:
    """Past the end, the state stays as it is."""
    cloud, index, seed, *shown, faults = state.internal
    is_edited = _differs(state.positions, shown[0]).any() | _differs(state.velocities, shown[1]).any()
    is_mended = is_edited | (_is_differentiated(state.positions, state.velocities) > 0)
    cloud = jax.lax.cond(is_mended, lambda: _with_edits(dynamics, state), lambda: cloud)

    following = jnp.minimum(index + 1, dynamics.steps)
    step = dynamics.precomputed(row_of(dynamics.table, following))
    after, felt = dynamics.advanced(cloud, following, step, _noise(seed, len(state.positions)))
    if faults is not None:
        faults = StepWatch().seen(dynamics, faults, Moment(following, step, cloud, after, *felt))[0]
    moved = _state(dynamics, after, following, seed, faults)
    moved = jax.lax.cond(following == dynamics.steps, lambda: _finished(dynamics, surrogate, moved), lambda: moved)
    return jax.tree.map(lambda new, old: jnp.where(index < dynamics.steps, new, old), moved, state)


def _noise(seed: Array, n: int) -> Noise:
    return Noise(seed, jnp.arange(n, dtype=np.uint32))


def _state(dynamics: Dynamics, cloud: Particles, index: Array, seed: Array, faults: Faults | None) -> State:
    times = dynamics.plan.time_left
    x, velocity = dynamics.space().motion_to_user(*dynamics.observed(cloud, times[index]))
    internal = Internal(cloud, index, seed, x.T, velocity.T, faults)
    lost = ~jnp.isfinite(x).all(axis=0) | (faults is not None and faults.counts > 0)
    return State(x.T, velocity.T, times[0] - times[index], times[index], lost, internal)


def _finished(dynamics: Dynamics, surrogate: Target | None, state: State) -> State:
    x = dynamics.observed(state.internal.cloud, state.time_left)[0]
    positions, lost = state.positions, state.lost | lost_at_end(dynamics.law, dynamics.swimmer, x, dynamics.chamber)
    if surrogate is not None and surrogate.original_density is not None:
        positions, lost = surrogate.original_density.constrained(surrogate, positions, lost)
    return replace(state, positions=positions, lost=lost, internal=replace(state.internal, positions=positions))


def _with_edits(dynamics: Dynamics, state: State) -> Particles:
    """The solver forgets the past of each particle that was edited, and takes its drift afresh."""
    cloud, index, _, positions, velocities, _ = state.internal
    propulsion, space, swimmer = dynamics.law.propulsion(), dynamics.space(), dynamics.swimmer
    step, solver = dynamics.precomputed(row_of(dynamics.table, index)), dynamics.plan.solver
    drift = dynamics.drifts(index, step, cloud)[-1]

    def afresh(positions: Rows, velocities: Rows) -> Particles:
        position, velocity = space.motion_from_user(positions.T, velocities.T)
        position = position if space.chamber is None else space.chamber.admitted(position)
        if propulsion.has_gain:  # in the dark a velocity tells nothing of the heading
            gain, own = propulsion.gain_at(position, state.time_left), propulsion.velocity(swimmer, cloud.propulsion)
            velocity = jnp.where(gain == 0, own, velocity / jnp.where(gain == 0, 1, gain))
        swimming = propulsion.with_velocity(swimmer, cloud.propulsion, velocity)
        x = propulsion.integrated(swimmer, swimming, position, state.time_left)
        others, pushed = (0, None) if drift.other_drift is None else drift.other_drift(x)
        memory = solver.memory(x, drift.gradient(x, 0 * x) + others / drift.rate, drift.rate, step.weights)
        return unlisted(Particles(x, solver.restarted(cloud.memory, memory), swimming, pushed, cloud.rounding))

    def unlisted(cloud: Particles) -> Particles:
        """The neighbour list sees for itself who has moved."""
        return cloud if cloud.pushed is None else replace(cloud, pushed=replace(cloud.pushed, listed=None))

    is_edited = _differs(state.positions, positions) | _differs(state.velocities, velocities)

    def merged(kept: Columns, new: Columns, old: Columns) -> Columns:
        if not jnp.issubdtype(kept.dtype, jnp.floating):
            return kept
        # For the others the difference is zero, but carries the derivative in an edit.
        difference = jnp.where(jnp.isfinite(old), new - old, 0)
        return jnp.where(is_edited.reshape((1,) * (kept.ndim - 1) + (-1,)), new, kept + difference)

    new = jax.tree.map(merged, unlisted(cloud), afresh(*state[:2]), afresh(positions, velocities))
    return new if cloud.pushed is None else replace(new, pushed=replace(new.pushed, listed=cloud.pushed.listed))


def _differs(given: Rows, shown: Rows) -> Mask:
    return ((given != shown) & ~(jnp.isnan(given) & jnp.isnan(shown))).any(axis=1)


@jax.custom_jvp
def _is_differentiated(*values: Tree) -> Number:
    """1 if a derivative is being taken through these, and 0 if not."""
    return jnp.zeros(())


_is_differentiated.defjvp(lambda primals, tangents: (jnp.ones(()), jnp.zeros(())))
