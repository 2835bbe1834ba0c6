"""`transport`: from the cloud that is there to any shape, in a chamber and a given time."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.pytree import is_staged, is_traced, pytree, replace, static
from activejax.base.shapes import Points, Values
from activejax.control.calibration.protocol import Protocol
from activejax.densities.likeness import fingerprint
from activejax.densities.target import Target, check_fits_grid, check_target, concrete_extent
from activejax.engine.planning import Setup
from activejax.laws.chamber import Chamber, checked_chamber
from activejax.particles import Pairs, Particle, check_particle
from activejax.particles.noise import seed_of
from activejax.particles.pairs import checked_interaction
from activejax.pilots.convoy import Limits
from activejax.pilots.ends import beginning, end_on, open_space
from activejax.pilots.journey import Journey
from activejax.pilots.transporting import NAME, Task, transported
from activejax.planners.base import Request
from activejax.planners.starts import Start, checked_start
from activejax.sources.tabulation.bands import table_of_target
from activejax.storage.registry import stored, unstored


@stored("transport")
@pytree
class Transported(Protocol):
    """What `transport` returns."""

    frames: Journey  # type: ignore[assignment]
    chamber: Chamber
    start: Start
    system_size: int | None = static(default=None)  # of the pair forces that it was planned with
    interaction: Pairs | None = unstored()

    name = NAME

    def set_up_run(self, target: Target | None, particle: Particle, request: Request) -> Setup:
        if is_traced(self):
            raise ValueError("A transport sets its own steps, so it cannot be traced. Close over it.")
        self._check_use(target, particle)
        return Setup(self.frames.law(self.chamber, self.target, NAME), self.frames.planner(self.start), self.particle)

    def completed(self, request: Request) -> Request:
        if request.interaction is None and self.interaction is None and self.system_size is not None:
            checks.warn(
                f"This was planned with pair forces in systems of {self.system_size:,}, which a file does not hold. "
                "Without them the samples will be biased. Pass them as interaction."
            )
        return replace(request, interaction=request.interaction or self.interaction)


def transport(
    key: Array,
    start: Points | Target | None,
    target: Target | Sequence[Target],
    particle: Particle,
    T: float | Sequence[float | None] | None,
    *,
    chamber: Chamber | None = None,
    max_drift: float | None = None,
    interaction: Pairs | None = None,
    progress: bool = False,
) -> Protocol:
    """Find a potential that takes these swimmers from `start` to `target` in the time `T`, and then holds them there.

    Pass the result as the `method` of `sample`. With a longer `T` there, the shape is held.

    Args:
        key: a JAX random key.
        start: a target, measured positions (m, dim), or None for a uniform cloud. Velocities start stationary.
        target: in 1 to 3 dimensions; or a list, for one shape after another.
        particle: the swimmer.
        T: the duration, in the units of τ; or a list, with the time from each shape to the next. With `max_drift`
            it may be None, for as soon as it can be done.
        chamber: where the swimmers are. By default it is a box with walls too far away to matter.
        max_drift: the greatest force over the drag, in length/time, anywhere that a particle can be.
        interaction: `Pairs`, for particles that push or pull each other.
        progress: show a progress bar.
    """
    key, chamber, interaction = checks.random_key(key), checked_chamber(chamber), checked_interaction(interaction)
    targets = [check_target(one) for one in (target if isinstance(target, list | tuple) else [target])]
    if not targets:
        raise ValueError("target is an empty list. Give a target, or one for each shape.")
    if is_staged((key, start, targets, particle, T, chamber, max_drift, interaction)):
        raise ValueError("transport cannot be traced. Plan it outside jit, and close over the protocol.")
    check_fits_grid(dim := targets[-1].dim, "Transport")
    check_particle(particle, dim)
    particle, max_drift = (
        particle.made_ready(dim),
        None if max_drift is None else checks.positive("max_drift", max_drift),
    )
    durations = _durations(T, len(targets), max_drift)
    given = start if start is None or isinstance(start, Target) else checked_start(_as_rows(start, dim), dim)
    if chamber is None and start is None and not concrete_extent(targets[-1]).is_periodic().all():
        raise ValueError("A uniform cloud needs a chamber to fill. Give chamber=Chamber(box), or a start.")

    seeds = [np.asarray(seed_of(one)) for one in jax.random.split(key, len(targets) + 2)]
    kept = _saveable(targets[-1])
    chamber = chamber or open_space([given, *targets], particle, max(filter(None, durations), default=np.inf), seeds[0])
    ends = [end_on(one, chamber, seed) for one, seed in zip([*targets[:-1], kept], seeds[2:], strict=True)]
    task = Task(chamber, particle, *beginning(given, chamber, seeds[1]), ends, Limits(max_drift), interaction)
    found, accuracy = transported(task, durations, seeds[0], progress)
    moments, mark = moments_of(task.start_points), fingerprint(targets[-1], concrete_extent(kept))
    shared = (
        kept,
        particle,
        *moments,
        accuracy,
        found.borders[found.borders >= 0],
        found,
        float(found.steps.min()),
        mark,
    )
    return Transported(*shared, chamber, task.start, getattr(interaction, "size", None), interaction)


def moments_of(points: Values) -> tuple[np.ndarray, np.ndarray]:
    points = np.asarray(points[: 2**18], float)
    return points.mean(axis=0), np.atleast_2d(np.cov(points.T, bias=True))


def _as_rows(start: Points, dim: int) -> Values:
    points = checks.parameter_array("start", checks.numbers_in(start))
    return points[:, None] if (points.ndim, dim) == (1, 1) else points


def _durations(T: object, count: int, max_drift: float | None) -> list[float | None]:
    given = list(T) if isinstance(T, list | tuple) or np.ndim(T) == 1 else [T] * count  # type: ignore[call-overload, arg-type]
    if len(given) != count:
        raise ValueError(
            f"There are {count} targets and {len(given)} times. Give the time from each shape to the next."
        )
    if max_drift is None and any(one is None for one in given):
        raise ValueError("With no limit on the force there is no soonest time. Give T, or max_drift.")
    return [None if one is None else checks.positive("T", one) for one in given]


def _saveable(target: Target) -> Target:
    """A tabulated copy of one that holds code."""
    is_tabulated = target.needs_table and target.has_log_density and not target.has_weights
    return table_of_target(target) if is_tabulated and target.coordinate_map() is None else target
