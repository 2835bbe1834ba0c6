"""Compiled work on all cores, with the caller's JAX settings."""

import contextlib
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor

import jax

from activejax.base.hardware import cores
from activejax.base.pytree import T

# Those that a `with` block sets for its own thread only.
_DEFAULTS = ("default_device", "default_matmul_precision", "default_prng_impl", "threefry_partitionable")
_CHECKS = ("numpy_rank_promotion", "numpy_dtype_promotion", "debug_nans", "debug_infs", "disable_jit")
_SETTINGS = ("enable_x64", *_DEFAULTS, *_CHECKS)


def settings() -> tuple[Hashable, ...]:
    return tuple(getattr(jax.config, f"jax_{name}") for name in _SETTINGS)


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


def in_background(work: Callable[..., T], *arguments: object) -> Future[T]:
    """On a thread of its own, which knows nothing of a `jit` that this one is inside."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_as_here(work), *arguments)
    pool.shutdown(wait=False)
    return future
