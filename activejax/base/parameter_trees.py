"""The names and shapes behind a flat vector of parameters."""

import json
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from activejax.base.pytree import Tree
from activejax.base.shapes import Values

Node = dict[str, Any]


class Layout(str):
    """JSON, so that it can be stored and compared. In this process it also keeps containers that JSON cannot name.

    A node is {"dict": {...}}, {"list": [...]}, {"tuple": [...]}, {"shape": [...]}, {"simplex": [...]} for shares
    whose last is left out of the vector, or {"sticks": [...]} for shares that it holds as the logits of stick-breaking.
    """

    structure: Any = None
    finish: Callable[[Tree], Tree] | None = None  # turns the tree into the user's, if that takes their code
    needs_finish = False  # or else that only adds derived values, which a file can do without

    def __eq__(self, other: object) -> bool:
        """JAX takes equal layouts for each other, and two models with the same sites may derive different values."""
        return isinstance(other, str) and str(self) == str(other) and self.finish is getattr(other, "finish", None)

    def __hash__(self) -> int:
        return hash(str(self))

    @classmethod
    def like(cls, example: Tree) -> "Layout":
        layout = cls(json.dumps(_skeleton(example)))
        layout.structure = jax.tree.structure(example)
        return layout


def _skeleton(node: Tree) -> Node:
    if jax.tree_util.all_leaves([node]):
        if np.asarray(node).dtype.kind not in "fiu":
            raise ValueError(f"like must hold only numbers and arrays of them, not {type(node).__name__}.")
        return {"shape": list(np.shape(node))}
    children = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)[0]
    if type(node) in (list, tuple):
        return {type(node).__name__: [_skeleton(child) for _, child in children]}
    return {"dict": {jax.tree_util.keystr(path, simple=True): _skeleton(child) for path, child in children}}


def _leaves(node: Node, name: str = "") -> list[tuple[str, str, tuple[int, ...]]]:
    ((kind, content),) = node.items()
    if kind in ("shape", "simplex", "sticks"):
        return [((name or "x") + " (logit)" * (kind == "sticks"), kind, tuple(content))]
    children = content.items() if kind == "dict" else enumerate(content)
    return [leaf for key, child in children for leaf in _leaves(child, f"{name}.{key}" if name else str(key))]


def _kept(kind: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*shape[:-1], shape[-1] - 1) if kind != "shape" else shape


def column_names(layout: str) -> tuple[str, ...]:
    entries = ((name, at) for name, kind, shape in _leaves(json.loads(layout)) for at in np.ndindex(_kept(kind, shape)))
    return tuple(name + (str(list(index)).replace(" ", "") if index else "") for name, index in entries)


def unflattened(layout: str, x: Values) -> Tree:
    """The tree of vectors (..., dim), with those leading axes in front of each leaf."""
    skeleton, leaves, start = json.loads(layout), [], 0
    for _, kind, shape in _leaves(skeleton):
        size = math.prod(_kept(kind, shape))
        leaf, start = x[..., start : start + size].reshape((*x.shape[:-1], *_kept(kind, shape))), start + size
        if kind == "simplex":
            leaf = leaf.__array_namespace__().concatenate([leaf, 1 - leaf.sum(axis=-1, keepdims=True)], axis=-1)
        leaves.append(_broken(leaf) if kind == "sticks" else leaf)
    if getattr(layout, "structure", None) is not None:
        return layout.structure.unflatten(leaves)  # type: ignore[attr-defined]
    return _filled(skeleton, iter(leaves))


def _broken(logits: Values) -> Values:
    """The shares of a stick. All have their full relative precision, the last too."""
    xp, zero = logits.__array_namespace__(), 0 * logits[..., :1]
    log_left = xp.concatenate([zero, -xp.cumsum(xp.logaddexp(0, logits), axis=-1)], axis=-1)
    return xp.exp(log_left - xp.concatenate([xp.logaddexp(0, -logits), zero], axis=-1))


def _filled(node: Node, leaves: Iterator[Values]) -> Tree:
    ((kind, content),) = node.items()
    if kind == "dict":
        return {key: _filled(child, leaves) for key, child in content.items()}
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(_filled(child, leaves) for child in content)
    return next(leaves)
