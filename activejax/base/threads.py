"""Compiled work on all cores, with the caller's JAX settings."""

import contextlib
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

# Those that a `with` block sets for its own thread only.
_SETTINGS = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_rank_promotion",
    "numpy_dtype_promotion",
    "debug_nans",
    "debug_infs",
    "disable_jit",
)


def settings() -> tuple[Any, ...]:
    return tuple(getattr(jax.config, f"jax_{name}") for name in _SETTINGS)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _as_here(work: Callable[..., Any]) -> Callable[..., Any]:
    values = settings()

    def task(*arguments: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for name, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(getattr(jax, name)(value))
            return jax.block_until_ready(work(*arguments))

    return task


def on_all_cores(work: Callable[..., Any], *items: Iterable[Any]) -> list[Any]:
    """Map work over threads: a piece that fits the cache is too small for XLA to split."""
    pool = ThreadPoolExecutor(cores())
    try:
        return list(pool.map(_as_here(work), *items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def alongside(work: Callable[[], Any], meanwhile: Callable[[], object]) -> Any:
    """What `work` gives. It runs on another thread, while this one does something else."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(_as_here(work))
        meanwhile()
        return future.result()
