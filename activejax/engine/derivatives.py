"""Gradients in a few numbers, such as τ, are taken forwards: a backward pass costs as much as ten runs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from activejax.base.pytree import Tree, is_traced


def differentiated_forwards(fn: Callable[..., Tree], *arguments: Tree) -> Tree:
    """`fn(*arguments)`, whose floats are all scalars. Each that `grad` moves costs a run, and nothing is stored."""
    leaves, structure = jax.tree.flatten(arguments)
    traced = {index: leaf for index, leaf in enumerate(leaves) if is_traced(leaf)}

    def of_traced(values: dict[int, jax.Array]) -> Tree:
        return fn(*jax.tree.unflatten(structure, [values.get(*pair) for pair in enumerate(leaves)]))

    def with_changes(primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
        (values,), (changes,) = primals, tangents
        moving = [index for index, change in changes.items() if not isinstance(change, SymbolicZero)]
        terms = []
        for index in moving:
            result, slopes = jax.jvp(
                lambda value, index=index: of_traced({**values, index: value}),
                (values[index],),
                (jnp.ones_like(values[index]),),
            )
            terms.append(slopes)

        def total(*slopes: jax.Array) -> jax.Array | int:
            if slopes[0].dtype == jax.dtypes.float0:
                return slopes[0]
            return sum(slope * changes[index].astype(slope.dtype) for slope, index in zip(slopes, moving, strict=True))

        return result, jax.tree.map(total, *terms)

    wrapped = jax.custom_jvp(of_traced)
    wrapped.defjvp(with_changes, symbolic_zeros=True)
    return wrapped(traced)
