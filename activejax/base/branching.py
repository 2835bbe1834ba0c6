"""Choices inside a scan that never make a GPU wait for its host."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from activejax.base.pytree import T, Tree

Sides = tuple[tuple[Jaxpr, int, int], ...]  # each side's program, and the span of its operands
# A primitive of our own, since `lax.platform_dependent` leaves conditionals in every platform's program.
_either = Primitive("activejax_either")
_either.multiple_results = True


def either(condition: bool | Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """A CPU skips the unwanted side. A GPU would copy the condition to the host first, so it works out both."""
    operands, sides = list[Array](), []
    for side in (if_true, if_false):
        closed, shapes = jax.make_jaxpr(side, return_shape=True)()
        sides.append((open_jaxpr(closed), len(operands), len(operands) + len(closed.consts)))
        operands += closed.consts
    return jax.tree.unflatten(jax.tree.structure(shapes), _either.bind(condition, *operands, sides=tuple(sides)))


def open_jaxpr(closed: Any) -> Jaxpr:
    """Newer JAX has one class for both, open and closed."""
    return closed.jaxpr if type(closed).__name__ == "ClosedJaxpr" else closed


def _calls(operands: Sequence[Array], sides: Sides) -> list[Callable[[], list[Array]]]:
    return [functools.partial(jax.core.eval_jaxpr, jaxpr, operands[first:last]) for jaxpr, first, last in sides]


def _one(condition: Array, *operands: Array, sides: Sides) -> list[Array]:
    return lax.cond(condition, *_calls(operands, sides))


def _both(condition: Array, *operands: Array, sides: Sides) -> list[Array]:
    if_true, if_false = (call() for call in _calls(operands, sides))
    return [jnp.where(condition, first, second) for first, second in zip(if_true, if_false, strict=True)]


def _differentiated(primals: Sequence[Array], tangents: Sequence[Array], sides: Sides) -> Tree:
    moving = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*values: Array) -> list[Array]:
        condition, *operands = (dict(zip(moving, values, strict=True)).get(*pair) for pair in enumerate(primals))
        one, both = (functools.partial(way, sides=sides) for way in (_one, _both))
        return lax.platform_dependent(condition, *operands, cpu=one, default=both)

    return jax.jvp(of_moving, [primals[index] for index in moving], [tangents[index] for index in moving])


def _batched(_: object, operands: Sequence[Array], axes: Sequence[int | None], sides: Sides) -> Tree:
    if all(axis is None for axis in axes):
        outputs = _either.bind(*operands, sides=sides)
        return outputs, [None] * len(outputs)
    outputs = jax.vmap(functools.partial(_both, sides=sides), tuple(axes))(*operands)
    return outputs, [0] * len(outputs)


_either.def_impl(_one)
_either.def_abstract_eval(lambda *_, sides: [var.aval.update(weak_type=False) for var in sides[0][0].outvars])
mlir.register_lowering(_either, mlir.lower_fun(_both))
mlir.register_lowering(_either, mlir.lower_fun(_one), platform="cpu")
ad.primitive_jvps[_either] = _differentiated
batching.fancy_primitive_batchers[_either] = _batched


def repeat(body: Callable[[Array, T], T], carry: T, times: Array, at_most: int) -> T:
    """A loop of traced length that `grad` can still pass through. `times` may differ from particle to particle."""

    def if_due(index: Array, carry: T) -> T:
        is_due = index < times.astype(index.dtype)
        new = either(is_due.any(), lambda: body(index, carry), lambda: carry)
        return jax.tree.map(functools.partial(jnp.where, is_due), new, carry) if times.ndim else new

    return lax.fori_loop(0, at_most, if_due, carry) if at_most > 1 else if_due(jnp.zeros((), "int32"), carry)
