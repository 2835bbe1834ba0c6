"""`design`: check the request, find the frames, put them on the pixels, and measure the result."""

import hashlib
import os
import time
from typing import cast

import jax
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.grid import along_axes
from activejax.base.limits import fits_in_memory
from activejax.base.progress import Advance, progress_bar
from activejax.base.pytree import as_arrays, float_type, replace
from activejax.base.shapes import Points, Ranges, Values
from activejax.control.calibration.protocol import Protocol
from activejax.control.design import held_light, raster, tweezing
from activejax.control.design.accuracy import accuracy_of
from activejax.control.design.apparatus import Apparatus, Tweezers
from activejax.control.design.approach import best_approach
from activejax.control.design.designed import Designed
from activejax.control.design.held_light import Setting
from activejax.control.design.pattern import free_cells, into, pattern_of, pixels_of, pixels_over
from activejax.control.transport import moments_of
from activejax.densities.likeness import fingerprint
from activejax.densities.target import Target, check_physical, check_target, concrete_extent
from activejax.judging.comparison import reference_draws
from activejax.laws.chamber import Chamber, checked_chamber
from activejax.laws.pixels import Pixels
from activejax.particles import Particle, check_particle
from activejax.particles.noise import seed_of
from activejax.particles.units import BOLTZMANN, unit_attributes
from activejax.pilots.convoy import Limits
from activejax.pilots.ends import beginning, check_start, end_on
from activejax.pilots.ground import cells_for
from activejax.pilots.journey import settling_time
from activejax.pilots.transporting import Task
from activejax.planners.starts import GivenStart, UniformStart
from activejax.sources.tabulation.bands import table_of_target
from activejax.storage import checkpoints
from activejax.storage.files import PathLike

_MOST_LIGHT_FRAMES = 48  # that differ
_NEARLY = 1.5  # times the cells that would do. Up to so many pixels are steered one by one
_COMPARED = "the target, particle or apparatus"
_MOST_STEPS = 50_000  # of a run, which the search repeats many times


def design(
    key: Array,
    target: Target,
    particle: Particle,
    apparatus: Apparatus,
    *,
    box: Ranges | None = None,
    walls: bool = False,
    start: str | Points | Target = "uniform",
    T: float | None = None,
    drag: float | None = None,
    temperature: float | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    chamber: Chamber | None = None,
) -> Protocol:
    """Find frames within an apparatus's limits that bring particles to the target, and a last one that holds them.

    Args:
        key: a JAX random key.
        target: in 1 or 2 dimensions, with a log-density.
        particle: the swimmer. A projector's light sets its speed, so its D does not matter there.
        apparatus: `Tweezers` or a `Projector`.
        box: the chamber, as a (low, high) pair per axis.
        walls: whether it has walls that swimmers slide along. Otherwise it is periodic.
        start: "uniform", measured positions (m, dim), or another target.
        T: when the pattern is to be there, rounded up to whole frames. By default, about as soon as it can be.
        drag, temperature: in pN·s/µm and kelvin, to have the `work` in k_BT. Otherwise it is over the drag.
        checkpoint: a file that progress is saved to, and resumed from if it exists.
        progress: show a progress bar.
        chamber: a `Chamber`, in place of `box` and `walls`, for obstacles or a flow.
    """
    search_key, check_key, start_key = jax.random.split(checks.random_key(key), 3)
    dim = check_target(target).dim
    check_designable(dim)
    check_particle(particle, dim)
    particle = particle.made_ready(dim)
    check_physical(target, "Design")
    if not isinstance(apparatus, Apparatus):
        raise ValueError(f"apparatus must be Tweezers(...) or a Projector(...), not {type(apparatus).__name__}.")
    unit_attributes(particle, drag, temperature)
    T = None if T is None else checks.positive("T", T)
    pixels = _pixels(box, bool(walls), checked_chamber(chamber), dim, apparatus.pixel_size)
    if chamber is None and isinstance(apparatus, Tweezers):
        chamber = Chamber(np.stack([pixels.low, pixels.high], axis=1), not walls)
    seed, steered = np.asarray(seed_of(search_key)), table_of_target(target) if target.needs_table else target
    positions = _start_positions(start_key, start, pixels, chamber)
    pattern, draws = pattern_of(steered, pixels, apparatus.blur, positions)
    if (is_free := free_cells(chamber, pattern.cells)) is not None:
        draws = end_on(steered, cast(Chamber, chamber), seed).points[: len(draws)]
        pattern = replace(pattern, masses=pattern.masses * is_free / np.sum(pattern.masses * is_free))
    working, step, T = apparatus.pace(pattern, particle, T)
    count = _frame_count(T, apparatus.frame_rate, step)
    fits_in_memory("The frames", 24.0 * min(count, 64) * np.prod(pixels.shape), "Use larger pixels or a smaller box.")

    with progress_bar("Designing", 1.1, progress) as advance:
        setting = Setting(working, pattern, particle, chamber)  # type: ignore[arg-type]
        cells = pattern.cells
        if isinstance(working, Tweezers):
            cells = cells_for(cast(Chamber, chamber), float(concrete_extent(steered).feature), steered.has_edges)
            cells = pixels if np.all(np.less_equal(pixels.shape, _NEARLY * np.array(cells.shape))) else cells
            borders, frames, step = _by_tweezers(
                setting, cells, steered, positions, count, step, seed, checkpoint, advance
            )
        else:
            borders, frames = _by_light(setting, draws, positions, count, step, seed, checkpoint, advance)
        is_free = free_cells(chamber, pixels)
        frames = [_on_pixels(working, cells, pixels, frame, is_free) for frame in frames]
        naive = _on_pixels(working, pattern.cells, pixels, working.naive(pattern), is_free)
        cloud = (
            np.random.default_rng(0).uniform(pixels.low, pixels.high, (10_000, dim)) if positions is None else positions
        )
        (mean, covariance), mark = moments_of(cloud), fingerprint(target, concrete_extent(steered))
        shared = steered, particle, mean, covariance, dict[str, float](), borders, np.stack(frames), step / 2, mark
        protocol = Designed(*shared, apparatus, pixels, positions, chamber)
        accuracy = accuracy_of(check_key, protocol, naive, draws, pattern)
        advance(0.1)
    if "work" in accuracy and drag is not None and temperature is not None:
        accuracy["work"] *= drag / (BOLTZMANN * temperature)
    _warn_if_poor(accuracy)
    return replace(protocol, accuracy=accuracy)


