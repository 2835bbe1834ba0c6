"""All that differs between a CPU and a GPU. No other module asks which one it runs on."""

import functools
import os
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from activejax.base.pytree import T

Option = tuple[str, Any]

# For a chunk. XLA keeps to 256-bit vectors unless told, and a processor that has wider ones is a fifth faster with
# them. Each core has a chunk of its own, so splitting a kernel over threads only makes them wait.
WIDE_VECTORS = (("xla_cpu_prefer_vector_width", 512),)
CHUNK = (*WIDE_VECTORS, ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"))
BRISK = (("xla_cpu_use_fusion_emitters", False),)  # compiles a third sooner, and runs somewhat slower
HASTY = (*BRISK, ("xla_backend_optimization_level", 0))  # compiles in a quarter of the time, and runs 3 times slower

_CACHED_FLOATS, _GPU_FLOATS = 2**18, 2**26  # in a step's widest array: a core's L2 cache, and what keeps a GPU busy
_LEAST_ON_CPU, _MOST_ON_CPU, _MOST_ON_GPU = 2**10, 2**13, 2**20  # particles. With fewer, a step's set-up shows
WIDE = 4096  # floats for each particle, as in a U-Net, beyond which that set-up never shows
_LEAST_WIDE = 16  # particles of that width, which still fill a matrix product


def working_device() -> jax.Device:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=device)[0] if device is None or isinstance(device, str) else device


def _is_cpu() -> bool:
    return working_device().platform == "cpu"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def programs_at_once() -> int:
    """One for each core of a CPU, since a piece that fits the cache is too small for XLA to split."""
    return cores() if _is_cpu() else 1


def may_run_together(calls_host: bool) -> bool:
    """A call to the host needs a free thread of XLA's to copy its inputs. Programs on all of them would hang."""
    return programs_at_once() > 1 and not calls_host


def quickest_batch(width: int, is_long: bool) -> float:
    """How many particles to move at once, if the widest array has this many floats for each.

    A short run takes smaller chunks on a CPU, so that its cores finish together.
    """
    if _is_cpu():
        least = _LEAST_WIDE if width > WIDE else _LEAST_ON_CPU
        return np.clip(_CACHED_FLOATS / width, least, _MOST_ON_CPU if is_long else _MOST_ON_CPU // 2)
    return np.clip(_GPU_FLOATS / width, _LEAST_WIDE, _MOST_ON_GPU)


def accepted(options: tuple[Option, ...]) -> dict[str, Any] | None:
    """XLA does not promise to keep its options, so each is tried first."""
    return dict(filter(_is_known, options)) or None if _is_cpu() else None


@functools.cache
def _is_known(option: Option) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


_in_memory = Primitive("activejax_in_memory")


def in_memory(tree: T) -> T:
    """The same values, worked out once by a CPU kernel of their own. So are their derivatives.

    XLA copies cheap-looking arithmetic into each of its users there, and cannot vectorise it inside a gather. It drops
    `optimization_barrier` before it fuses, but it never fuses across a loop. One that makes no turn costs no copy.
    """
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, np.ndarray) else _in_memory.bind(leaf), tree)


def _through_a_loop(x: Array) -> Array:
    return lax.while_loop(lambda _: lax.optimization_barrier(False), lambda x: lax.full_like(x, 0), x)


_in_memory.def_impl(lambda x: x)
_in_memory.def_abstract_eval(lambda x: x)
mlir.register_lowering(_in_memory, lambda _, x: [x])
mlir.register_lowering(_in_memory, mlir.lower_fun(_through_a_loop, multiple_results=False), platform="cpu")
ad.deflinear2(_in_memory, lambda cotangent, _: [_in_memory.bind(cotangent)])
batching.defvectorized(_in_memory)
