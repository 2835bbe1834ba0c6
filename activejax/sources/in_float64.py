"""Run a function that was traced in float32 in float64.

Tracing it again under `jax.enable_x64` will not do: JAX remembers the type that it gave each NumPy array that a
function closes over, whatever the setting, and then fails or quietly stays in float32.
"""

from typing import Any

import jax.extend.core
import jax.numpy as jnp
import numpy as np

from activejax.base.shapes import Values

_INLINED = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")
_TIED_TO_TYPES = ("bitcast_convert_type", "pure_callback", "io_callback", "ffi_call", "nextafter")


def _is_single(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype == np.float32


def _wide(value: Values, aval: Any) -> Values:
    if isinstance(value, jax.Array):
        return value.astype(np.float64) if _is_single(aval.dtype) else value
    return np.array(value, np.float64 if _is_single(aval.dtype) else aval.dtype)


def _with_wide_types(param: Any) -> Any:
    """A parameter of an operation, such as a type or the body of a loop."""
    if isinstance(param, tuple) and any(hasattr(part, "eqns") for part in param):
        return getattr(param, "_make", tuple)(map(_with_wide_types, param))
    if not hasattr(param, "eqns"):
        return np.dtype(float) if _is_single(param) else param
    avals = [var.aval for var in param.invars]
    shapes = [jax.ShapeDtypeStruct(aval.shape, _with_wide_types(aval.dtype)) for aval in avals]
    closed = jax.make_jaxpr(lambda *arguments: widened(param, *arguments))(*shapes)
    return closed if isinstance(param, type(closed)) else closed.jaxpr


def widened(program: Any, *arguments: Values) -> list[Values]:
    """Evaluate a jaxpr, open or closed, under `jax.enable_x64`."""
    constants = zip(getattr(program, "consts", ()), program.constvars, strict=True)
    known = {var: _wide(value, var.aval) for value, var in constants}
    known |= dict(zip(program.invars, arguments, strict=True))

    def read(term: Any) -> Any:
        return _wide(term.val, term.aval) if isinstance(term, jax.extend.core.Literal) else known[term]

    for equation in program.eqns:
        primitive, params, inputs = equation.primitive, equation.params, list(map(read, equation.invars))
        if primitive.name in _INLINED:
            outputs = widened(params.get("jaxpr", params.get("call_jaxpr")), *inputs)
        else:
            if primitive.name in _TIED_TO_TYPES:
                inputs = [jnp.asarray(one, term.aval.dtype) for one, term in zip(inputs, equation.invars, strict=True)]
            else:
                params = {name: _with_wide_types(value) for name, value in params.items()}
            outputs = primitive.bind(*inputs, **params)
            outputs = outputs if primitive.multiple_results else [outputs]
        known |= {var: _wide(value, var.aval) for var, value in zip(equation.outvars, outputs, strict=True)}
    return list(map(read, program.outvars))
