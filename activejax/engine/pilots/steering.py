"""Move a cloud of pilots through a run, with a gradient that is worked out from the whole cloud at each step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.branching import either
from activejax.base.pytree import Tree
from activejax.base.shapes import Columns, Number
from activejax.engine.dynamics import Cloud, Dynamics
from activejax.engine.step_table import Step
from activejax.particles.noise import Noise
from activejax.solvers.base import Drift

_TRUSTED_STEP = 2.0  # in units of τ: a step over which the velocities at its end are believed by half


class Moment(NamedTuple):
    """The pilots at the end of a step, where the solver asks for the gradient."""

    x: Columns
    velocity: Columns
    drift: Drift  # of the law as it stands
    step: Step
    h: Number  # the length of the steps around it
    trust: Number  # how far the velocities speak for those steps: the longer a step is beside τ, the more is noise


Steer = Callable[[Moment, Tree], tuple[Columns, Tree]]  # from the last fit too, to the gradient and the new fit


def steered(
    dynamics: Dynamics, seed: Array, n: int, steer: Steer, first_fit: Tree, is_due: Array | None = None
) -> Tree:
    """The fit at each of the plan's times. A step that is not due is skipped, and repeats the last."""
    noise, lengths = Noise(seed, jnp.arange(n, dtype=np.uint32)), -jnp.diff(dynamics.plan.time_left)
    around = jnp.concatenate([lengths[:1], (lengths[:-1] + lengths[1:]) / 2, lengths[-1:]])
    propulsion, swimmer = dynamics.law.propulsion(), dynamics.swimmer

    @jax.checkpoint
    def advance(carry: tuple[Cloud, Tree], row: tuple[Array, Step, Number]) -> tuple[tuple[Cloud, Tree], Tree]:
        (cloud, fit), (index, step, h) = carry, row
        step = dynamics.precomputed(step)
        state, increment = propulsion.step(swimmer, cloud.propulsion, cloud.x, step.interval, noise.at_step(index))
        (drift,), trust = dynamics.drifts(index, step), 1 / (1 + (h / (_TRUSTED_STEP * swimmer.tau)) ** 2)

        def gradient(x: Columns, forecast: Columns) -> Columns:
            nonlocal fit
            value, fit = steer(Moment(x, propulsion.velocity(swimmer, state), drift, step, h, trust), fit)
            return value

        x, memory, _ = dynamics.plan.solver.step(
            cloud.x, cloud.memory, increment, [Drift(drift.rate, gradient)], step.weights
        )
        return (Cloud(x, memory, state), fit), fit

    def if_due(carry: tuple[Cloud, Tree], row: tuple[Array, Step, Number]) -> tuple[tuple[Cloud, Tree], Tree]:
        return (
            advance(carry, row)
            if is_due is None
            else either(is_due[row[0]], lambda: advance(carry, row), lambda: (carry, carry[1]))
        )

    rows = jnp.arange(dynamics.steps + 1), dynamics.table, around
    return lax.scan(if_due, (dynamics.placed(noise, noise), first_fit), rows)[1]
