"""Checks of arguments, with messages that name the cause and the cure."""

import contextlib
import contextvars
import difflib
import importlib
import math
import numbers
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from types import ModuleType
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from activejax.base.pytree import float_type, is_traced
from activejax.base.shapes import Values


class ActivejaxWarning(UserWarning):
    """The result may be wrong, or the input was changed on the way. The message says what to do."""


_NOTED: contextvars.ContextVar[tuple[list[str], ...]] = contextvars.ContextVar("noted", default=())


@contextlib.contextmanager
def noting_warnings() -> Iterator[list[str]]:
    messages: list[str] = []
    token = _NOTED.set((*_NOTED.get(), messages))
    try:
        yield messages
    finally:
        _NOTED.reset(token)


def warn(message: str) -> None:
    """Blame the user's own line: Python shows a warning once for each line that it is blamed on."""
    for messages in _NOTED.get():
        messages.append(message)
    package, stack = os.path.dirname(os.path.dirname(__file__)) + os.sep, traceback.walk_stack(sys._getframe())
    outside = (depth for depth, (frame, _) in enumerate(stack) if not frame.f_code.co_filename.startswith(package))
    warnings.warn(message, ActivejaxWarning, stacklevel=next(outside, 0) + 1)


def unwarned() -> warnings.catch_warnings:
    """For a run of our own, whose faults are told in another way."""
    return warnings.catch_warnings(action="ignore", category=ActivejaxWarning)


