"""Spread a job over chunks that fit the cache, over cores, and over devices."""

import functools
import math
from concurrent.futures import Future

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base import checks
from activejax.base.compiling import program
from activejax.base.devices import DeviceMesh, device_mesh, on_each_device, on_every_device
from activejax.base.hardware import (
    CHUNK,
    WIDE,
    WIDE_VECTORS,
    may_run_together,
    programs_at_once,
    quickest_batch,
    working_device,
)
from activejax.base.limits import ALWAYS_FITS, fits_in_memory, free_memory
from activejax.base.progress import Advance
from activejax.base.pytree import Tree, is_staged, is_traced, replace
from activejax.base.threads import on_all_cores
from activejax.engine.jobs import MOST_MEASURED, Job, Outcome, integrate
from activejax.laws.base import floats_per_particle
from activejax.particles.pairs import in_whole_systems

_SHARE_OF_MEMORY = 0.25  # of what is free, that the running chunks may take
_FEW_CHUNKS = 16  # with more, the padding of the last one is under a twentieth of the work
_LONG_RUN = 2**16  # particles
_SPLIT_OVER_CORES = 2**15  # particles in a chunk, as in one large system, from which threads repay their waiting
_LEAST_CHUNK = 64  # particles of any usual width, so that small runs share a program


def _mesh_for(job: Job) -> DeviceMesh:
    """A model on the host serves one device at a time, so more would only repeat its work."""
    return None if job.dynamics.law.calls_host() else device_mesh()


def default_chunk(job: Job, n: int, may_be_long: bool = True) -> int:
    """A power of two, so that few sizes are ever compiled. It is as large as is quick, if memory allows."""
    if batch := getattr(job.dynamics.law.target, "host_batch", None):  # whose calls cost far more than compiling does
        return math.ceil(n / math.ceil(n / batch))
    grids, width = job.dynamics.grids, floats_per_particle(job.dynamics.law)
    is_looked_up = grids is not None and not grids.is_partial
    size = quickest_batch(job.dynamics.law.dim if is_looked_up else width, may_be_long and n >= _LONG_RUN)
    share = n / (min(programs_at_once(), 2) if (mesh := device_mesh()) is None else mesh.size)
    if getattr(job.dynamics.law.target, "image_shape", None) and share < _FEW_CHUNKS * size:
        return math.ceil(n / math.ceil(n / min(size, share if n % 2 == 0 or mesh else n)))  # no call on padding
    least = 1 if width > WIDE else _LEAST_CHUNK
    return min(2 ** math.floor(math.log2(size)), 2 ** math.ceil(math.log2(max(share, least))))


def _first_choice(job: Job, n: int, asked: int | None) -> int:
    chunk = default_chunk(job, n) if asked is None else min(n, checks.count("chunk_size", asked))
    return in_whole_systems(chunk, job.dynamics.interaction)


def begin_compiling(job: Job, n: int, asked: int | None) -> None:
    if not is_staged(job):
        program_for(job, _first_choice(job, n, asked))


def fitting_chunk(job: Job, n: int, asked: int | None) -> int:
    """The chunk to run, judged by the memory that its compiled program needs."""
    chunk = _first_choice(job, n, asked)
    if is_traced(job):
        return n if job.dynamics.law.couples_rows else chunk
    if job.dynamics.law.couples_rows:
        if chunk < n and asked is not None:
            raise ValueError("This force couples the particles, so all must run together. Leave out chunk_size.")
        chunk = asked = n
    device = working_device()
    while True:
        size = min(programs_at_once(), math.ceil(n / chunk)) * bytes_for(job, chunk)
        room = np.inf if size < ALWAYS_FITS else _SHARE_OF_MEMORY * free_memory(device)
        if asked is not None or chunk == in_whole_systems(1, job.dynamics.interaction) or size < room:
            cure = "Free some memory, or ask for fewer snapshots." if asked is None else "Lower chunk_size."
            fits_in_memory(f"A chunk of {chunk:,} particles", size, cure, device)
            return chunk
        chunk = max(chunk >> max(math.ceil(math.log2(size / max(room, 1))), 1), 1)
        chunk = in_whole_systems(chunk, job.dynamics.interaction)


