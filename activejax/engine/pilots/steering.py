"""Move a cloud of pilots through a run, with a gradient that is worked out from the whole cloud at each step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.branching import either
from activejax.base.pytree import Tree, replace
from activejax.base.shapes import Columns, Number, Values
from activejax.engine.dynamics import Cloud, Dynamics
from activejax.engine.pilots.needs import Moment
from activejax.engine.step_table import Step
from activejax.particles.noise import Noise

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
        (drift,) = dynamics.drifts(index, step, state)
        pushed: Values = 0

        def gradient(x: Columns, forecast: Columns) -> Columns:
            nonlocal fit, pushed
            pushed = 0 if drift.pair_drift is None else drift.pair_drift(x)
            value, fit = steer(Moment(dynamics, x, state, cloud.memory, pushed, drift, step, h), fit)
            return value

        steering = replace(drift, gradient=gradient, pair_drift=drift.pair_drift and (lambda _: pushed))
        x, memory, _ = dynamics.plan.solver.step(cloud.x, cloud.memory, increment, [steering], step.weights)
        return (Cloud(x, memory, state), fit), fit

    def if_due(carry: tuple[Cloud, Tree], row: tuple[Array, Step, Number]) -> tuple[tuple[Cloud, Tree], Tree]:
        return either(is_due[row[0]], lambda: advance(carry, row), lambda: (carry, carry[1]))  # type: ignore[index]

    rows = jnp.arange(dynamics.steps + 1), dynamics.table, around
    return lax.scan(advance if is_due is None else if_due, (dynamics.placed(noise, noise), first_fit), rows)[1]
