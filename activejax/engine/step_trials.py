"""Find the steps for a method whose stiffness is not known, by trying them on a few particles."""

import jax
import numpy as np
from jax import lax

from activejax.base import checks
from activejax.base.pytree import inside_transformation, is_traced, replace
from activejax.engine import chunks
from activejax.engine.scan import Job

_PILOTS = 256
_ACCURATE = 0.15  # stiffness × step, which errs by under 1% in a variance
_MOST_STEPS = 2**16


def refined(job: Job, may_add_steps: bool) -> Job:
    """The job with its strained steps cut finer. Under `jit` or `vmap` nothing can be tried, and it stays as it is."""
    trial = lax.stop_gradient(replace(job, seed=np.zeros(2, np.uint32), recorded=None))  # plain values under grad
    if inside_transformation() or is_traced(trial):
        return job
    while True:
        strains = chunks.run_eagerly(trial, 0, _PILOTS, _PILOTS, lambda _: None).gauges.mean(axis=0)
        steps = len(strains)
        if strains.max() < _ACCURATE or not may_add_steps or steps >= _MOST_STEPS:
            break
        # The count is a power of two, so that few sizes are compiled.
        needed = np.concatenate([[0], np.cumsum(np.maximum(1.5 * strains / _ACCURATE, 1))])
        count = min(2 ** int(np.ceil(np.log2(needed[-1]))), _MOST_STEPS)
        places = np.interp(np.linspace(0, needed[-1], count + 1), needed, np.arange(steps + 1))
        job, trial = (_resampled(either, places) for either in (job, trial))
    if strains.max() > 2 * _ACCURATE:
        cure = "Smooth the potential, or shorten T" if may_add_steps else "Raise steps, or leave it out"
        checks.warn(f"{steps:,} steps are too few for this potential's stiffness, so samples may be biased. {cure}.")
    return job


def _resampled(job: Job, places: np.ndarray) -> Job:
    """With the grid taken at these fractional indices."""
    times: jax.Array = job.plan.time_left
    before = np.minimum(places.astype(int), len(times) - 2)
    part = (places - before).astype(times.dtype)
    return replace(job, plan=replace(job.plan, time_left=times[before] * (1 - part) + times[before + 1] * part))