@jax.jit(static_argnames=("chunk", "rows", "mesh", "stays_split"))
def _run(job: Job, first: Array, chunk: int, rows: int, mesh: DeviceMesh, stays_split: bool = False) -> Outcome:
    """Run this many particles on each device, in one chunk after another, numbering them from `first`."""
    chunks, devices = math.ceil(rows / chunk), 1 if mesh is None else mesh.size

    def share(job: Job, first: Array) -> tuple[Outcome, dict[str, Tree]]:
        places = jnp.arange(chunks * chunk, dtype=np.uint32)
        if mesh is not None:  # those that fill the last chunk up must not repeat the next device's
            device = lax.axis_index(mesh.axis_names).astype(np.uint32)
            places += np.uint32(rows) * jnp.where(places < rows, device, np.uint32(devices))
        if chunks == 1:
            outcome = integrate(job, first + places)
        else:
            outcome = lax.map(functools.partial(_as_its_own, job), (first + places).reshape(chunks, chunk))
            # jax 0.10 cannot go backwards through a map that has an unused output. The barrier gives each a cotangent.
            outcome = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), lax.optimization_barrier(outcome))
        particles, steps = jax.tree.map(lambda array: array[:rows], outcome.of_particles()), outcome.of_steps()
        if mesh is None:
            return particles, steps
        joined = functools.partial(lax.all_gather, axis_name=mesh.axis_names, tiled=True)
        return particles if stays_split else joined(particles), joined(steps)

    particles, steps = on_each_device(share, mesh, (stays_split, False))(job, first)
    return replace(particles, **steps)


def _as_its_own(job: Job, ids: Array) -> Outcome:
    """Under `grad`, JAX would work out once what all chunks share, and keep it for every step. That is far slower."""
    shared = job.seed, job.dynamics.table.interval
    seed, interval = jax.tree.map(lambda leaf: jnp.where(ids[0] > 0, leaf, leaf), shared)
    dynamics = replace(job.dynamics, table=replace(job.dynamics.table, interval=interval))
    return integrate(replace(job, seed=seed, dynamics=dynamics), ids)


def run_traced(job: Job, n: int, chunk: int) -> Outcome:
    """As one piece of the user's own compiled program. If the rows divide evenly, each device keeps its own."""
    mesh, pairs = _mesh_for(job), job.dynamics.interaction
    devices, size = 1 if mesh is None else mesh.size, 1 if pairs is None else pairs.size
    rows = n if job.dynamics.law.couples_rows else size * math.ceil(n / size / devices)
    # Processes that set no mesh of their own expect to read all rows.
    is_readable = jax.process_count() == 1 or not jax.sharding.get_abstract_mesh().empty
    outcome = _run(job, np.uint32(0), chunk, rows, mesh, rows * devices == n and is_readable)
    if rows * devices == n:
        return outcome
    return replace(jax.tree.map(lambda array: array[:n], outcome.of_particles()), **outcome.of_steps())


def program_for(job: Job, chunk: int) -> Future[jax.stages.Compiled]:
    mesh = _mesh_for(job)
    job = job if mesh is None else jax.device_get(job)
    return program(
        _run,
        CHUNK if chunk < _SPLIT_OVER_CORES else WIDE_VECTORS,
        job,
        np.uint32(0),
        chunk=chunk,
        rows=chunk,
        mesh=mesh,
    )


def bytes_for(job: Job, chunk: int) -> int:
    """Of scratch and output."""
    return _bytes(program_for(job, chunk))


@functools.lru_cache(maxsize=8)  # asking XLA takes as long as a small run
def _bytes(compiling: Future[jax.stages.Compiled]) -> int:
    memory = compiling.result().memory_analysis()
    return 0 if memory is None else memory.temp_size_in_bytes + memory.output_size_in_bytes


def run_eagerly(job: Job, first: int, n: int, chunk: int, advance: Advance) -> Outcome:
    """One compiled call a chunk, whatever n is, collected in NumPy arrays."""
    mesh = _mesh_for(job)
    batch = chunk * (1 if mesh is None else mesh.size)
    compiled = program_for(job, chunk).result()
    if mesh is not None:
        job = jax.device_get(job)  # free the inputs from whichever device they were made on
        job = on_every_device(job, mesh) if n > batch else job
    particles = jax.tree.map(lambda info: np.empty((n, *info.shape[1:]), info.dtype), compiled.out_info.of_particles())

    def run_batch(offset: int) -> dict[str, Tree] | None:
        part = compiled(job, np.uint32(first + offset))
        size = min(batch, n - offset)
        for whole, piece in zip(jax.tree.leaves(particles), jax.tree.leaves(part.of_particles()), strict=True):
            whole[offset : offset + size] = np.asarray(piece)[:size]
        advance(size)
        return jax.device_get(part.of_steps()) if offset < MOST_MEASURED else None

    offsets = range(0, n, batch)
    one_at_a_time = mesh is not None or n <= batch or not may_run_together(job.dynamics.law.calls_host())
    records = filter(None, list(map(run_batch, offsets)) if one_at_a_time else on_all_cores(run_batch, offsets))
    return replace(particles, **jax.tree.map(lambda *parts: np.concatenate(parts), *records))