def check_designable(dim: int) -> None:
    if dim > 2:
        raise ValueError(f"Design works in 1 and 2 dimensions, and this target has {dim}. In 3, use transport.")


def _pixels(box: Ranges | None, walls: bool, chamber: Chamber | None, dim: int, size: float) -> Pixels:
    if box is not None and chamber is None:
        return pixels_of(box, dim, size, walls)
    if chamber is None or box is not None or walls:
        raise ValueError("Give either box, with or without walls, or a chamber.")
    if chamber.dim != dim:
        raise ValueError(f"The target has dimension {dim} and the chamber {chamber.dim}. They must be the same.")
    return pixels_over(chamber, size)


def _start_positions(key: Array, start: str | Points | Target, pixels: Pixels, chamber: Chamber | None) -> Values:
    dim, has_solids = len(pixels.shape), chamber is not None and chamber.solids is not None
    if isinstance(start, str):
        checks.choice("start", start, ["uniform"])
        return beginning(None, cast(Chamber, chamber), np.asarray(seed_of(key)))[1] if has_solids else None
    if isinstance(start, Target):
        positions = reference_draws(key, start, 200_000)
    else:
        positions = checks.parameter_array("start", checks.numbers_in(start))
        positions = positions[:, None] if (positions.ndim, dim) == (1, 1) else positions
    if positions.ndim != 2 or positions.shape[1] != dim or not len(positions):
        raise ValueError(f'start must be "uniform", a {dim}-D target or positions (m, {dim}), not {positions.shape}.')
    periodic_axes = start.periodic_axes() if isinstance(start, Target) else None
    positions = into(pixels, positions, periodic_axes, "start").astype(float_type())
    if chamber is not None and has_solids:
        check_start(GivenStart(positions), chamber)
        return positions[chamber.is_clear(positions.T)] if isinstance(start, Target) else positions
    return positions


def _frame_count(T: float, frame_rate: float, step: float) -> int:
    count = max(int(np.ceil(T * frame_rate - 1e-6)), 1)
    if count / frame_rate / step > _MOST_STEPS:
        raise ValueError(
            f"A duration of {count / frame_rate:.3g} would take over {_MOST_STEPS:,} steps of {step:.2g}. Give a "
            "shorter T (the last frame can be held for as long as you like), a smaller box or a coarser pattern."
        )
    return count


