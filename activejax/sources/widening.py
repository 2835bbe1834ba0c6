"""Run a function that was traced in float32 in float64.

Tracing it again under `jax.enable_x64` will not do: JAX remembers the type that it gave each NumPy array that a
function closes over, whatever the setting, and then fails or quietly stays in float32.
"""

from typing import Any

import jax.extend.core
import jax.numpy as jnp
import numpy as np

_INLINED = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")
_TIED_TO_TYPES = ("bitcast_convert_type", "pure_callback", "io_callback", "ffi_call", "nextafter")


def _is_single(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype == np.float32


def _wide(value: Any, aval: Any) -> Any:
    if isinstance(value, jax.Array):
        return value.astype(np.float64) if _is_single(aval.dtype) else value
    return np.array(value, np.float64 if _is_single(aval.dtype) else aval.dtype)


def widened(program: Any, *arguments: Any) -> list[Any]:
    """Evaluate a jaxpr, under `jax.enable_x64`. Loops and branches inside it stay as they are."""
    jaxpr = getattr(program, "jaxpr", program)
    constants = zip(getattr(program, "consts", ()), jaxpr.constvars, strict=True)
    known = {var: _wide(value, var.aval) for value, var in constants} | dict(zip(jaxpr.invars, arguments, strict=True))

    def read(term: Any) -> Any:
        return _wide(term.val, term.aval) if isinstance(term, jax.extend.core.Literal) else known[term]

    for equation in jaxpr.eqns:
        primitive, params, inputs = equation.primitive, equation.params, list(map(read, equation.invars))
        if primitive.name in _INLINED:
            outputs = widened(params.get("jaxpr", params.get("call_jaxpr")), *inputs)
        else:
            if primitive.name in _TIED_TO_TYPES or any(True for _ in jax.extend.core.jaxprs_in_params(params)):
                inputs = [jnp.asarray(one, term.aval.dtype) for one, term in zip(inputs, equation.invars, strict=True)]
            else:
                params = {name: np.dtype(float) if _is_single(value) else value for name, value in params.items()}
            outputs = primitive.bind(*inputs, **params)
            outputs = outputs if primitive.multiple_results else [outputs]
        known |= {var: _wide(value, var.aval) for var, value in zip(equation.outvars, outputs, strict=True)}
    return list(map(read, jaxpr.outvars))
