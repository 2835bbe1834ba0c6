"""Compiled work on all cores, with the caller's JAX settings."""

import contextlib
import os
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor

import jax

from activejax.base.pytree import T

# Those that a `with` block sets for its own thread only.
_DEFAULTS = ("default_device", "default_matmul_precision", "default_prng_impl", "threefry_partitionable")
_CHECKS = ("numpy_rank_promotion", "numpy_dtype_promotion", "debug_nans", "debug_infs", "disable_jit")
_SETTINGS = ("enable_x64", *_DEFAULTS, *_CHECKS)


def settings() -> tuple[Hashable, ...]:
    return tuple(getattr(jax.config, f"jax_{name}") for name in _SETTINGS)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _as_here(work: Callable[..., T]) -> Callable[..., T]:
    values = settings()

    def task(*arguments: object) -> T:
        with contextlib.ExitStack() as stack:
            for name, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(getattr(jax, name)(value))
            return jax.block_until_ready(work(*arguments))

    return task


def on_all_cores(work: Callable[..., T], *items: Iterable[object]) -> list[T]:
    """Map work over threads: a piece that fits the cache is too small for XLA to split."""
    pool = ThreadPoolExecutor(cores())
    try:
        return list(pool.map(_as_here(work), *items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def alongside(work: Callable[[], T], meanwhile: Callable[[], object]) -> T:
    """What `work` gives. It runs on another thread, while this one does something else."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(_as_here(work))
        meanwhile()
        return future.result()
