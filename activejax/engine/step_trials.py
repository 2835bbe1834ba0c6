"""Find the steps for a law whose stiffness is not known, by trying them on a few particles."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.pytree import as_arrays, held_fixed, is_staged, replace
from activejax.base.shapes import Columns, Number
from activejax.engine.dynamics import Dynamics, Particles
from activejax.engine.scan import Moment, Observer, scanned
from activejax.engine.step_table import step_table
from activejax.particles.noise import Noise
from activejax.particles.pairs import in_whole_systems
from activejax.planners.base import Plan, cut

_PILOTS = 256
_ACCURATE = 0.15  # stiffness × step, which errs by under 1% in a variance
_UNSTABLE = 2.0  # and where the rule blows up
_MARGIN = 1.5  # by which steps are cut finer than a trial asks, so that the next trial passes
_NEARLY = 0.7  # of the accurate strain: a step with more may well fail in the next trial
_MOST_STEPS = 2**16


def refined(untabled: Dynamics, may_add_steps: bool) -> Plan:
    """Its plan, with strained steps cut finer. What `jit` or `vmap` traces cannot be tried, and stays as it is."""
    plan = replace(untabled.plan, needs_trial=False)
    trial = held_fixed(replace(untabled, plan=plan))
    if is_staged(trial):
        return plan
    while True:
        table = step_table(trial.law, trial.particle, trial.swimmer, trial.plan)
        strains = np.asarray(_strains(replace(trial, table=table)))
        steps = len(strains)
        if strains.max() < _ACCURATE or not may_add_steps or steps >= _MOST_STEPS // 2:
            break
        needed = np.where(strains > _NEARLY * _ACCURATE, _MARGIN * strains / _ACCURATE, 1)
        needed = np.minimum(needed, max(needed.max() * _MOST_STEPS / needed.sum(), 2))
        plan, tried = (replace(one, time_left=as_arrays(cut(one.time_left, needed))) for one in (plan, trial.plan))
        trial = replace(trial, plan=tried)
    if strains.max() > 2 * _ACCURATE:
        what = "this potential's stiffness" if trial.interaction is None else "the stiffness of these forces"
        cure = "Smooth the energy, or shorten T" if may_add_steps else "Raise steps, or leave it out"
        checks.warn(f"{steps:,} steps are too few for {what}, so samples may be biased. {cure}.")
    return plan


class _StrainGauge(Observer):
    """Its state is the last drift."""

    def begun(self, dynamics: Dynamics, particles: Particles) -> Columns:
        return particles.x

    def seen(self, dynamics: Dynamics, state: Columns, moment: Moment) -> tuple[Columns, Number]:
        # Frames come with steps that resolve them, and their jumps are no stiffness.
        drift = (0 if dynamics.law.has_frames else moment.drift) + dynamics.other_drift(moment.after.x)
        h = moment.step.interval.s0 - moment.step.interval.s1
        return drift, _strain(moment.after.x - moment.before.x, drift, state, h)


@jax.jit
def _strains(dynamics: Dynamics) -> Array:
    """Stiffness × step, for each step."""
    noise = Noise(jnp.zeros(2, np.uint32), jnp.arange(in_whole_systems(_PILOTS, dynamics.interaction), dtype=np.uint32))
    return scanned(dynamics, dynamics.placed(noise, noise), noise, {"strain": _StrainGauge()}).records["strain"][1:]


def _strain(displacement: Columns, drift: Columns, last_drift: Columns, h: Number) -> Number:
    """From how much the drift changed for the distance moved. Wild particles count little."""
    moved, pushed, change = (jnp.sum(gap**2, axis=0) for gap in (displacement, h * drift, drift - last_drift))
    moved = jnp.maximum(moved, pushed)  # a heavy particle at rest hardly moves, however gentle the force
    is_finite = jnp.isfinite(change + moved)
    typical = jnp.exp(jnp.mean(jnp.log(moved + 1e-37), where=is_finite))
    squares = jnp.minimum(2 * h**2 * change / (moved + typical), _UNSTABLE**2)
    return jnp.where(is_finite.sum() > len(moved) // 2, jnp.sqrt(jnp.mean(squares, where=is_finite)), _UNSTABLE)
