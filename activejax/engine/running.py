"""Run dynamics from the start to the end, and make the result."""

import jax
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.devices import gathered, split_like
from activejax.base.hardware import working_device
from activejax.base.limits import fits_in_memory
from activejax.base.progress import progress_bar
from activejax.base.pytree import as_arrays, float_type, is_traced, replace
from activejax.base.shapes import Values
from activejax.densities.target import Target, shape_of_point
from activejax.engine import chunks
from activejax.engine.dynamics import Dynamics
from activejax.engine.jobs import MOST_MEASURED, Job, Outcome
from activejax.engine.result import Result
from activejax.engine.retries import Finer, on_enough_steps
from activejax.engine.snapshots import Snapshots, recording
from activejax.laws.base import ForceLaw, Law
from activejax.particles.neighbours import room_for
from activejax.particles.noise import seed_of

_MOST_KEPT, _MOST_KEPT_STEPS = 2**25, 1024  # coordinates × steps, and steps, that a backward pass keeps whole


def job_for(dynamics: Dynamics, key: Array, snapshots: Snapshots = None, n: int = MOST_MEASURED) -> Job:
    seed, (dynamics, recorded) = seed_of(checks.random_key(key)), recording(dynamics, snapshots)
    return Job(dynamics, seed, seed, recorded, np.uint32(min(n, MOST_MEASURED)), np.True_)


def run(
    job: Job,
    n: int,
    chunk_size: int | None = None,
    progress: bool = False,
    surrogate: Target | None = None,
    finer: Finer | None = None,
) -> Result:
    """`surrogate` is the user's own target, if it stands for a function of theirs."""

    def attempt(job: Job) -> Outcome:
        return outcome_of(replace(job, measured=np.uint32(min(n, MOST_MEASURED))), n, chunk_size, progress)

    job, outcome = on_enough_steps(job, attempt, finer)
    dynamics, law, outcome = job.dynamics, job.dynamics.law, constrained(outcome, surrogate)
    plan, swimmer, recorded, drive = dynamics.plan, dynamics.swimmer, job.recorded, getattr(law, "drive", None)
    if not is_traced(outcome):
        warn_of_lost(
            int(outcome.lost.sum()), n, dynamics, surrogate, outcome.faults is not None and outcome.faults.any()
        )
        plan = replace(plan, time_left=np.asarray(plan.time_left))
        swimmer, recorded = jax.tree.map(np.asarray, (swimmer, recorded))
    times = snapshots = velocities = force_over_thrust = None
    if recorded is not None:
        times = plan.time_left[0] - plan.time_left[recorded]
        snapshots, velocities = (outcome.history[:, :, i].swapaxes(0, 1) for i in range(2))
    if isinstance(law, ForceLaw):
        mean_square = outcome.drift_squares.sum(axis=0).max() / (min(n, MOST_MEASURED) * law.dim)
        force_over_thrust = mean_square**0.5 / swimmer.rms_thrust()
    arrays = jax.device_put((outcome.positions, outcome.lost, plan.duration(), times, snapshots, velocities))
    result = Result(*arrays, dynamics.steps, law.name, None, *as_arrays((drive, force_over_thrust)))  # type: ignore[call-arg]
    if law.holds_on:
        result = replace(result, held_for=as_arrays(-plan.time_left[-1].clip(max=0)))
    if outcome.energies is not None:
        result = replace(result, **jax.device_put(outcome.energies)._asdict())
    log_weights = None if surrogate is None else np.full((), np.nan, float_type())
    return replace(
        described(result, dynamics), score_calls=score_calls(dynamics), _log_weights=log_weights, surrogate=surrogate
    )


def outcome_of(job: Job, n: int, chunk_size: int | None, progress: bool) -> Outcome:
    coordinates, rows = n * job.dynamics.law.dim, job.dynamics.steps + 1
    if is_traced(job):
        if (pairs := job.dynamics.interaction) is not None:
            coordinates += n * room_for(job.dynamics.law.dim, pairs.size, pairs.cutoff)
        job = replace(job, keeps="noise" if rows <= _MOST_KEPT_STEPS and coordinates * rows <= _MOST_KEPT else "little")
        return chunks.run_traced(job, n, chunks.fitting_chunk(job, n, chunk_size))
    check_room(n, job.dynamics.law.dim, 0 if job.recorded is None else len(job.recorded))
    chunk = chunks.fitting_chunk(job, n, chunk_size)
    with progress_bar("Sampling", n, progress) as advance:
        return chunks.run_eagerly(job, 0, n, chunk, advance)


def check_room(n: int, dim: int, snapshots: int) -> None:
    size = 2.0 * n * dim * float_type().itemsize * (1 + 2 * snapshots)
    way_out = "Ask for fewer particles or snapshots, or write to disk in chunks with sample_to_file."
    fits_in_memory(f"A run of {n:,} particles", size, way_out)
    fits_in_memory(f"The result of {n:,} particles on the device", size / 2, way_out, working_device())


def constrained(outcome: Outcome, surrogate: Target | None) -> Outcome:
    """With the positions held to where the user's own density is not zero."""
    if surrogate is None or surrogate.original_density is None:
        return outcome
    rows = outcome.positions, outcome.lost
    positions, lost = split_like(surrogate.original_density.constrained(surrogate, *gathered(rows)), rows)
    return replace(outcome, positions=positions, lost=lost)


def score_calls(dynamics: Dynamics) -> Values:
    each = dynamics.law.score_calls
    return None if each is None else round(each * len(dynamics.table.rates) * (dynamics.steps + 1))


def described(result: Result, dynamics: Dynamics) -> Result:
    """With what the run knows of its axes and its chamber."""
    law, space = dynamics.law, dynamics.space()
    names = {name: getattr(law.target, name, None) for name in ("columns", "tree_layout", "category_labels")}
    names["columns"] = names["columns"] and tuple(names["columns"])  # a user's class may keep a list
    names["point_shape"] = None if law.target is None else shape_of_point(law.target)
    solid = None if space.chamber is None or space.chamber.solids is None else space.chamber.solids.is_solid
    return replace(result, **names, chamber_box=space.box(), periodic_axes=space.users_periodic_axes(), solid=solid)


def warn_of_lost(lost: int, n: int, dynamics: Dynamics, surrogate: Target | None, has_faults: bool) -> None:
    law = dynamics.law
    original, cause = None if surrogate is None else surrogate.original_density, law.why_lost
    if original is not None and original.has_holes and cause == Law.why_lost:
        cause = "they ended where your density is zero, or diverged. Weigh all by result.log_weights"
    if has_faults:
        cause = "a step was too long for the force that they met. Raise steps"
        cause += "" if dynamics.interaction is None else ", and let none start deep inside another"
    if lost:
        checks.warn(
            f"{lost:,} of {n:,} particles ({lost / n:.2%}) were lost with {law.name}, and are marked so: {cause}."
        )