def cause(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


def optional(module: str, purpose: str, install: str | None = None) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(f"{purpose} needs {module}. Install it: pip install {install or module}") from None


def numbers_in(points: object) -> Values:
    """Of a result, a table or an array."""
    return getattr(points, "positions", getattr(points, "values", points))


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """As a float. A traced value stands for one, and passes unchanged."""
    if np.shape(value) != ():
        raise ValueError(f"{name} must be one number, not shape {np.shape(value)}. Use jax.vmap for several.")
    if is_traced(value):
        return value
    is_number = np.asarray(value).dtype.kind in "iuf"
    if not (is_number and math.isfinite(value) and (value >= 0 if or_zero else value > 0)):
        wanted = "zero or more" if or_zero else "greater than zero"
        raise ValueError(f"{name} must be a finite number, {wanted}, not {value!r}.")
    largest = 1e30 if float_type() == np.float32 else 1e300
    if float(value) > largest or (float(value) < 1 / largest and not or_zero):
        raise ValueError(f"{name} = {value:.3g} is beyond what {float_type()} can work with. Change the units.")
    return float(value)


def finite(name: str, value: Any) -> float:
    """As `positive`, for a number of either sign."""
    if not is_traced(value) and np.shape(value) == ():
        if np.asarray(value).dtype.kind not in "iuf" or not math.isfinite(value):
            raise ValueError(f"{name} must be a finite number, not {value!r}.")
        return math.copysign(positive(name, abs(value), or_zero=True), value) + 0.0
    return positive(name, value)


def count(name: str, value: object, *, least: int = 1, most: int = 2**31 - 1) -> int:
    if is_traced(value):
        raise ValueError(f"{name} sets an array's shape, so it cannot be traced. Make it a static argument.")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise ValueError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(value)


def choice(what: str, value: object, options: Iterable[str]) -> str:
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    close = difflib.get_close_matches(str(value).lower(), options, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    listed = ", ".join(options[:40]) + (", ..." if len(options) > 40 else "")
    raise ValueError(f"Unknown {what} {value!r}.{hint} Choose from: {listed}.")


def flags(name: str, value: Any, dim: int) -> np.ndarray:
    array = np.asarray(value)
    if array.shape not in ((), (dim,)) or array.dtype.kind not in "bi" or not np.isin(array, (0, 1)).all():
        raise ValueError(f"{name} must be True or False, or {dim} of those, one for each axis, not {value!r}.")
    return np.broadcast_to(array.astype(bool), dim)


def ranges(name: str, value: Any, dim: int | None, *, finite: bool = True) -> np.ndarray:
    """Shape (2, dim): the lows, then the highs. Unless they must be finite, None stands for no limit."""
    try:
        pairs = [value] if len(value) == 2 and all(np.ndim(end) == 0 for end in value) and dim in (1, None) else value
        box = np.array([(None, None) if pair is None else tuple(pair) for pair in pairs], object)
        box = np.where(np.equal(box, None), [-np.inf, np.inf], box).astype(np.float64)  # type: ignore[call-overload]
    except (TypeError, ValueError):
        box = np.empty(0)
    is_shaped = box.ndim == 2 and box.shape == (dim or len(box), 2)
    if not (is_shaped and (box[:, 0] < box[:, 1]).all() and (not finite or np.isfinite(box).all())):
        kind = "finite " if finite else ""
        raise ValueError(f"{name} must be {dim or 'some'} {kind}(low, high) pairs with low < high, not {value!r}.")
    return box.T


def random_key(key: jax.Array) -> jax.Array:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype is not None and dtype == np.uint32 and shape in ((2,), (4,)):  # a legacy key, under any default
        default = jax.default_prng_impl.value
        is_default = (default == "threefry2x32") == (shape == (2,))
        return jax.random.wrap_key_data(key, impl=default if is_default else "threefry2x32" if shape == (2,) else "rbg")
    raise ValueError(f"key must be one JAX random key, such as jax.random.key(0), not {type(key).__name__}.")


def host_generator(key: jax.Array) -> np.random.Generator:
    """A NumPy generator seeded by a JAX key, for work that runs on the host."""
    return np.random.default_rng(np.asarray(jax.random.bits(random_key(key), (4,), np.uint32)))


def points(x: ArrayLike, dim: int) -> jax.Array:
    x = jnp.asarray(x, float_type())
    if x.ndim != 2 or x.shape[1] != dim:
        raise ValueError(f"x must have shape (n, {dim}), one row a point, not {x.shape}.")
    return x


@contextlib.contextmanager
def _checked_indices() -> Iterator[None]:
    """Outside this, JAX quietly takes x[2] of a 2-D point to be x[1]."""
    option = "jax_check_static_indices"
    turn_on = jax.config.values.get(option) is False  # None in a release without it
    if turn_on:
        jax.config.update(option, True)
    try:
        yield
    finally:
        if turn_on:
            jax.config.update(option, False)


def output_shape(what: str, fn: Callable[..., Any], *shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Trace a user's function on arguments of these shapes, without running it."""
    if not callable(fn):
        raise ValueError(f"{what.capitalize()} must be a function, not {type(fn).__name__}.")
    arguments = [jax.ShapeDtypeStruct(shape, float_type()) for shape in shapes]
    try:
        with _checked_indices():
            return jax.eval_shape(lambda *args: jnp.asarray(fn(*args)), *arguments).shape
    except Exception as error:
        given = f"a point of shape {shapes[0]} ({cause(error)})"
        if isinstance(error, IndexError) and "out of bounds" in given:
            raise ValueError(f"{what.capitalize()} reads past an array's end on {given}. Raise dim.") from error
        cure = "Check the dimension and the arguments, use jax.numpy for numpy or math, and jnp.where for `if`."
        raise ValueError(f"JAX cannot trace {what} on {given}. {cure}") from error


def returned(what: str, value: Values, shape: tuple[int, ...]) -> Values:
    """What a user's method gave for a batch of points, which would otherwise be broadcast in silence."""
    if np.shape(value) != shape:
        raise ValueError(
            f"{what} must return shape {shape} for {shape[0]} points, not {np.shape(value)}. x is (n, dim)."
        )
    return value


def scalar_function(what: str, fn: Callable[..., Values], dim: int) -> None:
    """Of one point and one number."""
    if (shape := output_shape(what, fn, (dim,), ())) not in ((), (1,)):
        raise ValueError(f"{what.capitalize()} must return a scalar for a point, not shape {shape}. Sum over the axes.")


def parameter_array(name: str, value: object) -> np.ndarray:
    """A finite float64 array, or a JAX array when `value` is traced."""
    if is_traced(value):
        return cast(np.ndarray, jnp.asarray(value))
    try:
        array = np.array(value, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers.") from error
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, and holds NaN or infinity.")
    return array
