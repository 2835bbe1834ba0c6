"""Find the steps for forces whose stiffness is not known, by watching a few pilots.

The pilots go through the run a block of steps at a time. A block that strains them is cut finer and taken again.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import ndimage

from activejax.base.compiling import program
from activejax.base.hardware import BRISK
from activejax.base.pytree import Tree, as_arrays, float_type, held_fixed, is_staged, replace
from activejax.base.time_grids import padded_rows, resampled
from activejax.engine.dynamics import Dynamics, Particles
from activejax.engine.scan import Observer, scanned
from activejax.engine.step_table import row_of, step_table
from activejax.engine.step_watch import ACCURATE, BIASED, UNSTABLE, StepWatch, Strains, warn_of_few_steps
from activejax.engine.thin_walls import DriftChanges, Sightings, longest_steps
from activejax.particles.noise import Noise
from activejax.particles.pairs import in_whole_systems
from activejax.planners.base import Plan, cut

_PILOTS, _BLOCK = 256, 128  # few pilots keep a trial cheap, and blocks of one length share a program
_LARGEST_TRIED = 1024  # particles in a system. A trial of more would cost as much as their run, which is watched anyway
_AIM = 0.8 * ACCURATE  # so that a block that is cut passes the next time
_NEIGHBOURS = 5  # steps that are cut alike, since the pilots' strain is noisy
_MOST_PARTS, _IF_UNSTABLE = 4, 2  # that a step is cut into at once. Once pilots are unstable their strain tells nothing
_MOST_ADDED = 2**17  # steps. A run that needs more gets a warning, rather than hours
_SHORTEST = 16  # roundings of the time


def refined(untabled: Dynamics, may_add_steps: bool, has_new_pairs: bool) -> Plan:
    """Its plan, watched, and with strained steps cut finer. What `jit` or `vmap` traces cannot be tried."""
    plan, pairs = untabled.plan, untabled.interaction
    with_pairs = has_new_pairs and may_add_steps and pairs is not None and pairs.size <= _LARGEST_TRIED
    is_due = plan.needs_trial or with_pairs
    plan = replace(plan, needs_trial=False, core=as_arrays(np.inf) if plan.core is None else plan.core)
    trial = held_fixed(replace(untabled, plan=plan))
    if is_staged(trial):
        return replace(plan, is_guess=may_add_steps)
    if not is_due:
        return plan
    if not with_pairs:
        trial = replace(trial, interaction=None, plan=replace(trial.plan, core=as_arrays(np.inf)))
    planned = np.asarray(trial.plan.time_left, float)
    places, strains, sightings = _marched(trial, _MOST_ADDED * may_add_steps)
    times, needed = resampled(planned, places), np.ones(len(places) - 1)
    if sightings is not None:
        needed = np.maximum(-np.diff(times) / longest_steps(trial, times, sightings), 1)
    is_short = needed.sum() - len(needed) > _MOST_ADDED if may_add_steps else needed.max() > _MOST_PARTS
    if may_add_steps and (len(times) > len(planned) or needed.max() > 1):
        needed[0] = max(needed[0], 2)  # so that `cut` rounds the count up to one of few
        places = cut(places, 1 + (needed - 1) * (_MOST_ADDED / needed.sum() if is_short else 1))
        plan = replace(plan, time_left=as_arrays(resampled(plan.time_left, places)))
    if is_short or strains.lasting() > BIASED:
        cure = "Smooth the energy, shorten T, or give steps" if may_add_steps else "Raise steps"
        warn_of_few_steps(len(plan.time_left) - 1, pairs is not None, cure)
    return plan


def _marched(trial: Dynamics, most_added: int) -> tuple[np.ndarray, Strains, Sightings | None]:
    """The new times as places in the planned grid, and what was seen in each step."""
    planned = np.asarray(trial.plan.time_left, float)
    done, pending, records, cloud = [np.zeros(1)], np.arange(len(planned), dtype=float), [], None
    rows = added = 0
    while len(pending) > 1:
        block = pending[: _BLOCK + 1]
        times = resampled(planned, block)
        plan = replace(
            trial.plan, time_left=padded_rows(times.astype(float_type()), _BLOCK + 1), skipped=np.int32(rows)
        )
        part = replace(trial, plan=plan, table=step_table(trial.law, trial.particle, trial.swimmer, plan))
        if cloud is None:
            cloud = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(_placed, part))
        after, seen = program(_tried, BRISK, part, cloud).result()(part, cloud)
        seen = row_of(jax.device_get(seen), slice(1, len(block)))
        # Beyond the start, a rare fault is not worth steps that the whole run could not afford.
        parts = _parts(seen["watch"], times, 0 if rows == 0 else planned[0] / _MOST_ADDED)
        parts = np.ceil(parts) if trial.law.has_frames else parts  # whose borders must stay
        if (count := math.ceil(parts.sum())) > len(parts) and (added := added + count - len(parts)) <= most_added:
            clock = np.cumulative_sum(parts, include_initial=True)
            finer = np.interp(np.linspace(0, clock[-1], count, endpoint=False), clock, block)
            pending = np.concatenate([finer, pending[len(parts) :]])
            continue
        done.append(block[1:])
        records.append(seen)
        pending, cloud, rows = pending[len(parts) :], after, rows + len(block)
    whole = jax.tree.map(lambda *columns: np.concatenate(columns), *records)
    return np.concatenate(done), whole["watch"], whole.get("changes")


def _parts(strains: Strains, times: np.ndarray, shortest_for_a_fault: float) -> np.ndarray:
    """Into how many each step of a block is to be cut."""
    lengths, strain = -np.diff(times), strains.mean_square**0.5
    room = lengths // (_SHORTEST * np.finfo(float_type()).eps * abs(times[:-1]) + 1e-30)
    is_strained = (strain > ACCURATE) & (room > 1)
    is_faulty = np.maximum.accumulate(strains.has_fault & (lengths > shortest_for_a_fault) & (room > 1))
    if not (is_strained.any() or is_faulty.any()):
        return np.ones(len(lengths))
    is_faulty, is_blown = (ndimage.maximum_filter1d(one, _NEIGHBOURS) for one in (is_faulty, strain > UNSTABLE / 4))
    parts = np.minimum(ndimage.maximum_filter1d(strain, _NEIGHBOURS) / _AIM, _MOST_PARTS)
    parts = np.where(is_faulty | np.maximum.accumulate(is_blown), _IF_UNSTABLE, parts)
    return np.maximum(np.minimum(parts, room), 1)


def _noise(dynamics: Dynamics) -> Noise:
    return Noise(jnp.zeros(2, np.uint32), jnp.arange(in_whole_systems(_PILOTS, dynamics.interaction), dtype=np.uint32))


def _placed(dynamics: Dynamics) -> Particles:
    noise = _noise(dynamics)
    return dynamics.for_particles(jnp.asarray(noise.ids)).placed(noise, noise)


@jax.jit
def _tried(dynamics: Dynamics, cloud: Particles) -> tuple[Particles, dict[str, Tree]]:
    is_first: Array = dynamics.plan.skipped == 0
    noise = _noise(dynamics)
    cloud = jax.tree.map(lambda new, old: jnp.where(is_first, new, old), _placed(dynamics), cloud)
    observers: dict[str, Observer] = {"watch": StepWatch()} | (
        {"changes": DriftChanges()} if dynamics.law.may_hide_walls else {}
    )
    last, _, records = scanned(dynamics.for_particles(jnp.asarray(noise.ids)), cloud, noise, observers)
    return last, records
