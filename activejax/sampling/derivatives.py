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
        numbers = {index: values[index] for index in moving}

        def along(direction: jax.Array) -> tuple[Tree, Tree]:
            unit = {
                index: direction[place].astype(jnp.result_type(values[index])) for place, index in enumerate(moving)
            }
            return jax.jvp(lambda numbers: of_traced(values | numbers), (numbers,), (unit,))

        def total(tangents: jax.Array) -> jax.Array | int:
            if tangents.dtype == jax.dtypes.float0:
                return tangents[0]
            return sum(
                tangent * jnp.asarray(changes[index], tangent.dtype)
                for tangent, index in zip(tangents, moving, strict=True)
            )

        result, tangents = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(moving)))
        return result, jax.tree.map(total, tangents)

    wrapped = jax.custom_jvp(of_traced)
    wrapped.defjvp(with_changes, symbolic_zeros=True)
    return wrapped(traced)
