"""`design`: check the request, find the held frame, then the approach, and measure the result."""

import functools
import hashlib
import os
import time

import jax
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.limits import fits_in_memory
from activejax.base.progress import Advance, progress_bar
from activejax.base.pytree import as_arrays, float_type, replace
from activejax.base.shapes import Points, Ranges
from activejax.control.calibration.protocol import Protocol
from activejax.control.design import held_frame, raster
from activejax.control.design.accuracy import accuracy_of
from activejax.control.design.apparatus import Apparatus
from activejax.control.design.approach import best_approach
from activejax.control.design.designed import Designed
from activejax.control.design.held_frame import Search, Setting
from activejax.control.design.pattern import Pattern, into, pattern_of, pixels_of
from activejax.densities.likeness import fingerprint
from activejax.densities.target import Target, check_physical, check_target, concrete_extent
from activejax.judging.comparison import reference_draws
from activejax.laws.pixels import Pixels
from activejax.particles import Particle, check_particle
from activejax.particles.noise import seed_of
from activejax.particles.units import BOLTZMANN, unit_attributes
from activejax.sources.tabulation.bands import table_of_target
from activejax.storage import checkpoints
from activejax.storage.files import PathLike

_MOST_DIFFERENT_FRAMES = 48
_MOST_STEPS = 50_000


