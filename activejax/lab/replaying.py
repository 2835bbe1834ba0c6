"""`replay`: play an exported file to fresh particles, as an apparatus would."""

import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.pytree import replace
from activejax.engine.dynamics import Dynamics
from activejax.engine.planning import on_plan
from activejax.engine.result import Result
from activejax.engine.running import job_for, run
from activejax.engine.snapshots import Snapshots
from activejax.lab import movie as movie_file
from activejax.lab.movie import Movie
from activejax.lab.swimmer_attributes import from_description
from activejax.laws.frames import frames_law
from activejax.laws.pixels import Pixels
from activejax.particles import Particle, check_particle
from activejax.planners.base import MAX_STEPS, Plan
from activejax.planners.frames import stepped
from activejax.planners.starts import GaussianStart, GivenStart, Start, UniformStart
from activejax.solvers.euler import Euler
from activejax.solvers.midpoint import Midpoint
from activejax.storage.files import PathLike

_SUBSTEPS = 16  # in a frame: finer than the plan's own steps, so that the replay tests them


def replay(
    key: Array,
    path: PathLike,
    n: int,
    *,
    hold: float = 0.0,
    diameter: float | None = None,
    substeps: int = _SUBSTEPS,
    merge_frames: int = 1,
    merge_pixels: int = 1,
    max_force: float | None = None,
    snapshots: Snapshots = None,
    progress: bool = False,
    particle: Particle | None = None,
) -> Result:
    """Simulate `n` particles from an exported file alone, in its chamber if it has one, with each frame held fixed.

    Args:
        key: a JAX random key.
        path: a file or folder from `export`.
        n: the number of particles.
        hold: how long to go on after the file's own duration, under any frames that settle the shape and then the last.
        diameter: particles are discs or spheres of this size that repel. See `Result.crowding`.
        substeps: steps in each of the file's frames. A designed protocol's own step sets them, and this scales that.
        merge_frames: average this many frames into one, to see what a slower frame rate costs.
        merge_pixels: average this many pixels along each axis into one, to see what coarser pixels cost.
        max_force: cap the force at this, in the file's unit of force (pN with physical units).
        snapshots, progress: as for `sample`.
        particle: the swimmer, in place of the one that the file was made for.
    """
    key, n = checks.random_key(key), checks.count("n", n)
    movie, frames = movie_file.read(path)
    dynamics = playback(movie, frames, hold, substeps, merge_frames, merge_pixels, max_force, particle)
    return played(key, dynamics, movie, n, diameter, snapshots, progress)


def played(
    key: Array, dynamics: Dynamics, movie: Movie, n: int, diameter: float | None, snapshots: Snapshots, progress: bool
) -> Result:
    if diameter is None:
        return run(job_for(dynamics, key, snapshots), n, None, progress)
    from activejax.lab.crowding import crowded

    return crowded(key, dynamics, movie.reference, n, checks.positive("diameter", diameter), snapshots, progress)


def playback(
    movie: Movie,
    frames: np.ndarray,
    hold: float,
    substeps: int,
    merge_frames: int,
    merge_pixels: int,
    max_force: float | None,
    particle: Particle | None = None,
) -> Dynamics:
    about, dim, count = movie.attributes, len(movie.axes), len(frames)
    substeps = checks.count("substeps", substeps, most=MAX_STEPS // count)
    hold, merged = checks.positive("hold", hold, or_zero=True), checks.count("merge_frames", merge_frames, most=count)
    binning = checks.count("merge_pixels", merge_pixels, most=max(1, min(frames.shape[1:]) // 4))
    particle = from_description(about) if particle is None else particle
    check_particle(particle, dim)

    within = count - about.get("settling_frames", 0)
    borders = np.append(
        np.linspace(about["duration"], 0, within + 1), -np.arange(1, count - within + 1) * about["duration"] / within
    )
    step = about["step"] / 2 * _SUBSTEPS / substeps if "step" in about else borders[within - 1] / substeps
    if (about["duration"] + hold) / step > MAX_STEPS:
        raise ValueError(f"A hold of {hold:.3g} takes over {MAX_STEPS:,} steps. Shorten it, or lower substeps.")
    frames = frames.transpose(0, *range(dim, 0, -1))
    starts = np.unique(np.maximum(np.arange(within % merged - merged, count, merged), 0))  # a short group goes first
    if merged > 1:
        frames = np.stack([group.mean(axis=0) for group in np.split(frames, starts[1:])])
    if "step" in about:  # a design shows most of its frames many times over
        is_new = np.array([True, *map(np.any, frames[1:] != frames[:-1])])
        frames, starts, borders = (
            frames[is_new],
            np.arange(is_new.sum()),
            np.append(borders[starts[is_new]], borders[-1]),
        )
    pixels, frames = _binned(movie.pixels(), frames, binning)
    cap = {}
    if movie.quantity() == "speed" and max_force is not None:
        raise ValueError("This file sets speeds, and has no force to cap. Leave out max_force.")
    mobility = 1.0 if movie.quantity() == "speed" else about["D"] / about["potential_scale"]
    if max_force is not None:
        cap["top_speed"] = checks.positive("max_force", max_force) * mobility / about["force_scale"]
    felt = pixels.blurred(frames, about.get("blur", 0)) * np.float32(mobility)
    law = frames_law(pixels, felt, borders[starts[1:]], about, chamber=movie.chamber, **cap)
    plan = Plan(stepped(borders, step, hold), _start(movie), Euler() if movie.chamber is None else Midpoint())
    return on_plan(law, particle, plan)


def _binned(pixels: Pixels, frames: np.ndarray, binning: int) -> tuple[Pixels, np.ndarray]:
    if binning == 1:
        return pixels, frames
    sizes, left_over = np.divmod(pixels.shape, binning)
    if left_over[~pixels.has("open")].any():
        raise ValueError(f"merge_pixels must divide the chamber's {pixels.shape} pixels. Choose another.")
    frames = frames[:, *(slice(size * binning) for size in sizes)]
    frames = frames.reshape(-1, *(part for size in sizes for part in (size, binning)))
    pixels = replace(pixels, high=pixels.high - left_over * pixels.spacing(), shape=tuple(sizes.tolist()))
    return pixels, frames.mean(tuple(range(2, frames.ndim, 2)))


def _start(movie: Movie) -> Start:
    pixels = movie.pixels()
    if movie.start_positions is not None:
        return GivenStart(movie.start_positions)
    if movie.attributes.get("start") == "uniform":
        return UniformStart(pixels.low, pixels.high)
    return GaussianStart(movie.start_mean, np.linalg.cholesky(movie.start_covariance), pixels.periodic_axes())
