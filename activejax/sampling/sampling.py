"""`sample`: from a target and a particle to a result."""

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.devices import gathered
from activejax.base.pytree import Scalar, is_traced, replace, surely
from activejax.base.shapes import Points, Values
from activejax.base.time_grids import subdivided
from activejax.densities.learned import with_conditions
from activejax.densities.target import Target, check_target
from activejax.engine import chunks
from activejax.engine.dynamics import Dynamics
from activejax.engine.energetics import fine_enough
from activejax.engine.jobs import Job
from activejax.engine.planning import on_grid
from activejax.engine.result import Result
from activejax.engine.running import check_room, job_for, run, score_calls
from activejax.engine.snapshots import Snapshots, checked_count
from activejax.laws.chamber import Chamber
from activejax.methods.base import Steering
from activejax.methods.phase_space import PhaseSpace
from activejax.particles import Pairs, Particle
from activejax.planners.base import checked_request
from activejax.sampling.derivatives import differentiated_forwards
from activejax.sampling.reusing import takes_conditions
from activejax.sampling.simulation import Simulation, simulation_for


def sample(
    key: Array,
    target: Target | None,
    particle: Particle | None,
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
    start: Points | Target | None = None,
    interaction: Pairs | None = None,
    energetics: bool = False,
    conditions: ArrayLike | None = None,
    guidance: Scalar = 1.0,
    chamber: Chamber | None = None,
) -> Result:
    """Simulate `n` particles that end up distributed as `target`.

    Works under `jit`, `vmap` and `grad`. No warning can be given there, so check `lost` yourself.

    Args:
        key: a JAX random key. Particle i depends on the key and on i alone, and with an interaction on its system.
        target: the distribution to reach. None for a method that needs none.
        particle: the swimmer, such as `AOUP(tau=0.1)`. None takes that of a protocol or a `simulation`, and
            goes with a `PhaseSpace`.
        n: the number of particles.
        method: a force law ("projected", "driven", "shifted", "fox", "fox-hessian", "ucn", "uncorrected"), a baseline
            ("reverse-sde", "velocity", "ode"), a `PhaseSpace`, a protocol, a `simulation`, or your own `Method` or
            `from_potential`.
            "auto" is "shifted" where τ is small enough for it. Elsewhere it is "projected", which is prepared once and
            kept, and whose drive is raised above 1 only if its check fails. Under `jit` or `vmap` of τ, both are
            compiled, each value takes its own, and the result's `method` stays "auto".
        drive: how many times faster than free particles spread the cloud shrinks. With "auto" it selects "driven",
            whose own default is the least that is accurate.
        steps: the number of time steps; by default chosen from the target. Needed if the target is traced.
            With a force of your own, a run that finds the default too few is made again with more.
        T: the duration, in the units of τ; by default long enough for the start to be Gaussian.
            With a protocol, a longer T holds the shape.
        schedule: "auto"; "paper" for uniform Euler steps of min(0.01, τ/20), T = 30 and the start N(0, 2DT).
            "plain" is the same as "auto".
        snapshots: a count of snapshots, spread over the steps (which are cut finer if they are too few);
            "all" for every step; or rising times since the start, which are added to the time grid.
        chunk_size: particles simulated at once on a device. It changes speed and memory, not the samples.
        progress: show a progress bar.
        start: where particles begin, with the time `T` left: positions (m, dim), one point, or a target with exact
            draws. Particle i starts at row i, and the rows are used again if there are more particles.
        interaction: `Pairs`, for particles that push or pull each other. The default law allows for them.
            A `simulation` that is the method brings its own.
        energetics: also sum each particle's work, heat and costs. Unless `steps` is given, the steps are cut
            finer for that, so the samples are other draws.
        conditions: one label or vector for each sample, or one for all, for a model that was trained with conditions
            or a `simulation` of one. They may be traced, if they are numbers. New values need no new fit, and compile
            nothing.
        guidance: for those, as in the model's `given`.
        chamber: a `Chamber` for the run. There the default is a `transport` from `start`, or from a uniform cloud.
            A protocol or a `simulation` that is the method brings its own, which this replaces.

    Examples:
        >>> result = aj.sample(jax.random.key(0), aj.targets.diamond(), aj.AOUP(tau=0.01), 2048)
        >>> result.positions.shape, result.method, result.score_calls
        ((2048, 2), 'shifted', 28)
    """
    key, n, start = checks.random_key(key), checks.count("n", n), gathered(start)
    request = checked_request(steps, T, schedule, drive, interaction, chamber)
    if request.interaction is not None:
        request.interaction.check_count(n)
    vectors = _condition_vectors(target, method, conditions, guidance, n)
    request = request if vectors is None else replace(request, guidance=guidance)

    least_snapshots = checked_count(snapshots)
    if isinstance(target, Target) and not is_traced(key):  # before a fit, which takes time
        check_room(n, check_target(target).dim, least_snapshots)

    def rehearse(dynamics: Dynamics) -> None:
        if snapshots is None and not (energetics or vectors is not None):
            chunks.begin_compiling(job_for(dynamics, key), n, chunk_size)

    def result_for(key: Array, particle: Particle | None, drive: Scalar | None, T: Scalar | None) -> Result:
        planned = simulation_for(
            target, particle, method, replace(request, drive=drive, T=T), start, progress, rehearse
        )
        planned = planned if vectors is None else planned.under_conditions(vectors)
        if energetics:
            candidates = tuple(fine_enough(dynamics, steps is None) for dynamics in planned.candidates)
            planned = replace(planned, candidates=candidates)
        may_add_steps = steps is None and not request.paper and not isinstance(method, Simulation)
        return run_to_end(planned, key, n, snapshots, chunk_size, progress, energetics, may_add_steps)

    numbers = jax.tree.leaves((particle, request))
    is_few = isinstance(method, str) and all(getattr(number, "ndim", 0) == 0 for number in numbers)
    if is_few and is_traced(numbers) and not is_traced((target, start, interaction, vectors, guidance)):
        return differentiated_forwards(result_for, key, particle, request.drive, request.T)
    return result_for(key, particle, request.drive, request.T)


