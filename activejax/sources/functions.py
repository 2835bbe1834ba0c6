"""A log-density as people write it, made into a function of many points on the host."""

import contextlib
import math
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.grid import HostDensity
from activejax.base.layouts import Layout, unflattened
from activejax.base.pytree import float_type
from activejax.base.threads import on_all_cores
from activejax.sources.widening import widened

_COSTLY_WORK = 20_000  # numbers computed for one point
_MOST_HELD = 2**22  # numbers in one array of a batch
_OUTSIDE = (ValueError, ArithmeticError)  # how Python's own functions say that a point is outside their domain


class Function(NamedTuple):
    on_host: HostDensity
    traced: Callable[[Array], Array] | None  # of one point, if JAX can trace it
    work: float  # numbers computed for one point

    @property
    def is_costly(self) -> bool:
        return self.work > _COSTLY_WORK


def understood(fn: Any, dim: int, layout: Layout | None, batched: bool) -> Function:
    if not callable(fn):
        raise ValueError(f"The log-density must be a function, not {type(fn).__name__}.")
    # NumPyro's log_prob does not look at the support, but its distribution knows it.
    support = getattr(getattr(fn, "__self__", None), "support", None)

    def call(x: Any) -> Any:
        return fn(x if layout is None else unflattened(layout, x))

    def of_one(x: Array, as_batch: bool) -> Array:
        value = jnp.asarray(call(x[None] if as_batch else x), x.dtype)
        if value.size != 1:
            raise _not_scalar(value.shape)
        is_inside = jnp.all(support(x)) if callable(support) else True
        return jnp.where(is_inside, value.reshape(()), -jnp.inf)

    failures = []
    for as_batch in (True,) if batched else (False, True):
        try:
            traced = jax.tree_util.Partial(of_one, as_batch=as_batch)
            checks.output_shape("the log-density", traced, (dim,))
            return _compiled(traced, dim)
        except ValueError as error:
            failures.append(error)
            if "Raise dim" in str(error):
                raise
            if "must return a scalar" in str(error):
                raise error.__cause__ or error from None
    if dim > 3:
        raise ValueError(f"Above three dimensions the log-density is differentiated. {failures[0]}")
    return _untraced(call, dim, batched)


def _not_scalar(shape: tuple[int, ...]) -> ValueError:
    return ValueError(
        f"The log-density must return a scalar for one point, not shape {shape}. "
        "Sum over the axes (for a distribution: to_event(1) or Independent)."
    )


def _sizes(jaxpr: Any, repeats: int = 1) -> Iterator[tuple[int, int]]:
    """Of each array that is computed, with how often it is."""
    for equation in jaxpr.eqns:
        operands = [math.prod(getattr(term.aval, "shape", ())) for term in (*equation.outvars, *equation.invars)]
        yield max(operands, default=0), repeats
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from _sizes(inner, repeats * equation.params.get("length", 1))


