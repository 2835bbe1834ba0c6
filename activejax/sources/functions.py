"""A log-density as people write it, made into a function of many points on the host."""

import contextlib
import functools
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
from numpy.typing import DTypeLike

from activejax.base import checks
from activejax.base.grid import HostDensity
from activejax.base.hardware import BRISK, accepted
from activejax.base.parameter_trees import Layout, unflattened
from activejax.base.pytree import float_type
from activejax.base.shapes import Values
from activejax.base.threads import on_all_cores
from activejax.densities.coordinates import Map, outward
from activejax.sources.domain import Domain
from activejax.sources.in_float64 import widened

Call = Callable[[Values], Values]
_COSTLY_WORK = 20_000  # numbers computed for one point
_MOST_LANDMARKS = 256  # rows of one constant
_MOST_UNTRACED = 20  # dimensions. A gradient by differences takes a call for each
_MOST_HELD = 2**22  # numbers in one array of a batch
_OUTSIDE = (ValueError, ArithmeticError)  # how Python's own functions say that a point is outside their domain


class Function(NamedTuple):
    on_host: HostDensity
    work: float  # numbers computed for one point
    # The rest is known if JAX can trace it.
    landmarks: Values = None  # (k, dim) its constants that could be points, such as a mixture's means
    with_gradient: Any = (
        None  # above 3-D, if it has derivatives: from points to (n, 1 + dim), the value and the gradient
    )
    is_positive: Any = None  # in JAX: from points to whether the density is above zero at each

    @property
    def is_costly(self) -> bool:
        return self.work > _COSTLY_WORK

    def within(self, domain: Domain) -> HostDensity:
        return lambda points: np.where(domain.holds(points), self.on_host(points), -np.inf)


class Problem(NamedTuple):
    """What a surrogate is wanted for."""

    function: Function
    domain: Domain
    starts: np.ndarray  # (k, dim) points that the user knows of
    is_free: bool  # whether particles may move in other coordinates than the user's


