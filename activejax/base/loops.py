"""Loops that `grad` can pass through, and that skip the turns which are not needed."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.pytree import T, Tree, numpy_for


def repeat(body: Callable[[Array, T], T], carry: T, times: Array, at_most: int) -> T:
    """A loop of traced length. `times` may differ from particle to particle."""

    def if_due(index: Array, carry: T) -> T:
        is_due = index < times.astype(index.dtype)
        new = lax.cond(is_due.any(), lambda: body(index, carry), lambda: carry)
        return jax.tree.map(functools.partial(jnp.where, is_due), new, carry) if times.ndim else new

    return lax.fori_loop(0, at_most, if_due, carry) if at_most > 1 else if_due(jnp.zeros((), "int32"), carry)


def stepwise(step: Callable[[T, Tree], tuple[T, Tree]], carry: T, rows: tuple[Tree, ...]) -> tuple[T, Tree]:
    """`lax.scan` over a tuple of arrays; or on NumPy's, a plain loop, which needs no compiling."""
    if numpy_for(carry, rows) is jnp:
        return lax.scan(step, carry, rows)
    outputs = []
    for row in zip(*rows, strict=True):
        carry, output = step(carry, row)
        outputs.append(output)
    return carry, np.stack(outputs)
