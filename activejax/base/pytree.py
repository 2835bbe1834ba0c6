"""Frozen dataclasses that pass through jit, vmap and grad."""

import contextlib
import dataclasses
import importlib
from collections.abc import Hashable, Iterable
from types import ModuleType
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
Tree = Any  # a pytree of any structure
Scalar = float | jax.Array  # a Python number, or a possibly traced array of shape ()


def static(**options: Any) -> Any:
    """Declare a field that is part of the tree's structure: changing it compiles again."""
    return dataclasses.field(metadata={"static": True}, **options)


def omitted_at_zero(**options: Any) -> Any:
    """Declare a number that is no leaf while it is a plain 0, so that the work which it brings is never compiled."""
    return dataclasses.field(metadata={"is_omitted_at_zero": True}, **options)


def is_omitted(value: object) -> bool:
    return type(value) is float and value == 0


def assemble(cls: type[T], **fields: object) -> T:
    """Build an instance without its constructor's checks."""
    return assign(object.__new__(cls), **fields)


def assign(instance: T, **fields: object) -> T:
    """Set fields of a frozen instance that is under construction."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance


def replace(instance: T, **fields: object) -> T:
    """A copy of a frozen dataclass or a named tuple, with some fields changed."""
    if isinstance(instance, tuple):
        return instance._replace(**fields)  # type: ignore[attr-defined]
    return assemble(type(instance), **{**vars(instance), **fields})


@dataclass_transform(frozen_default=True, field_specifiers=(static, omitted_at_zero))
def pytree(cls: type[T]) -> type[T]:
    """Register a frozen dataclass whose constructor may validate.

    `jax.tree_util.register_dataclass` calls the constructor on unflattening, which would reject
    gradients (a negative τ) and batches (a τ that is a vector).
    """
    has_init, has_repr = "__init__" in vars(cls), cls.__repr__ is not object.__repr__
    cls = dataclasses.dataclass(frozen=True, eq=False, init=not has_init, repr=not has_repr)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]
    optional = [field.name for field in fields if field.metadata.get("is_omitted_at_zero")]

    def flatten(instance: T) -> tuple[list[Tree], tuple[Hashable, ...]]:
        values = {name: getattr(instance, name) for name in leaves}
        values |= {name: None for name in optional if is_omitted(values[name])}
        children = [(jax.tree_util.GetAttrKey(name), value) for name, value in values.items()]
        return children, tuple(getattr(instance, name) for name in fixed)

    def unflatten(structure: Iterable[Hashable], children: Iterable[Tree]) -> T:
        values = dict(zip([*fixed, *leaves], [*structure, *children], strict=True))
        return assemble(cls, **values | {name: 0.0 for name in optional if values[name] is None})

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def is_traced(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def held_fixed(tree: T) -> T:
    """With no gradient. Under `grad` alone that gives plain values, and those that were plain stay so under `jit`."""
    fixed = jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree)
    return fixed if is_traced(tree) else tree


def known(tree: T) -> T | None:
    """Its plain values, to warn by or to count by. None if `jit` or `vmap` hides them."""
    tree = held_fixed(tree)
    return None if is_traced(tree) else tree


def surely(condition: object) -> bool:
    """Whether it is known to hold everywhere. Errors and warnings ask this, since what `jit` hides is neither."""
    condition = known(condition)
    return condition is not None and bool(np.all(condition))  # type: ignore[call-overload]


def special_for(*trees: Tree) -> ModuleType:
    """The special functions that go with `numpy_for`. They are slow to import, so only the one that is needed is."""
    return importlib.import_module("scipy.special" if numpy_for(*trees) is np else "jax.scipy.special")


def numpy_for(*trees: Tree) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX array, and otherwise NumPy, which needs no compiling."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def inside_transformation() -> bool:
    """Whether even work on plain values is being traced, as under a user's jit."""
    return is_traced(jax.device_put(np.float32(0)))


def is_staged(tree: Tree) -> bool:
    """Whether work on these values would be traced."""
    return is_traced(tree) or inside_transformation()


def outside_transformation() -> contextlib.AbstractContextManager[None]:
    """Within this, work on plain values gives plain values."""
    return jax.ensure_compile_time_eval() if inside_transformation() else contextlib.nullcontext()


def float_type() -> np.dtype:
    """float32, or float64 when JAX has it on."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def as_arrays(tree: T) -> T:
    """Give every floating leaf the working precision, so that one compilation serves all values."""
    working = float_type()

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and leaf.dtype == working and not leaf.weak_type:
            return leaf
        floating = jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.floating)
        dtype = working if floating else None
        return jnp.asarray(leaf if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype), dtype)

    return jax.tree.map(convert, tree)


def register_by_attributes(cls: type) -> None:
    """For a user's class. Its floats and arrays, however nested, are leaves. The rest is static."""

    def is_leaf(value: object) -> bool:
        is_array = getattr(getattr(value, "dtype", None), "kind", "U") not in "USO" or isinstance(value, jax.Array)
        is_whole = isinstance(value, np.integer | np.bool_)
        return isinstance(value, float) or (is_array and not is_whole) or type(value) is object  # JAX's placeholder

    def flatten(instance: object) -> tuple[list[Tree], Tree]:
        values, structure = jax.tree.flatten(vars(instance))
        return list(filter(is_leaf, values)), (structure, tuple(None if is_leaf(one) else one for one in values))

    def unflatten(rest: Tree, leaves: Iterable[Tree]) -> object:
        (structure, fixed), leaves = rest, iter(leaves)
        return assemble(cls, **structure.unflatten([next(leaves) if one is None else one for one in fixed]))

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
