"""Spread a job over chunks that fit the cache, over cores, and over devices."""

import functools
import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from activejax.base.pytree import float_type
from activejax.engine.scan import Job, Outcome, integrate

_MOST_GAUGED = 2**15  # particles


def device_mesh() -> Any:
    """The user's mesh if one is set, else one over all devices; None when there is only one."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty:
        return None if mesh.manual_axes else mesh
    return Mesh(np.array(jax.devices()), ("particles",)) if jax.device_count() > 1 else None


def on_each_device(fn: Callable[..., Any], mesh: Any) -> Callable[..., Any]:
    """Every device gets all the arguments, picks its share by `lax.axis_index`, and ends with the whole result."""
    if mesh is None:
        return fn
    return jax.shard_map(fn, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False)


def default_chunk(job: Job, n: int) -> int:
    """A power of two, so that few sizes are ever compiled."""
    on_cpu = jax.default_backend() == "cpu"
    fitting = (2**18 if on_cpu else 2**26) / job.method.floats_per_particle()
    size = min(max(fitting, 1024), 2**12 if on_cpu else 2**20)
    share = n / (2 if on_cpu and jax.device_count() == 1 else jax.device_count())
    return min(2 ** math.floor(math.log2(size)), 2 ** math.ceil(math.log2(max(share, 64))))


@jax.jit(static_argnames=("chunk", "chunks", "mesh"))
def _run(job: Job, first: Array, chunk: int, chunks: int, mesh: Any) -> Outcome:
    """Run `chunks` chunks one after another on each device, numbering particles from `first`."""

    def on_one_device(job: Job, first: Array) -> Outcome:
        ids = first + jnp.arange(chunks * chunk, dtype=np.uint32)
        if chunks == 1:
            return integrate(job, ids)
        outcome = lax.map(functools.partial(integrate, job), ids.reshape(chunks, chunk))
        return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), outcome)

    def share(job: Job, first: Array) -> Outcome:
        first += lax.axis_index(mesh.axis_names).astype(np.uint32) * np.uint32(chunks * chunk)
        return lax.all_gather(on_one_device(job, first), mesh.axis_names, tiled=True)

    return on_each_device(on_one_device if mesh is None else share, mesh)(job, first)


def run_traced(job: Job, n: int, chunk: int) -> Outcome:
    """As one piece of the user's own compiled program."""
    mesh = device_mesh()
    chunks = math.ceil(n / (chunk * (1 if mesh is None else mesh.size)))
    outcome = _run(job, np.uint32(0), chunk, chunks, mesh)
    return jax.tree.map(lambda array: array[:n], outcome._replace(gauges=None))._replace(gauges=outcome.gauges)


def compile_chunk(job: Job, chunk: int, mesh: Any) -> Any:
    lowered = _run.lower(job, np.uint32(0), chunk, 1, mesh)
    return lowered.compile(_cpu_options() if jax.default_backend() == "cpu" else None)


@functools.cache
def _cpu_options() -> dict[str, Any] | None:
    """XLA keeps to 256-bit vectors unless told. A processor that has wider ones is a fifth faster with them."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # XLA does not promise to keep its options
        return None
    return options


def run_eagerly(job: Job, first: int, n: int, chunk: int, advance: Callable[[float], None]) -> Outcome:
    """One compiled call a chunk, whatever n is, collected in NumPy arrays."""
    mesh = device_mesh()
    batch = chunk * (1 if mesh is None else mesh.size)
    if mesh is not None:
        job = jax.device_get(job)  # free the inputs from whichever device they were made on
    # JAX's settings are local to a thread, so the workers get the compiled function.
    compiled = compile_chunk(job, chunk, mesh)
    particles = jax.tree.map(lambda info: np.empty((n, *info.shape[1:]), info.dtype), compiled.out_info[:3])

    def run_batch(offset: int) -> Any:
        part = compiled(job, np.uint32(first + offset))
        size = min(batch, n - offset)
        for whole, piece in zip(jax.tree.leaves(particles), jax.tree.leaves(part[:3]), strict=True):
            whole[offset : offset + size] = np.asarray(piece)[:size]
        advance(size)
        return jax.device_get(part.gauges) if offset < _MOST_GAUGED else None

    offsets = range(0, n, batch)
    one_at_a_time = mesh is not None or jax.default_backend() != "cpu"
    gauges = jax.tree.leaves(list(map(run_batch, offsets)) if one_at_a_time else on_all_cores(run_batch, offsets))
    return Outcome(particles[0], particles[1], particles[2], np.concatenate(gauges) if gauges else None)


def on_all_cores(work: Callable[..., Any], *items: Iterable[Any]) -> list[Any]:
    """Map compiled work over threads: a chunk that fits the cache is too small for XLA to split."""
    x64 = float_type() == np.float64  # the setting is local to a thread

    def task(*arguments: Any) -> Any:
        with jax.enable_x64(x64):
            return jax.block_until_ready(work(*arguments))

    pool = ThreadPoolExecutor(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count())
    try:
        return list(pool.map(task, *items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
