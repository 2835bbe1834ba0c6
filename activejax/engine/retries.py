"""What follows if the real run finds its steps too long: more steps, or else a warning."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from activejax.base.pytree import held_fixed, known
from activejax.base.shapes import Values
from activejax.engine.dynamics import Dynamics
from activejax.engine.jobs import Job, Outcome
from activejax.engine.step_watch import BIASED, warn_of_few_steps
from activejax.planners.base import MAX_STEPS

Finer = Callable[[int], Job]  # the job with each step cut into this many
_PARTS = (3, 9)  # that each step is cut into, in the first retry and in the last
_WORTH_ANOTHER = 0.5  # the share of the trouble that may remain after a retry. If more does, steps are not the cause
_FEW = 4  # particles, which are too few to tell that by
_FIRST_ROWS = 3  # in which a fault means that particles start inside a force that no step resolves
_RUINED = 0.1  # share of the particles with a fault


def on_enough_steps(job: Job, attempt: Callable[[Job], Outcome], finer: Finer | None) -> tuple[Job, Outcome]:
    outcome, steps, before = attempt(job), job.dynamics.steps, np.inf
    for parts in _PARTS:
        if finer is None or outcome.strains is None or (seen := known((outcome.faults, outcome.strains))) is None:
            break
        faults, strains = jax.device_get(seen)
        trouble = np.inf if strains.lasting() > BIASED else float(np.count_nonzero(faults))
        has_overlap = job.dynamics.interaction is not None and strains.has_fault[:, :_FIRST_ROWS].any()
        if not 0 < trouble <= max(_WORTH_ANOTHER * before, _FEW) or has_overlap or parts * steps > MAX_STEPS:
            break
        job, before = finer(parts), trouble
        outcome = attempt(job)
    advise_on_steps(job.dynamics, outcome)
    return job, outcome


def advise_on_steps(dynamics: Dynamics, outcome: Outcome) -> None:
    """Under `jit` or `vmap` only steps that are a guess of ours are told of, through a call back to the host."""
    if outcome.strains is None:
        return
    tell = functools.partial(_tell, dynamics.steps, dynamics.interaction is not None)
    if (strains := known(outcome.strains)) is not None:
        tell(jax.device_get(strains).lasting())
    elif dynamics.plan.is_guess:
        jax.debug.callback(tell, held_fixed(outcome.strains).lasting(), jnp.mean(outcome.faults > 0))


def _tell(steps: int, has_pairs: bool, strain: Values, faulted: Values = None) -> None:
    cure = "Raise steps" if faulted is None else "Under jit or vmap they cannot be chosen, so give steps"
    if faulted is not None and faulted > _RUINED:
        raise ValueError(f"{steps:,} steps were too long for {faulted:.0%} of the particles. {cure}.")
    if strain > BIASED or faulted:
        warn_of_few_steps(steps, has_pairs, cure)