def _condition_vectors(
    target: Target | None, method: str | Steering, conditions: ArrayLike | None, guidance: Scalar, n: int
) -> Values:
    if conditions is None:
        if not surely(guidance == 1):
            raise ValueError("guidance goes with conditions. For one condition, pass it to the model's given.")
        return None
    if isinstance(method, Simulation) and takes_conditions(method.candidates[0]):
        target = method.candidates[0].law.target
    elif not isinstance(method, str | PhaseSpace):
        raise ValueError(
            "This method was made without conditions. They need a method by name, a PhaseSpace, or a simulation of "
            "their model in open space."
        )
    known = with_conditions(check_target(target), guidance).conditions
    return known.for_samples(gathered(conditions), n)  # type: ignore[union-attr]


def run_to_end(
    planned: Simulation,
    key: Array,
    n: int,
    snapshots: Snapshots = None,
    chunk_size: int | None = None,
    progress: bool = False,
    energetics: bool = False,
    may_add_steps: bool = False,
) -> Result:
    def job_of(dynamics: Dynamics) -> Job:
        if dynamics.interaction is not None:
            dynamics.interaction.check_count(n)
        return replace(job_for(dynamics, key, snapshots), has_ledger=bool(energetics))

    def finer(parts: int) -> Job:
        return job_of(on_grid(first, subdivided(first.plan.time_left, parts)))

    if planned.is_first is None:
        first = planned.candidates[0]
        return run(job_of(first), n, chunk_size, progress, planned.surrogate, finer if may_add_steps else None)

    # Either law may run, so both results must have one shape and the same static fields.
    jobs = {dynamics: job_of(dynamics) for dynamics in planned.candidates}
    steps, calls = (
        max(map(count, (job.dynamics for job in jobs.values()))) for count in (lambda one: one.steps, score_calls)
    )

    def result_of(dynamics: Dynamics) -> Result:
        result = run(jobs[dynamics], n, chunk_size, progress, planned.surrogate)
        if isinstance(snapshots, str):  # the shorter run repeats its last
            rows = jnp.minimum(jnp.arange(steps + 1), dynamics.steps)
            result = replace(
                result, **{name: getattr(result, name)[rows] for name in ("times", "snapshots", "velocities")}
            )
        return replace(result, steps=steps, score_calls=calls, method=planned.method)

    return planned.chosen(result_of)
