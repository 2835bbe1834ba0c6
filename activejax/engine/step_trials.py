"""Find the steps for a law whose stiffness is not known, by trying them on a few particles."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base import checks
from activejax.base.pytree import as_arrays, inside_transformation, is_traced, replace
from activejax.base.shapes import Columns, Number
from activejax.engine.dynamics import Cloud, Dynamics
from activejax.engine.step_table import Step, step_table
from activejax.laws.base import Law
from activejax.particles import Particle
from activejax.particles.noise import Noise
from activejax.planners.base import Plan, resampled

_PILOTS = 256
_ACCURATE = 0.15  # stiffness × step, which errs by under 1% in a variance
_UNSTABLE = 2.0  # and where the rule blows up
_MARGIN = 1.5  # by which steps are cut finer than a trial asks, so that the next trial passes
_MOST_STEPS = 2**16


def refined(law: Law, particle: Particle, plan: Plan, may_add_steps: bool) -> Plan:
    """The plan with its strained steps cut finer. What `jit` or `vmap` traces cannot be tried, and stays as it is."""
    plan = replace(plan, needs_trial=False)
    law, particle, trial = lax.stop_gradient((law, particle, plan))  # plain values under grad
    if inside_transformation() or is_traced((law, particle, trial)):
        return plan
    while True:
        strains = np.asarray(
            _strains(Dynamics(law, particle, particle, trial, step_table(law, particle, particle, trial)))
        )
        steps = len(strains)
        if strains.max() < _ACCURATE or not may_add_steps or steps >= _MOST_STEPS:
            break
        # The count is a power of two, so that few sizes are compiled.
        needed = np.concatenate([[0], np.cumsum(np.maximum(_MARGIN * strains / _ACCURATE, 1))])
        count = min(2 ** int(np.ceil(np.log2(needed[-1]))), _MOST_STEPS)
        places = np.interp(np.linspace(0, needed[-1], count + 1), needed, np.arange(steps + 1))
        plan, trial = (replace(one, time_left=as_arrays(resampled(one.time_left, places))) for one in (plan, trial))
    if strains.max() > 2 * _ACCURATE:
        cure = "Smooth the potential, or shorten T" if may_add_steps else "Raise steps, or leave it out"
        checks.warn(f"{steps:,} steps are too few for this potential's stiffness, so samples may be biased. {cure}.")
    return plan


@jax.jit
def _strains(dynamics: Dynamics) -> Array:
    """Stiffness × step, for each step."""
    noise = Noise(jnp.zeros(2, np.uint32), jnp.arange(_PILOTS, dtype=np.uint32))

    def advance(carry: tuple[Cloud, Columns], row: tuple[Array, Step]) -> tuple[tuple[Cloud, Columns], Number]:
        (before, last_drift), (index, step) = carry, row
        after, drift = dynamics.advanced(before, index, dynamics.precomputed(step), noise)
        return (after, drift), _strain(after.x - before.x, drift - last_drift, step.interval.s0 - step.interval.s1)

    cloud = dynamics.placed(noise, noise)
    return lax.scan(advance, (cloud, cloud.x), (jnp.arange(dynamics.steps + 1), dynamics.table))[1][1:]


def _strain(displacement: Columns, drift_change: Columns, h: Number) -> Number:
    """From how much the drift changed for the distance moved. Wild particles count little."""
    moved, change = (jnp.sum(gap**2, axis=0) for gap in (displacement, drift_change))
    is_finite = jnp.isfinite(change + moved)
    typical = jnp.exp(jnp.mean(jnp.log(moved + 1e-37), where=is_finite))
    squares = jnp.minimum(2 * h**2 * change / (moved + typical), _UNSTABLE**2)
    return jnp.where(is_finite.sum() > len(moved) // 2, jnp.sqrt(jnp.mean(squares, where=is_finite)), _UNSTABLE)
