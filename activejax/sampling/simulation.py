"""`simulation`: a planned run, which a user can step through, and which `sample` runs to its end."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.pytree import Scalar, as_arrays, float_type, is_traced, known, numpy_for, pytree, replace, static
from activejax.base.shapes import Points, Values
from activejax.densities.learned import Learned, with_conditions
from activejax.densities.likeness import is_alike
from activejax.densities.target import Target, check_target, steady_extent
from activejax.engine import stepping
from activejax.engine.dynamics import Dynamics
from activejax.engine.plan_cache import cached
from activejax.engine.planning import Rehearsal, Setup, on_grid
from activejax.engine.running import check_room
from activejax.engine.step_table import step_table
from activejax.engine.stepping import State
from activejax.laws.chamber import Chamber
from activejax.laws.projected import Projected
from activejax.methods.base import Steering
from activejax.methods.choice import AUTO, is_small_tau, resolve
from activejax.particles import Pairs, Particle
from activejax.particles.noise import seed_of
from activejax.pilots.surroundings import advise_on_chamber, advise_on_start
from activejax.planners.base import Request, checked_request
from activejax.planners.starts import Start, checked_start
from activejax.sampling import fields
from activejax.sampling.activity import activity
from activejax.sampling.reusing import reused, takes_conditions
from activejax.storage.registry import Saveable, stored

Made = TypeVar("Made")
_STATE_AS_SNAPSHOTS = 2  # a state and the next one take as much memory as a result with this many
_STEPS_IF_TRACED = 47  # of a fit whose caller has no steps to give: the default for a smooth target


@stored("run")
@pytree
class Simulation(Steering, Saveable):
    """A run before any sample is drawn. It is a pytree, and it can be the `method` of `sample`, `force` or `export`.

    `save` writes it, and `load` gives it back ready. A run of a model with conditions serves any of them.

    Attributes:
        method: the name of the law that runs.
    """

    # If τ is traced, so is the choice between a law for small τ and one for the rest. Then there are two candidates.
    candidates: tuple[Dynamics, ...]
    is_first: Array | None
    surrogate: Target | None  # the user's own target, if it stands for a function of theirs
    method: str = static()
    # What the check of its law for conditions warned of, if that was made when it was saved.
    doubts_of_conditions: tuple[str, ...] | None = static(default=None)

    def __repr__(self) -> str:
        return f"<Simulation of {self.method} in {self._steps()} steps>"

    @property
    def T(self) -> Scalar:
        """The duration, in the units of τ."""
        return _plain(self.chosen(lambda dynamics: dynamics.plan.duration()))

    @property
    def times(self) -> Values:
        """The time since the start, before the first step and after each. It rises from 0 to T."""

        def of(dynamics: Dynamics) -> Values:
            xp = numpy_for(left := jax.device_get(dynamics.plan.time_left))
            left = left.astype(float)
            times = xp.append(left[0] - left[:-1], left[0] - xp.minimum(left[-1], 0))
            return xp.pad(times, (0, self._steps() - dynamics.steps), mode="edge")

        return self.chosen(of)

    @property
    def drive(self) -> Scalar | None:
        """As in a `Result`."""
        return _plain(self.chosen(lambda dynamics: as_arrays(getattr(dynamics.law, "drive", None))))

    def init(self, key: Array, n: int, start: Points | Target | None = None) -> State:
        """The state before the first step.

        Args:
            key: a JAX random key, which decides all the noise of the run.
            n: the number of particles.
            start: where they begin, as for `sample`.
        """
        seed, n = seed_of(checks.random_key(key)), checks.count("n", n)
        if (interaction := self.candidates[0].interaction) is not None:
            interaction.check_count(n)
        if not is_traced((self, seed)):
            check_room(n, self.candidates[0].law.dim, _STATE_AS_SNAPSHOTS)
        run = self if start is None else self.starting_from(checked_start(start, self.candidates[0].law.dim))
        return run.chosen(lambda dynamics: stepping.first_state(dynamics, seed, n))

    def step(self, state: State) -> State:
        """The state one step later. After `len(times) - 1` steps its positions are those of `sample`, and stay so.

        Args:
            state: from `init` or `step`. Its positions and velocities may have been edited.
        """
        if not isinstance(state, State):
            raise ValueError(f"state must come from init or step, not be a {type(state).__name__}.")
        shape = state.internal.positions.shape
        if np.shape(state.positions) != shape or np.shape(state.velocities) != shape:
            raise ValueError(f"A state's positions and velocities must keep the shape {shape}. For fewer, call init.")
        positions, velocities = (jnp.asarray(rows, float_type()) for rows in (state.positions, state.velocities))
        state = replace(state, positions=positions, velocities=velocities)
        return self.chosen(lambda dynamics: stepping.next_state(dynamics, self.surrogate, state))

    def force(self, x: ArrayLike, time_left: Scalar) -> Array:
        """Λ, in 1/length, with the shape of x. The drift is D·Λ.

        Args:
            x: points (n, dim), or one point (dim,).
            time_left: until the end of the run.
        """
        return self.chosen(lambda run: fields.force_at(run.law, run.particle, x, time_left, run.plan.time_left[0]))

    def potential(self, x: ArrayLike, time_left: Scalar) -> Array:
        """𝒱, without units, for each point. Λ = −∇𝒱.

        Args:
            x, time_left: as for `force`.
        """
        return self.chosen(lambda run: fields.potential_at(run.law, run.particle, x, time_left, run.plan.time_left[0]))

    def activity(self, key: Array) -> Scalar:
        """The share of the samples' variance that comes from the particles' noise, and not from their start.

        It is near 1 if the swimmers' own motion makes the samples, and near 0 if the force merely carries them.

        Args:
            key: a JAX random key.
        """
        return _plain(self.chosen(lambda dynamics: activity(dynamics, checks.random_key(key))))

    def chosen(self, fn: Callable[[Dynamics], Made]) -> Made:
        """What `fn` makes of the dynamics that run."""
        if self.is_first is None:
            return fn(self.candidates[0])
        return jax.lax.cond(self.is_first, *(functools.partial(fn, dynamics) for dynamics in self.candidates))

    def starting_from(self, start: Start) -> "Simulation":
        candidates = tuple(replace(one, plan=replace(one.plan, start=as_arrays(start))) for one in self.candidates)
        advise_on_start(candidates[0])
        return replace(self, candidates=candidates)

    def under_conditions(self, vectors: Values) -> "Simulation":
        """The plan and the fit are those for typical conditions, so new ones need neither again."""

        def under(dynamics: Dynamics) -> Dynamics:
            target = cast(Learned, dynamics.law.target).with_condition_vectors(jnp.asarray(vectors, float_type()))
            return replace(dynamics, law=replace(dynamics.law, target=target))

        return replace(self, candidates=tuple(map(under, self.candidates)))

    def particle_for(self, given: Particle | None) -> Particle:
        return self.candidates[0].swimmer if given is None else given

    def set_up_run(self, target: Target | None, particle: Particle, request: Request) -> Setup:
        dynamics = self._only_dynamics("be a method")
        law = dynamics.law
        if target is not None and target.dim != law.dim:
            raise ValueError(f"The run has dimension {law.dim} and the target {target.dim}. Pass None for it.")
        pair = known((target, law.target))
        if pair is not None and request.guidance is not None:
            pair = tuple(one.without_condition() if isinstance(one, Learned) else one for one in pair)  # type: ignore[assignment]
        if pair is not None and None not in pair and not law.target.differs_by_particle and not is_alike(*pair):  # type: ignore[union-attr, arg-type]
            checks.warn("This run was planned for another target, whose samples it gives. Pass None, or plan again.")
        return reused(dynamics, particle, request, self.doubts_of_conditions)

    def _only_dynamics(self, use: str) -> Dynamics:
        if self.is_first is not None:
            raise ValueError(f"This run's law is chosen by a traced τ, so it cannot {use}. Name its law.")
        return self.candidates[0]

    def to_stored(self) -> dict[str, object]:
        """Its tables and grids follow from these, and are made again."""
        dynamics, doubts = self._only_dynamics("be saved"), self.doubts_of_conditions
        if dynamics.interaction is not None:
            raise ValueError("A run with pair forces holds your function, and files hold no code. Save a result of it.")
        if doubts is None and takes_conditions(dynamics):
            with checks.noting_warnings() as messages:
                simulation_for(None, None, self, Request(guidance=1.0))
            doubts = tuple(messages)
        parts = {name: getattr(dynamics, name) for name in ("law", "particle", "swimmer", "plan", "chamber")}
        return parts | {"method": self.method, "doubts_of_conditions": doubts}

    @staticmethod
    def from_stored(fields: dict[str, Any], dim: int, network: object) -> "Simulation":
        parts = (fields[name] for name in ("law", "particle", "swimmer", "plan"))
        dynamics = as_arrays(Dynamics(*parts, table=None, chamber=fields["chamber"]))  # type: ignore[arg-type, misc]
        target = dynamics.law.target
        surrogate = None if target is None or target.surrogate_log_evidence is None else target
        if takes_conditions(dynamics):  # which use no grids, so those wait until a run without conditions needs them
            ready = replace(
                dynamics, table=step_table(dynamics.law, dynamics.particle, dynamics.swimmer, dynamics.plan)
            )
        else:
            ready = on_grid(dynamics, dynamics.plan.time_left)
        return Simulation((ready,), None, surrogate, fields["method"], fields["doubts_of_conditions"])

    def completed(self, request: Request) -> Request:
        own = self.candidates[0]
        return replace(
            request, interaction=request.interaction or own.interaction, chamber=request.chamber or own.chamber
        )

    def _steps(self) -> int:
        return max(dynamics.steps for dynamics in self.candidates)


def _plain(value: Values) -> Values:
    value = jax.device_get(value)
    return float(value) if isinstance(value, np.ndarray | np.generic) else value


def simulation(
    target: Target | None,
    particle: Particle | None,
    method: str | Steering = "auto",
    *,
    drive: Scalar | None = None,
    steps: int | None = None,
    T: Scalar | None = None,
    schedule: str = "auto",
    start: Points | Target | None = None,
    interaction: Pairs | None = None,
    progress: bool = False,
    chamber: Chamber | None = None,
) -> Simulation:
    """The run that `sample` would make, to step through or to take the force from.

    Args:
        target, particle, method, drive, steps, T, schedule, start, interaction, progress, chamber: as for `sample`.

    Examples:
        >>> run = aj.simulation(aj.targets.diamond(), aj.AOUP(tau=0.01))
        >>> state = run.init(jax.random.key(0), 100)
        >>> for _ in run.times[1:]:
        ...     state = run.step(state)
        >>> state.positions.shape, float(state.time_left)
        ((100, 2), 0.0)
    """
    return simulation_for(
        target, particle, method, checked_request(steps, T, schedule, drive, interaction, chamber), start, progress
    )


def simulation_if_fitted(
    target: Target | None, particle: Particle, method: str | Steering, request: Request, progress: bool = False
) -> tuple[str | Steering, Request]:
    """For a call that needs a force but no run. A law that may have to be fitted is replaced by its simulation."""
    if not (method == Projected.name or (method == AUTO and request.drive is None)):
        return method, request
    if steady_extent(check_target(target)) is None:
        request = replace(request, steps=_STEPS_IF_TRACED)
    return simulation_for(target, particle, method, request, progress=progress), Request()


def simulation_for(
    target: Target | None,
    swimmer: Particle | None,
    method: str | Steering,
    request: Request,
    start: Points | Target | None = None,
    progress: bool = False,
    rehearse: Rehearsal = id,
) -> Simulation:
    particle = cast(Particle, method.particle_for(swimmer) if isinstance(method, Steering) else swimmer)
    request = replace(request, has_start=start is not None)
    request = method.completed(request) if isinstance(method, Steering) else request
    is_start_apart = isinstance(method, str) and request.chamber is None  # so that one plan serves every start

    def candidate(target: Target | None, is_small: bool) -> Dynamics:
        setup = resolve(target, particle, method, request, is_small)
        first = None if start is None or is_start_apart else checked_start(start, setup.law.dim)
        options = replace(request, start=first, progress=progress)
        dynamics = setup.prepare(setup, particle, options, rehearse if start is None else id)
        advise_on_chamber(dynamics)
        return dynamics

    def make() -> Simulation:
        steered = target
        if isinstance(method, str):
            steered = check_target(target)
            steered = (steered if request.guidance is None else with_conditions(steered, request.guidance)).remeasured()
        is_small = is_small_tau(steered, particle, method, request)
        if isinstance(is_small, jax.Array):
            return Simulation((candidate(steered, True), candidate(steered, False)), is_small, None, str(method))  # type: ignore[arg-type]
        dynamics = candidate(steered, bool(is_small))
        return Simulation((dynamics,), None, None, dynamics.law.name)

    if not isinstance(method, str):
        run = cached(method if start is None else None, (target, swimmer, method, request, start), make)
        if isinstance(method, Simulation) and start is not None:
            advise_on_start(run.candidates[0])
        return replace(run, surrogate=method.surrogate if isinstance(method, Simulation) else None)
    target = check_target(target)
    first = None if start is None else checked_start(start, target.dim)
    run = cached(target, (particle, method, request, None if is_start_apart else first), make)
    if first is not None and is_start_apart:
        run = run.starting_from(first)
    is_exact = target.surrogate_log_evidence is None and target.original_density is None
    return run if is_exact else replace(run, surrogate=target)
