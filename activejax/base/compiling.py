"""How work is compiled, or spared that. XLA does not promise to keep its options, so each is tried first."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from activejax.base.pytree import T, Tree, as_arrays, inside_transformation, is_traced

F = TypeVar("F", bound=Callable[..., Any])
Option = tuple[str, Any]

# For a chunk. XLA keeps to 256-bit vectors unless told, and a processor that has wider ones is a fifth faster with
# them. Each core has a chunk of its own, so splitting a kernel over threads only makes them wait.
CHUNK = (("xla_cpu_prefer_vector_width", 512), ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"))
BRISK = (("xla_cpu_use_fusion_emitters", False),)  # compiles a third sooner, and runs somewhat slower
_HASTY = (*BRISK, ("xla_backend_optimization_level", 0))  # compiles in a quarter of the time, and runs 3 times slower
LIKELY_CALLS = 1000  # of a function that a user may put in a loop
_LITTLE_WORK = 4e7  # values in a network's widest layer, over all calls: about where those two effects cancel


def working_device() -> jax.Device:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=device)[0] if device is None or isinstance(device, str) else device


def accepted(options: tuple[Option, ...]) -> dict[str, Any] | None:
    return dict(filter(_is_known, options)) or None if working_device().platform == "cpu" else None


@functools.cache
def _is_known(option: Option) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def jit_for(work: float, fn: Callable[..., T], *static: int) -> Callable[..., T]:
    """`fn` under `jit`, optimised only if this much work would repay that, or if it is inside another."""

    def call(*arguments: Tree) -> T:
        is_hasty = work < _LITTLE_WORK and not (is_traced(arguments) or inside_transformation())
        return _jitted(fn, _HASTY if is_hasty else (), static)(*arguments)

    return call


@functools.cache
def _jitted(fn: F, options: tuple[Option, ...], static: tuple[int, ...]) -> Callable[..., Tree]:
    return jax.jit(fn, static_argnums=static, compiler_options=accepted(options))


def on_host(*static: int) -> Callable[[F], F]:
    """For planning, written with `numpy_for`: it runs in NumPy's float64, or under `jit` if anything is traced."""

    def decorate(fn: F) -> F:
        compiled = jax.jit(fn, static_argnums=static)

        @functools.wraps(fn)
        def call(*arguments: Tree) -> Tree:
            convert, run = (as_arrays, compiled) if is_traced(arguments) else (_as_numpy, fn)
            return run(*(value if place in static else convert(value) for place, value in enumerate(arguments)))

        return cast(F, call)

    return decorate


def _as_numpy(tree: T) -> T:
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64)[()], tree)