def _by_tweezers(
    setting: Setting,
    cells: Pixels,
    target: Target,
    positions: Values,
    count: int,
    step: float,
    seed: np.ndarray,
    path: PathLike | None,
    advance: Advance,
) -> tuple[np.ndarray, Values, float]:
    """The time left at which each different frame comes on, and 0; those frames; and a step that resolves them."""
    tweezers, chamber = cast(Tweezers, setting.apparatus), cast(Chamber, setting.chamber)
    times, arrival = tweezing.clock_times(count, tweezers.frame_rate, settling_time(setting.particle))
    identity, found = _identity(setting, step, seed), (np.zeros((len(times) - 1, *cells.shape)), np.zeros(()))
    # An earlier release's search for this design, which had no chamber, takes longer to finish than a new plan.
    searched = _identity(setting._replace(chamber=None), step, seed).run
    if path is not None and os.path.exists(path) and checkpoints.identity_of(path).run != searched:
        found = checkpoints.read(path, identity, found, _COMPARED)[0]
    else:
        start = beginning(None if positions is None else GivenStart(positions), chamber, seed)
        with checks.unwarned():  # design has told what the chamber cuts off
            end = end_on(target, chamber, seed)
        limits = Limits(tweezers.max_drift, tweezers.blur or None)
        task = Task(chamber, setting.particle, *start, [end], limits)
        found = tweezing.tweezed(task, cells, times, arrival, seed, lambda done: advance(done / tweezing.WORK))
        if path is not None:
            checkpoints.write(path, identity, found, np.array([1]), checkpoints.Origin())
    return times[-1] - times, found[0], min(step, 2 * float(found[1]))


def _by_light(
    setting: Setting,
    draws: Values,
    positions: Values,
    count: int,
    step: float,
    seed: np.ndarray,
    path: PathLike | None,
    advance: Advance,
) -> tuple[np.ndarray, Values]:
    projector, cells = setting.apparatus, setting.pattern.cells
    different = int(np.clip(count / projector.frame_rate / (2 * step), 1, min(count, _MOST_LIGHT_FRAMES)))
    borders = np.linspace(count, 0, different + 1).round() / projector.frame_rate
    guess, setting = projector.first_guess(setting.pattern, setting.particle), as_arrays(setting)
    identity, saved_at = _identity(setting, step, seed), time.monotonic()
    first, rounds, last = 0, held_light.ROUNDS, held_light.begun(setting, *as_arrays((guess, draws)), seed)
    if path is not None and os.path.exists(path):
        last, (first,) = checkpoints.read(path, identity, last, _COMPARED)
        advance(first / rounds)
    searches = held_light.searched(setting, as_arrays(step), last, seed, int(first))
    for done, last in enumerate(searches, int(first) + 1):
        if path is not None and (done == rounds or time.monotonic() > saved_at + checkpoints.SECONDS_APART):
            checkpoints.write(path, identity, last, np.array([done]), checkpoints.Origin())
            saved_at = time.monotonic()
        advance(1 / rounds)
    start = UniformStart(cells.low, cells.high) if positions is None else GivenStart(positions)
    return borders, best_approach(setting, *as_arrays((last.mean, start)), -np.diff(borders), step, seed)


def _identity(setting: Setting, step: float, seed: np.ndarray) -> checkpoints.Identity:
    """Its wording is part of the format."""
    parts = as_arrays(tuple(setting if setting.chamber is not None else setting[:3]))
    leaves = [np.asarray(leaf, np.float64).ravel() for leaf in jax.tree.leaves((parts, step))]
    # Rounding differs between machines, so the numbers are compared to a tolerance.
    summary = np.array([leaf @ np.linspace(1, 2, len(leaf)) for leaf in leaves])
    described = repr(
        [seed.tolist(), 2 * held_light.ROUNDS, str(jax.tree.structure(parts)).replace("Pixels", "Chamber")]
    )
    return checkpoints.Identity(hashlib.sha256(described.encode()).hexdigest(), summary)


def _on_pixels(apparatus: Apparatus, cells: Pixels, pixels: Pixels, frame: Values, is_free: Values) -> np.ndarray:
    frame = np.asarray(frame, np.float64)
    frame = frame if pixels.shape == cells.shape else along_axes(raster.interpolation(cells, pixels), frame)
    return np.asarray(apparatus.scaled_to_limits(pixels, frame, is_free), np.float32)


def _warn_if_poor(accuracy: dict[str, float]) -> None:
    error, held, floor = accuracy["total_variation"], accuracy["held"], accuracy["floor"]
    if max(error, held) > floor + 0.1:
        cure = "Give a longer T" if error > held + 0.03 else "Widen the limits, or enlarge or smooth the pattern"
        checks.warn(
            f"The design is poor: fresh particles have a total variation of {error:.3f} from the target, and "
            f"{held:.3f} when held for as long again, where exact draws have {floor:.3f}. {cure}."
        )
