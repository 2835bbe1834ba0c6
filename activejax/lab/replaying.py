"""`replay`: play an exported file to fresh particles, as an apparatus would."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import checks, splines
from activejax.base.pytree import Scalar, as_arrays, pytree
from activejax.base.shapes import Columns, Mask, Number
from activejax.engine import sampling
from activejax.engine.result import Result
from activejax.engine.scan import Job
from activejax.lab import movie as movie_file
from activejax.laws.base import Method
from activejax.laws.schedule import MAX_STEPS, Plan
from activejax.laws.starts import GaussianStart, GivenStart, Start
from activejax.particles import PARTICLES, Particle
from activejax.particles.noise import seed_of
from activejax.storage.atomic import PathLike


@pytree
class _Playback(Method):
    frames: Any  # (frames, x, y, z), scaled so that minus the gradient is a velocity
    switches: Any  # (frames − 1,) time left at which each later frame comes on
    origin: Any
    spacing: Scalar
    top_speed: Scalar

    name = "replay"

    @property
    def dim(self) -> int:
        return len(self.origin)

    def _locate(self, x: Array) -> tuple[Array, Array, Array]:
        return splines.locate((x - self.origin[:, None]) / self.spacing, jnp.array(self.frames.shape[1:], np.int32), 2)

    def drift(self, particle: Particle, x: Columns, s: Number) -> Columns:
        """Differences between neighbouring pixels, interpolated. Outside the frame there is no force."""
        first, t, outside = self._locate(x)
        nodes = splines.stencil(first, jnp.array(self.frames.shape[1:], np.int32), 2)
        pixels = self.frames.reshape(len(self.frames), -1)[jnp.sum(self.switches >= s), nodes]
        drift = jnp.where((outside == 0).all(axis=0, keepdims=True), -splines.gradient(pixels, t, 2) / self.spacing, 0)
        return drift * jnp.minimum(1, self.top_speed / jnp.sqrt(sum(row**2 for row in drift)))[None]

    def lost(self, particle: Particle, x: Columns) -> Mask:
        return (self._locate(x)[2] != 0).any(axis=0)

    def why_lost(self) -> str:
        return "they left the field of view, or diverged. Use a higher frame rate or force cap, or more substeps"


def replay(
    key: Array,
    path: PathLike,
    n: int,
    *,
    substeps: int = 16,
    merge_frames: int = 1,
    merge_pixels: int = 1,
    max_force: float | None = None,
    snapshots: sampling.Snapshots = None,
    progress: bool = False,
) -> Result:
    """Simulate `n` particles from an exported file alone, with each frame held fixed and plain Euler steps.

    Args:
        key: a JAX random key.
        path: a file from `export`.
        n: the number of particles.
        substeps: steps in each of the file's frames.
        merge_frames: average this many frames into one, to see what a slower frame rate costs.
        merge_pixels: average this many pixels along each axis into one, to see what coarser pixels cost.
        max_force: cap the force at this, in the file's unit of force (pN with physical units).
        snapshots, progress: as for `sample`.
    """
    key, n = checks.random_key(key), checks.count("n", n)
    job = playback(key, *movie_file.read(path), substeps, merge_frames, merge_pixels, max_force)
    return sampling.run(sampling.with_snapshots(job, snapshots), n, None, progress)


def playback(
    key: Array,
    movie: movie_file.Movie,
    frames: np.ndarray,
    substeps: int,
    merge_frames: int,
    merge_pixels: int,
    max_force: float | None,
) -> Job:
    about, dim, count = movie.attributes, len(movie.axes), len(frames)
    substeps = checks.count("substeps", substeps, most=MAX_STEPS // count)
    hold = checks.count("merge_frames", merge_frames, most=count)
    binning = checks.count("merge_pixels", merge_pixels, most=max(1, min(frames.shape[1:]) // 4))
    particle = PARTICLES[about["particle"]](about["tau"], about["D"], about["D_thermal"])
    mobility = about["D"] / about["potential_scale"]
    cap = np.inf if max_force is None else checks.positive("max_force", max_force) * mobility / about["force_scale"]

    frames = frames.transpose(0, *range(dim, 0, -1))
    starts = np.unique(np.maximum(np.arange(count - hold, -hold, -hold), 0))  # a short group goes first
    if hold > 1:
        frames = np.stack([group.mean(axis=0) for group in np.split(frames, starts[1:])])
    if binning > 1:
        sizes = [size // binning for size in frames.shape[1:]]
        frames = frames[:, *(slice(size * binning) for size in sizes)]
        frames = frames.reshape(-1, *(part for size in sizes for part in (size, binning))).mean(
            tuple(range(2, 2 * dim + 1, 2))
        )
    origin = np.array([axis[:binning].mean() for axis in movie.axes])
    time_left = np.linspace(about["duration"], 0, count * substeps + 1)
    method = _Playback(
        frames * np.float32(mobility), time_left[starts[1:] * substeps], origin, about["pixel_size"] * binning, cap
    )
    start: Start = GivenStart(movie.start_positions)
    if movie.start_positions is None:
        start = GaussianStart(movie.start_mean, np.linalg.cholesky(movie.start_covariance))
    return as_arrays(Job(method, particle, Plan(time_left, start, euler=True), None, seed_of(key)))
