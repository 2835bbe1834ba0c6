"""Which devices share a piece of work, and how its arguments reach them."""

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from activejax.base.pytree import T, Tree, is_traced

DeviceMesh = Mesh | AbstractMesh | None


def device_mesh() -> DeviceMesh:
    """The user's mesh if one is set, else one over all devices. None if there is only one, or one is the default."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty:
        return None if mesh.manual_axes else mesh
    is_chosen = jax.config.jax_default_device is not None and jax.process_count() == 1  # type: ignore[attr-defined]
    return Mesh(np.array(jax.devices()), ("particles",)) if jax.device_count() > 1 and not is_chosen else None


def mesh_of(array: object) -> DeviceMesh:
    """That which it is laid out on, even if no mesh is set."""
    mesh = jax.typeof(array).sharding.mesh if isinstance(array, jax.Array) else None
    return None if mesh is None or mesh.empty or mesh.manual_axes else mesh


def _is_split(array: Tree) -> bool:
    """On explicit axes, where JAX refuses most work on such arrays."""
    return mesh_of(array) is not None and any(jax.typeof(array).sharding.spec)


def gathered(tree: T) -> T:
    """With all of each array on every device."""

    def whole(leaf: Tree) -> Tree:
        if not _is_split(leaf):
            return leaf
        if is_traced(leaf):
            return jax.sharding.reshard(leaf, NamedSharding(jax.typeof(leaf).sharding.mesh, PartitionSpec()))
        return jax.device_put(leaf, NamedSharding(leaf.sharding.mesh, PartitionSpec()))

    return jax.tree.map(whole, tree) if any(map(_is_split, jax.tree.leaves(tree))) else tree


def split_like(tree: T, like: T) -> T:
    """Undoes `gathered`."""

    def split(leaf: Tree, other: Tree) -> Tree:
        return jax.sharding.reshard(leaf, jax.typeof(other).sharding) if _is_split(other) else leaf

    return jax.tree.map(split, tree, like)


def on_each_device(fn: Callable[..., Tree], mesh: DeviceMesh, split: Tree = False) -> Callable[..., Tree]:
    """Every device gets all the arguments, and picks its share by `lax.axis_index`.

    Each ends with the whole result, but for the parts that `split` marks, of which it holds its own rows.
    """
    if mesh is None:
        return fn
    specs = jax.tree.map(lambda is_split: PartitionSpec(*[mesh.axis_names] * is_split), split)
    shared = jax.shard_map(fn, mesh=mesh, in_specs=PartitionSpec(), out_specs=specs, check_vma=False)
    return lambda *arguments: shared(*gathered(arguments))


def on_every_device(tree: Tree, mesh: DeviceMesh) -> Tree:
    """Copy it there once, so that no later call has to."""
    if mesh is None or jax.process_count() > 1:
        return jax.device_put(tree) if mesh is None else jax.device_get(tree)
    concrete = mesh if isinstance(mesh, Mesh) else jax.sharding.get_mesh()
    return jax.device_put(tree, NamedSharding(concrete, PartitionSpec()))
