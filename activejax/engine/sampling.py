"""`sample`: from a target and a particle to a result."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.limits import fits_in_memory
from activejax.base.progress import progress_bar
from activejax.base.pytree import Scalar, as_arrays, float_type, is_traced, outside_transformation, replace
from activejax.base.shapes import Values
from activejax.densities.target import Target, check_target, concrete_extent
from activejax.engine import chunks
from activejax.engine.derivatives import differentiated_forwards
from activejax.engine.plan_cache import cached_job
from activejax.engine.result import Result
from activejax.engine.scan import Job
from activejax.engine.slope_grids import most_nodes, slope_grids
from activejax.engine.step_trials import refined
from activejax.laws.base import Motion, Steering
from activejax.laws.choice import AUTO, is_small_tau, resolve
from activejax.laws.guided import Guided
from activejax.laws.schedule import MAX_STEPS, Plan, Request, checked_request, default_duration, subdivided
from activejax.particles import Particle
from activejax.particles.noise import seed_of

Snapshots = int | str | Sequence[float] | np.ndarray | None
_FEW_STEPS = 100  # below which a step that a snapshot cuts short costs accuracy
_MOST_KEPT = 2**25  # coordinates × steps that a backward pass keeps whole


def sample(
    key: Array,
    target: Target | None,
    particle: Particle,
    n: int,
    *,
    method: str | Steering = "auto",
    drive: Scalar | None = None,
    steps: int | None = None,
    T: Scalar | None = None,
    schedule: str = "auto",
    snapshots: Snapshots = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> Result:
    """Simulate `n` independent particles that end up distributed as `target`.

    Works under `jit`, `vmap` and `grad`. No warning can be given there, so check `lost` yourself.

    Args:
        key: a JAX random key. Particle i depends on the key and on i alone.
        target: the distribution to reach. None for a method that needs none.
        particle: the swimmer, such as `AOUP(tau=0.1)`.
        n: the number of particles.
        method: a force law ("shifted", "driven", "fox", "fox-hessian", "ucn", "uncorrected"), a baseline
            ("reverse-sde", "velocity", "ode"), a protocol from `calibrate`, or your own `Method` or `from_potential`.
            "auto" is "shifted" where τ is small enough for it, and "driven" elsewhere. Under `jit` or `vmap` of τ,
            both are compiled, each value takes its own, and the result's `method` stays "auto".
        drive: of the driven law. By default the least that is accurate; more costs force.
        steps: the number of time steps; by default chosen from the target. Needed if the target is traced.
        T: the duration, in the units of τ; by default long enough for the start to be Gaussian.
        schedule: "auto"; "paper" for uniform Euler steps of min(0.01, τ/20), T = 30 and the start N(0, 2DT).
            "plain" is the same as "auto".
        snapshots: a count of snapshots, spread over the steps (which are cut finer if they are too few);
            "all" for every step; or rising times since the start, which are added to the time grid.
        chunk_size: particles simulated at once on a device. It changes speed and memory, not the samples.
        progress: show a progress bar.

    Examples:
        >>> result = aj.sample(jax.random.key(0), aj.targets.diamond(), aj.AOUP(tau=1.0), 2048)
        >>> result.positions.shape, result.method, result.score_calls
        ((2048, 2), 'driven', 28)
    """
    n, request = checks.count("n", n), checked_request(steps, T, schedule, drive)

    def run_for(key: Array, particle: Particle, drive: Scalar | None, T: Scalar | None) -> Result:
        def run_if(is_small: bool | None) -> Result:
            rehearse = functools.partial(chunks.fitting_chunk, n=n, asked=chunk_size)
            job = prepare(key, target, particle, method, steps, T, schedule, snapshots, drive, rehearse, is_small)
            return run(job, n, chunk_size, progress)

        is_alike = steps is not None or not isinstance(snapshots, str)  # whether both laws' results have one shape
        if method in (AUTO, "shifted") and is_alike and is_traced((target, particle)):
            is_small = is_small_tau(target, particle, request)
            if is_traced(is_small):
                return _either(is_small, run_if, str(method))
        return run_if(None)

    if isinstance(method, str) and is_traced((particle, drive, T)) and not is_traced(target):
        return differentiated_forwards(run_for, key, particle, drive, T)
    return run_for(key, particle, drive, T)


def _either(is_small: bool | Array, run_if: Callable[[bool], Result], name: str) -> Result:
    counts = []

    def branch(is_small: bool) -> Result:
        result = run_if(is_small)
        counts.append((result.score_calls, result.steps))
        return replace(result, steps=0, score_calls=0, method=name)

    result = jax.lax.cond(is_small, lambda: branch(True), lambda: branch(False))
    return replace(result, score_calls=max(counts)[0], steps=max(counts)[1])


def prepare(
    key: Array,
    target: Target | None,
    particle: Particle,
    method: str | Steering,
    steps: int | None = None,
    T: Scalar | None = None,
    schedule: str = "auto",
    snapshots: Snapshots = None,
    drive: Scalar | None = None,
    rehearse: Callable[[Job], object] = id,
    is_small: bool | None = None,
) -> Job:
    """Check the arguments of `sample`, warn of what will go badly, and plan the run.

    If planning has to wait, `rehearse` can use that time to compile the run, from a job of the right shapes.
    """
    seed = seed_of(checks.random_key(key))
    request = checked_request(steps, T, schedule, drive)._replace(is_small_tau=is_small)

    def make() -> Job:
        job = planned(key, resolve(target, particle, method, request), particle, request)
        if method == AUTO and job.method.name == "driven" and T is None and _outlast(snapshots, job.plan):
            # The times were meant for a path at its natural speed, which takes longer.
            longer = request._replace(T=default_duration(concrete_extent(check_target(target)), particle))
            job = planned(key, resolve(target, particle, method, longer), particle, longer)
        return with_snapshots(job, snapshots, rehearse)

    if not isinstance(method, str) or not isinstance(target, Target):
        return make()
    job = make() if np.size(snapshots) > 1000 else cached_job(target, (particle, method, request, snapshots), make)  # type: ignore[arg-type]
    return replace(job, seed=seed, stand_in=None if target._log_evidence is None else target)


def _outlast(snapshots: Snapshots, plan: Plan) -> bool:
    if snapshots is None or np.ndim(snapshots) != 1 or is_traced(plan):
        return False
    return bool(np.max(np.asarray(snapshots, float), initial=0) > float(plan.time_left[0]) * (1 + 1e-6))


def planned(key: Array, chosen: Motion, particle: Particle, request: Request) -> Job:
    if isinstance(chosen, Guided) and not is_traced(chosen.target):
        with outside_transformation():  # once, since a table can be large, and so that grids can be laid out on it
            chosen = replace(chosen, target=as_arrays(chosen.target))
    plan = chosen.plan(particle, request)
    if not is_traced((chosen, particle)):
        chosen.advise(particle, plan, request)
    job = as_arrays(Job(chosen, particle, plan, None, seed_of(checks.random_key(key)), grid_nodes=most_nodes(chosen)))
    return refined(job, request.steps is None) if plan.needs_trial else job


def with_snapshots(job: Job, snapshots: Snapshots, rehearse: Callable[[Job], object] = id) -> Job:
    plan, recorded = _recording(job.plan, snapshots)
    is_same = job.steps is not None and plan is job.plan
    job = replace(job, plan=as_arrays(plan), recorded=as_arrays(recorded))
    if is_same:
        return job
    steps = as_arrays(job.method.steps(job.particle, plan))
    job = replace(job, steps=steps)
    if not isinstance(job.method, Guided):
        return job
    filled = functools.partial(slope_grids, job.method, job.particle, job.plan, steps, job.grid_nodes)
    return replace(job, grids=filled(lambda empty: rehearse(replace(job, grids=empty))))


def even_times(job: Job, count: int) -> np.ndarray:
    return np.linspace(0, float(job.plan.time_left[0] - job.plan.time_left[-1].clip(max=0)), count)


def _recording(plan: Plan, snapshots: Snapshots) -> tuple[Plan, Values | None]:
    """The plan, with any asked times added to its grid, and the indices of the grid to record."""
    steps = len(plan.time_left) - 1
    if snapshots is None:
        return plan, None
    if isinstance(snapshots, str):
        checks.choice("value of snapshots", snapshots, ["all"])
        return plan, np.arange(steps + 1)
    if np.ndim(snapshots) == 0:
        count = checks.count("snapshots", snapshots, most=MAX_STEPS // 2)
        if count > steps + 1:
            parts = math.ceil((count - 1) / steps)
            plan, steps = replace(plan, time_left=subdivided(plan.time_left, parts)), parts * steps
        return plan, np.linspace(steps, 0, count).round().astype(int)[::-1]
    times, first, last = np.asarray(snapshots, float), plan.time_left[0], plan.time_left[-1].clip(max=0)
    T = first - last
    latest = np.inf if is_traced(T) else float(T) * (1 + 1e-6)
    if times.ndim != 1 or not (times.size and (np.diff(times) > 0).all() and times[0] >= 0 and times[-1] <= latest):
        raise ValueError(f"Snapshot times must rise and lie between 0 and T = {latest:.6g}. Change them or T.")
    # A multistep rule starts afresh after each short step that these times cut off, and finer steps make up for that.
    grid = subdivided(plan.time_left, 3) if steps < _FEW_STEPS and not plan.euler else plan.time_left
    xp, grid = (jnp, grid) if is_traced(grid) else (np, np.asarray(grid, float_type()))
    merged = xp.concatenate([grid, xp.maximum(grid[0] - times.astype(float_type()), xp.minimum(grid[-1], 0))])
    order = xp.argsort(-merged, stable=True)
    return replace(plan, time_left=merged[order]), xp.argsort(order)[len(grid) :]


def run(job: Job, n: int, chunk_size: int | None, progress: bool) -> Result:
    particle, time_left, recorded = job.particle, job.plan.time_left, job.recorded
    if is_traced(job):
        is_small = len(time_left) <= 1024 and n * job.method.dim * len(time_left) <= _MOST_KEPT
        job = replace(job, keeps="noise" if is_small else "little")
        outcome = chunks.run_traced(job, n, chunks.fitting_chunk(job, n, chunk_size))
    else:
        copies = 1 if job.recorded is None else 1 + 2 * len(job.recorded)
        way_out = "Ask for fewer particles or snapshots, or write to disk in chunks with sample_to_file."
        fits_in_memory(f"A run of {n:,} particles", 2.0 * n * job.method.dim * float_type().itemsize * copies, way_out)
        chunk = chunks.fitting_chunk(job, n, chunk_size)
        with progress_bar("Sampling", n, progress) as advance:
            outcome = chunks.run_eagerly(job, 0, n, chunk, advance)
        time_left, recorded, particle = jax.tree.map(np.asarray, (time_left, recorded, particle))
        warn_of_lost(int(outcome.lost.sum()), n, job)
    T = time_left[0] - time_left[-1].clip(max=0)  # a last frame that is held on takes the time left below 0
    times = positions = velocities = None
    if recorded is not None:
        times = time_left[0] - time_left[recorded]
        positions, velocities = (outcome.history[:, :, i].swapaxes(0, 1) for i in range(2))
    effort = job.method.effort(particle, outcome.gauges)
    arrays, effort = jax.device_put(((outcome.positions, outcome.lost, T, times, positions, velocities), effort))
    result = Result(*arrays, len(time_left) - 1, job.method.name, None, *effort)  # type: ignore[call-arg]
    log_weights = None if job.stand_in is None else np.full((), np.nan, float_type())
    calls = len(time_left) * job.method.score_calls
    return replace(described(result, job.method), score_calls=calls, _log_weights=log_weights, _stand_in=job.stand_in)


def described(result: Result, method: Motion) -> Result:
    """With what the method knows of its axes."""
    circles, chart = method.circles(), method.coordinates()
    names = {name: getattr(method.target, name, None) for name in ("columns", "_layout", "_labels")}
    names["columns"] = names["columns"] and tuple(names["columns"])  # a user's class may keep a list
    return replace(result, **names, _box=method.box(), _circles=chart.seams() if circles is None and chart else circles)


def warn_of_lost(lost: int, n: int, job: Job) -> None:
    original, name, cause = getattr(job.stand_in, "_original", None), job.method.name, job.method.why_lost
    if original is not None and original.has_holes and name in ("shifted", "driven"):
        cause = "they ended where your density is zero, or diverged. Weigh all by result.log_weights"
    if lost:
        checks.warn(f"{lost:,} of {n:,} particles ({lost / n:.2%}) were lost with {name}, and are marked so: {cause}.")