def design(
    key: Array,
    target: Target,
    particle: Particle,
    apparatus: Apparatus,
    *,
    box: Ranges,
    walls: bool = False,
    start: str | Points | Target = "uniform",
    T: float | None = None,
    drag: float | None = None,
    temperature: float | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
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
    pixels = pixels_of(box, dim, apparatus.pixel_size, bool(walls))
    positions = _start_positions(start_key, start, pixels)
    steered = table_of_target(target) if target.needs_table else target
    pattern, draws = pattern_of(steered, pixels, apparatus.blur, positions)
    working, step, T = apparatus.pace(pattern, particle, T)
    borders = _borders(T, apparatus.frame_rate, step)
    fits_in_memory("The frames", 24.0 * len(borders) * np.prod(pixels.shape), "Use larger pixels or a smaller box.")

    cloud = np.random.default_rng(0).uniform(pixels.low, pixels.high, (10_000, dim)) if positions is None else positions
    moments = cloud.mean(axis=0), np.atleast_2d(np.cov(cloud.T, bias=True))
    mark = fingerprint(target, concrete_extent(steered))
    protocol = Designed(steered, particle, *moments, {}, borders, None, step / 2, mark, apparatus, pixels, positions)
    setting, seed = as_arrays(Setting(working, pattern, particle)), np.asarray(seed_of(search_key))
    with progress_bar("Designing", 1.25 * held_frame.ROUNDS, progress) as advance:
        search = held_frame.begun(setting, *as_arrays((working.first_guess(pattern, particle), draws)), seed)
        held = _held_frame(setting, search, step, seed, checkpoint, advance)
        frames = best_approach(setting, held, as_arrays(protocol.first_places()), -np.diff(borders), step, seed)
        advance(0.15 * held_frame.ROUNDS)
        limited = functools.partial(_on_pixels, *as_arrays((working, pattern, pixels)))
        on_pixels = [np.asarray(limited(as_arrays(frame)), np.float32) for frame in [*frames, working.naive(pattern)]]
        protocol = replace(protocol, frames=np.stack(on_pixels[:-1]))
        accuracy = accuracy_of(check_key, protocol, on_pixels[-1], draws, pattern)
        advance(0.1 * held_frame.ROUNDS)
    if "work" in accuracy and drag is not None and temperature is not None:
        accuracy["work"] *= drag / (BOLTZMANN * temperature)
    _warn_if_poor(accuracy)
    return replace(protocol, accuracy=accuracy)


def check_designable(dim: int) -> None:
    if dim > 2:
        raise ValueError(f"Design works in 1 and 2 dimensions, and this target has {dim}. In 3, use calibrate.")


def _start_positions(key: Array, start: str | Points | Target, pixels: Pixels) -> np.ndarray | None:
    dim = len(pixels.shape)
    if isinstance(start, str):
        checks.choice("start", start, ["uniform"])
        return None
    if isinstance(start, Target):
        positions = reference_draws(key, start, 200_000)
    else:
        positions = checks.parameter_array("start", checks.numbers_in(start))
        positions = positions[:, None] if (positions.ndim, dim) == (1, 1) else positions
    if positions.ndim != 2 or positions.shape[1] != dim or not len(positions):
        raise ValueError(f'start must be "uniform", a {dim}-D target or positions (m, {dim}), not {positions.shape}.')
    periodic_axes = start.periodic_axes() if isinstance(start, Target) else None
    return into(pixels, positions, periodic_axes, "start").astype(float_type())


def _borders(T: float, frame_rate: float, step: float) -> np.ndarray:
    """The time left at which each different frame comes on, and 0. All are on the apparatus's own clock."""
    count = max(int(np.ceil(T * frame_rate - 1e-6)), 1)
    if count / frame_rate / step > _MOST_STEPS:
        raise ValueError(
            f"A duration of {count / frame_rate:.3g} would take over {_MOST_STEPS:,} steps of {step:.2g}. Give a "
            "shorter T (the last frame can be held for as long as you like), a smaller box or a coarser pattern."
        )
    different = int(np.clip(count / frame_rate / (2 * step), 1, min(count, _MOST_DIFFERENT_FRAMES)))
    return np.linspace(count, 0, different + 1).round() / frame_rate


def _held_frame(
    setting: Setting, search: Search, step: float, seed: np.ndarray, path: PathLike | None, advance: Advance
) -> Array:
    leaves = [np.asarray(leaf, np.float64).ravel() for leaf in jax.tree.leaves((setting, step))]
    # Rounding differs between machines, so the numbers are compared to a tolerance.
    summary = np.array([leaf @ np.linspace(1, 2, len(leaf)) for leaf in leaves])
    described = repr([seed.tolist(), held_frame.ROUNDS, str(jax.tree.structure(tuple(setting)))])
    identity, saved_at = checkpoints.Identity(hashlib.sha256(described.encode()).hexdigest(), summary), time.monotonic()
    first, rounds, last = 0, held_frame.rounds_for(setting.apparatus), search
    if path is not None and os.path.exists(path):
        last, (first,) = checkpoints.read(path, identity, search, "the target, particle or apparatus")
        advance(first * held_frame.ROUNDS / rounds)
    searches = held_frame.searched(setting, as_arrays(step), last, seed, int(first))
    for done, last in enumerate(searches, int(first) + 1):
        if path is not None and (done == rounds or time.monotonic() > saved_at + checkpoints.SECONDS_APART):
            checkpoints.write(path, identity, last, np.array([done]), checkpoints.Origin())
            saved_at = time.monotonic()
        advance(held_frame.ROUNDS / rounds)
    return as_arrays(last.mean)


@jax.jit
def _on_pixels(apparatus: Apparatus, pattern: Pattern, pixels: Pixels, frame: Array) -> Array:
    if pixels.shape != pattern.cells.shape:
        places = jax.numpy.indices(pixels.shape, frame.dtype).reshape(len(pixels.shape), -1) + 0.5
        frame = raster.at(pattern.cells, frame, pixels.low[:, None] + pixels.spacing()[:, None] * places)
    return apparatus.exactly_limited(pixels, frame.reshape(pixels.shape))


def _warn_if_poor(accuracy: dict[str, float]) -> None:
    error, held, floor = accuracy["total_variation"], accuracy["held"], accuracy["floor"]
    if max(error, held) > floor + 0.1:
        cure = "Give a longer T" if error > held + 0.03 else "Widen the limits, or enlarge or smooth the pattern"
        checks.warn(
            f"The design is poor: fresh particles have a total variation of {error:.3f} from the target, and "
            f"{held:.3f} when held for as long again, where exact draws have {floor:.3f}. {cure}."
        )