def _compiled(traced: Callable[[Array], Array], dim: int) -> Function:
    """In float64 if the function allows, since sums over data and large constants leave float32 few digits."""
    closed = jax.make_jaxpr(traced)(np.zeros(dim, float_type()))
    sizes = list(_sizes(closed.jaxpr))
    work = float(sum(size * repeats for size, repeats in sizes))
    batch = int(np.clip(_MOST_HELD // max([1, *(size for size, _ in sizes)]), 1, 32 if work > _COSTLY_WORK else 1024))
    dtype: Any = np.float64
    try:
        with jax.enable_x64():
            program = jax.jit(jax.vmap(lambda x: widened(closed, x)[0])).lower(np.zeros((batch, dim))).compile()
    except Exception:  # an operation, or a device, that has no float64
        dtype = float_type()
        program = jax.jit(jax.vmap(traced)).lower(np.zeros((batch, dim), dtype)).compile()

    def on_host(points: np.ndarray) -> np.ndarray:
        parts = np.pad(points, ((0, -len(points) % batch), (0, 0)), "edge").astype(dtype).reshape(-1, batch, dim)

        def evaluate(parts: np.ndarray) -> list[np.ndarray]:
            with jax.enable_x64(dtype == np.float64):
                return [np.asarray(program(part)) for part in parts]

        is_long = len(parts) > 1 and work * len(points) > 4e6
        groups = on_all_cores(evaluate, np.array_split(parts, min(len(parts), 16))) if is_long else [evaluate(parts)]
        return np.concatenate([np.empty(0), *(part for group in groups for part in group)])[: len(points)]

    return Function(on_host, traced, work)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        yield


def _untraced(call: Callable[[Any], Any], dim: int, batched: bool) -> Function:
    """One call a point is slow, so a call on many is used if it gives the same."""
    generator = np.random.default_rng(0)
    probes = 10 ** generator.uniform(-6, 6, (401, 1)) * generator.uniform(-0.5, 1, (401, dim))
    probes[::2] = generator.uniform(0, 1, (201, dim)) ** 2
    by_rows, by_columns = (lambda points: call(points.copy())), (lambda points: call(points.T.copy()))
    known: Any = None
    try:
        known = None if batched else _one_by_one(call, probes, strict=True)
    except ValueError:
        if _in_bulk(by_rows, probes) is None:
            raise
    for bulk in (by_rows, by_columns)[: 1 if known is None else 2]:
        found = _in_bulk(bulk, probes)
        if found is not None and (known is None or _agree(found, known)):
            return _bulk_function(bulk, probes, None if known is None else call)
    if known is None:
        raise ValueError(f"With batched=True, the log-density must take shape (n, {dim}) and return shape (n,).")
    return Function(lambda points: _one_by_one(call, points), None, np.inf)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    first, second = (np.where(np.isfinite(values), values, -np.inf) for values in (first, second))
    return np.allclose(first, second, rtol=1e-5, atol=1e-4)


def _in_bulk(bulk: Callable[[np.ndarray], Any], points: np.ndarray) -> np.ndarray | None:
    try:
        with _quietly():
            values = np.asarray(bulk(points), np.float64)
    except Exception:
        return None
    return values.ravel() if values.size == len(points) else None


def _bulk_function(bulk: Callable[[np.ndarray], Any], probes: np.ndarray, call: Any) -> Function:
    was_tracing = tracemalloc.is_tracing()
    tracemalloc.start()
    before = tracemalloc.get_traced_memory()[0]
    tracemalloc.reset_peak()
    _in_bulk(bulk, probes[:37])
    held = max((tracemalloc.get_traced_memory()[1] - before) / (8 * 37), 1)
    if not was_tracing:
        tracemalloc.stop()
    batch = int(np.clip(2 ** math.floor(math.log2(_MOST_HELD / held)), 8, 2**16))

    def evaluate(points: np.ndarray) -> np.ndarray:
        enough = np.resize(points, (max(len(points), 5), points.shape[1]))  # so that rows cannot pass for axes
        values = _in_bulk(bulk, enough)
        if call is None and values is None:
            with _quietly():
                return np.asarray(bulk(enough), np.float64).reshape(len(enough))[: len(points)]  # shows the error
        spot: Any = [] if values is None or call is None else np.flatnonzero(np.isfinite(values))[:1]
        if values is None or (len(spot) and not _agree(values[spot], _one_by_one(call, enough[spot]))):
            return _one_by_one(call, points)
        return values[: len(points)]

    def on_host(points: np.ndarray) -> np.ndarray:
        return np.concatenate([np.empty(0), *(evaluate(points[i : i + batch]) for i in range(0, len(points), batch))])

    return Function(on_host, None, 3.0 * held if held > 4000 else 1.0)


def _one_by_one(call: Callable[[Any], Any], points: np.ndarray, strict: bool = False) -> np.ndarray:
    values, refusals = np.full(len(points), np.nan), []
    with _quietly():
        for index, point in enumerate(points):
            try:
                value = call(point.copy())
            except _OUTSIDE as error:
                refusals.append(error)
                continue
            except Exception as error:
                raise _failed(error, len(point)) from error
            if value is None:
                raise ValueError(f"The log-density returns None at x = {point.tolist()}. Return a number, or -inf.")
            if np.size(value) != 1:
                raise _not_scalar(np.shape(value))
            values[index] = np.ravel(value)[0] if np.isrealobj(value) else np.nan
    if strict and len(refusals) == len(points) and "domain" not in str(refusals[0]):
        raise _failed(refusals[0], points.shape[1]) from refusals[0]
    return values


def _failed(error: Exception, dim: int) -> ValueError:
    text = str(error).strip().partition("\n")[0]
    cure = "Mend it, or check dim."
    if isinstance(error, IndexError) and "out of bounds" in text:
        cure = "Raise dim."
    elif isinstance(error, AttributeError | KeyError) or "only integers" in text:
        cure = "If it takes a dict or another tree of parameters, pass an example of one as like=."
    elif "positional argument" in text:
        cure = "It must take one argument, the point: write lambda x: fn(*x), or fix the others with functools.partial."
    return ValueError(f"The log-density fails on a point of shape ({dim},) with {type(error).__name__}: {text}. {cure}")
