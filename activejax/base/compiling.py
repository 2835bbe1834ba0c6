"""How work is compiled, or spared that."""

import collections
import functools
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, TypeVar, cast

import jax
import numpy as np

from activejax.base.hardware import HASTY, Option, accepted, may_run_together
from activejax.base.pytree import T, Tree, as_arrays, is_staged, is_traced
from activejax.base.threads import in_background, on_all_cores, settings

F = TypeVar("F", bound=Callable[..., Any])

LIKELY_CALLS = 1000  # of a function that a user may put in a loop
_LITTLE_WORK = 4e7  # values in a network's widest layer, over all calls: about where optimising repays its time
_MOST_PROGRAMS = 48  # that are kept, since each holds memory until it is dropped
_PROGRAMS: collections.OrderedDict[Hashable, Future[jax.stages.Compiled]] = collections.OrderedDict()


def jit_for(work: float, fn: Callable[..., T], *static: int) -> Callable[..., T]:
    """`fn` under `jit`, optimised only if this much work would repay that, or if it is inside another."""

    def call(*arguments: Tree) -> T:
        is_hasty = work < _LITTLE_WORK and not is_staged(arguments)
        return _jitted(fn, HASTY if is_hasty else (), static)(*arguments)

    return call


@functools.cache
def _jitted(fn: F, options: tuple[Option, ...], static: tuple[int, ...]) -> Callable[..., Tree]:
    return jax.jit(fn, static_argnums=static, compiler_options=accepted(options))


def program(
    fn: jax.stages.Wrapped, options: tuple[Option, ...], *arguments: Tree, **fixed: Hashable
) -> Future[jax.stages.Compiled]:
    """It compiles on another thread. Programs are kept, since finding one through JAX takes longer than a small run."""
    leaves, structure = jax.tree.flatten(arguments)
    places = frozenset(leaf.sharding for leaf in leaves if getattr(leaf, "committed", False))
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    key = cast(Hashable, (fn, structure, shapes, places, tuple(fixed.items()), settings()))
    found = _PROGRAMS.pop(key, None)
    if found is None or (found.done() and found.exception()):
        found = in_background(fn.lower(*arguments, **fixed).compile, accepted(options))
    _PROGRAMS[key] = found
    while len(_PROGRAMS) > _MOST_PROGRAMS:
        _PROGRAMS.popitem(last=False)
    return found


def rehearsed(fn: jax.stages.Wrapped, options: tuple[Option, ...], *arguments: Tree) -> None:
    """Begins to compile what will be needed for arguments of these shapes."""
    if not is_staged(arguments):
        program(fn, options, *arguments)


def mapped(
    fn: jax.stages.Wrapped, options: tuple[Option, ...], shared: Tree, items: np.ndarray, calls_host: bool
) -> Callable[[], Tree]:
    """Begins to compile `fn(shared, item)`. Calling the result gives that for each item, stacked, from all cores."""
    if is_staged(shared):
        return lambda: jax.lax.map(functools.partial(fn, shared), items)
    compiling = program(fn, options, shared, items[0])

    def results() -> Tree:
        work = functools.partial(compiling.result(), shared)
        parts = on_all_cores(work, items) if may_run_together(calls_host) else map(work, items)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)

    return results


def on_host(*static: int) -> Callable[[F], F]:
    """For planning, written with `numpy_for`: it runs in NumPy's float64, or under `jit` if anything is traced."""

    def decorate(fn: F) -> F:
        compiled = jax.jit(fn, static_argnums=static)

        @functools.wraps(fn)
        def call(*arguments: Tree) -> Tree:
            convert, run = (as_arrays, compiled) if is_traced(arguments) else (as_numpy, fn)
            return run(*(value if place in static else convert(value) for place, value in enumerate(arguments)))

        return cast(F, call)

    return decorate


def as_numpy(tree: T) -> T:
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64)[()], tree)