def in_chart(density: HostDensity, chart: Map | None) -> HostDensity:
    def evaluate(points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            x, log_stretch = outward(chart, points.T)
            return np.where(np.isfinite(x).all(axis=0), density(np.nan_to_num(x.T)) + log_stretch, -np.inf)

    return evaluate


def understood(fn: object, dim: int, layout: Layout | None, batched: bool) -> Function:
    if not callable(fn):
        raise ValueError(f"The log-density must be a function, not {type(fn).__name__}.")
    # NumPyro's log_prob does not look at the support, but its distribution knows it.
    support = getattr(getattr(fn, "__self__", None), "support", None)

    def call(x: Values) -> Values:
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
    if dim > _MOST_UNTRACED:
        raise ValueError(f"Above {_MOST_UNTRACED} dimensions the log-density is differentiated. {failures[0]}")
    return _untraced(call, dim, batched)


def _not_scalar(shape: tuple[int, ...]) -> ValueError:
    cure = "Sum over the axes (for a distribution: to_event(1) or Independent)."
    return ValueError(f"The log-density must return a scalar for one point, not shape {shape}. {cure}")


def _sizes(jaxpr: Any, repeats: int = 1) -> Iterator[tuple[int, int]]:
    """Of each array that is computed, with how often it is."""
    for equation in jaxpr.eqns:
        operands = [math.prod(getattr(term.aval, "shape", ())) for term in (*equation.outvars, *equation.invars)]
        yield max(operands, default=0), repeats
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from _sizes(inner, repeats * equation.params.get("length", 1))


def _compiled(traced: Callable[[Array], Array], dim: int) -> Function:
    """In float64 if the function allows, since sums over data and large constants leave float32 few digits."""
    example = np.zeros(dim, float_type())
    closed = jax.make_jaxpr(traced)(example)
    sizes = list(_sizes(closed))
    work = float(sum(size * repeats for size, repeats in sizes))
    most = 128 if dim > 3 else 32 if work > _COSTLY_WORK else 1024
    batch = int(np.clip(_MOST_HELD // max([1, *(size for size, _ in sizes)]), 1, most))

    def prepared(narrow: Callable[[Array], Array]) -> tuple[HostDensity, Callable[[Array], Array], DTypeLike]:
        program = closed if narrow is traced else jax.make_jaxpr(narrow)(example)
        try:
            return _on_host(wide := lambda x: widened(program, x)[0], np.zeros((batch, dim)), work), wide, np.float64
        except (TypeError, NotImplementedError, jax.errors.JaxRuntimeError):  # no float64 for an operation or device
            return _on_host(narrow, np.zeros((batch, dim), example.dtype), work), narrow, example.dtype

    def is_positive(of_one: Callable[[Array], Array], dtype: Any, points: Array) -> Array:
        with jax.enable_x64(dtype == np.float64):
            return jax.lax.map(lambda x: of_one(x).ravel()[0] > -np.inf, points.astype(dtype), batch_size=batch)

    if dim <= 3 or (value_and_gradient := _differentiated(traced, example)) is None:
        values, of_one, dtype = prepared(traced)
        return Function(
            values, work, _landmarks(closed, dim), is_positive=functools.partial(is_positive, of_one, dtype)
        )
    with_gradient, of_one, dtype = prepared(value_and_gradient)
    plain = functools.cache(lambda: prepared(traced)[0])  # worth compiling only for much work

    def on_host(points: np.ndarray) -> np.ndarray:
        return plain()(points) if work > _COSTLY_WORK else with_gradient(points)[:, 0]

    return Function(
        on_host, work, _landmarks(closed, dim), with_gradient, functools.partial(is_positive, of_one, dtype)
    )


def _differentiated(traced: Callable[[Array], Array], example: np.ndarray) -> Callable[[Array], Array] | None:
    """The value and the gradient in one array. A `while_loop` has only forward derivatives, and a callback has none."""

    def in_reverse(x: Array) -> Array:
        value, gradient = jax.value_and_grad(traced)(x)
        return jnp.concatenate([value[None], gradient])

    def forwards(x: Array) -> Array:
        gradient, value = jax.jacfwd(lambda x: (traced(x),) * 2, has_aux=True)(x)
        return jnp.concatenate([value[None], gradient])

    for way in (in_reverse, forwards):
        with contextlib.suppress(ValueError, TypeError, NotImplementedError):
            jax.make_jaxpr(way)(example)  # which JAX remembers, so that this costs nothing
            return way
    return None


def _on_host(of_one: Callable[[Array], Array], example: np.ndarray, work: float) -> HostDensity:
    (batch, dim), is_wide = example.shape, example.dtype == np.float64
    with jax.enable_x64(is_wide):
        program = jax.jit(jax.vmap(of_one)).lower(example).compile(accepted(BRISK if dim > 3 else ()))

    def evaluate(parts: np.ndarray) -> list[np.ndarray]:
        with jax.enable_x64(is_wide):
            return jax.device_get([program(part) for part in parts])  # all are sent off before any is waited for

    def on_host(points: np.ndarray) -> np.ndarray:
        parts = np.resize(points, (max(math.ceil(len(points) / batch), 1), batch, dim)).astype(example.dtype)
        is_long = len(parts) > 1 and work * len(points) > 4e6
        groups = on_all_cores(evaluate, np.array_split(parts, min(len(parts), 16))) if is_long else [evaluate(parts)]
        return np.concatenate([part for group in groups for part in group], dtype=np.float64)[: len(points)]

    return on_host


def _landmarks(closed: Any, dim: int) -> np.ndarray:
    """No search finds a needle, but the function's own constants often say where it is."""
    literals = [term.val for equation in closed.eqns for term in equation.invars if hasattr(term, "val")]
    arrays = (np.asarray(one) for one in (*closed.consts, *literals) if jnp.issubdtype(jnp.result_type(one), np.number))
    rows = [
        np.broadcast_to(array, (array.size // dim or 1, dim)) if array.ndim < 2 else array.reshape(-1, dim)
        for array in arrays
        if array.shape[-1:] in ((), (dim,)) and array.size <= _MOST_LANDMARKS * dim and np.isrealobj(array)
    ]
    points = np.unique(np.concatenate([np.zeros((1, dim)), *rows]), axis=0)
    return np.concatenate([points, -points])[: 4 * _MOST_LANDMARKS]


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        yield


def _untraced(call: Call, dim: int, batched: bool) -> Function:
    """One call a point is slow, so a call on many is used if it gives the same."""
    generator = np.random.default_rng(0)
    probes = 10 ** generator.uniform(-6, 6, (401, 1)) * generator.uniform(-0.5, 1, (401, dim))
    probes[::2] = generator.uniform(0, 1, (201, dim)) ** 2
    by_rows, by_columns = (lambda points: call(points.copy())), (lambda points: call(points.T.copy()))
    known: np.ndarray | None = None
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
    return Function(lambda points: _one_by_one(call, points), np.inf)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    first, second = (np.where(np.isfinite(values), values, -np.inf) for values in (first, second))
    return np.allclose(first, second, rtol=1e-5, atol=1e-4)


def _in_bulk(bulk: Call, points: np.ndarray) -> np.ndarray | None:
    try:
        with _quietly():
            values = np.asarray(bulk(points), np.float64)
    except Exception:  # only a trial: the calls on single points, or a second on many, then show the cause
        return None
    return values.ravel() if values.size == len(points) else None


def _bulk_function(bulk: Call, probes: np.ndarray, call: Call | None) -> Function:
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
        if call is None:
            with _quietly():
                return np.asarray(bulk(enough), np.float64).reshape(len(enough))[: len(points)]
        if (values := _in_bulk(bulk, enough)) is not None:
            spot = np.flatnonzero(np.isfinite(values))[:1]
            if _agree(values[spot], _one_by_one(call, enough[spot])):
                return values[: len(points)]
        return _one_by_one(call, points)

    def on_host(points: np.ndarray) -> np.ndarray:
        return np.concatenate([np.empty(0), *(evaluate(points[i : i + batch]) for i in range(0, len(points), batch))])

    return Function(on_host, 3.0 * held if held > 4000 else 1.0)


def _one_by_one(call: Call, points: np.ndarray, strict: bool = False) -> np.ndarray:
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
    text, cure = checks.cause(error), "Mend it, or check dim."
    if isinstance(error, IndexError) and "out of bounds" in text:
        cure = "Raise dim."
    elif isinstance(error, AttributeError | KeyError) or "only integers" in text:
        cure = "If it takes a dict or another tree of parameters, pass an example of one as like=."
    elif "positional argument" in text:
        cure = "It must take one argument, the point: write lambda x: fn(*x), or fix the others with functools.partial."
    return ValueError(f"The log-density fails on a point of shape ({dim},) with {text}. {cure}")
