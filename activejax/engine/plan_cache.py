"""Plan on plain values wherever they allow it, and remember each target's last plans."""

import contextlib
import weakref
import zlib
from collections.abc import Callable, Hashable

import jax
import numpy as np

from activejax.base import checks
from activejax.base.pytree import T, Tree, inside_transformation, is_traced
from activejax.base.threads import in_background, settings

_MOST_KEPT = 5  # things for each target, of which the longest unused goes first. A plan with grids can hold 64 MB
_Kept = tuple[Hashable, Tree, list[str], list[jax.Array]]  # the key, the plan, its warnings, and the arrays named by id
_KEPT: "weakref.WeakKeyDictionary[object, list[_Kept]]" = weakref.WeakKeyDictionary()


def cached(owner: object, choices: Tree, make: Callable[[], T]) -> T:
    """What `make` gives, warnings included. It is kept while `owner` lives, if there is one."""
    leaves, structure = jax.tree.flatten((owner, choices))
    if is_traced(leaves):
        return make()
    if inside_transformation():
        # Another thread knows nothing of the user's jit. A function of theirs may still close over what that traces.
        with contextlib.suppress(jax.errors.UnexpectedTracerError):
            made = in_background(cached, owner, choices, make).result()
            if not is_traced(made):
                return made
        return make()
    if type(owner).__hash__ is not object.__hash__ or not hasattr(owner, "__weakref__"):
        return make()
    key = structure, [_identity(leaf) for leaf in leaves], settings()
    kept = _KEPT.setdefault(owner, [])
    for place, (other, made, messages, _) in enumerate(kept):
        if other == key:
            kept.insert(0, kept.pop(place))
            for message in messages:
                checks.warn(message)
            return made
    with checks.noting_warnings() as messages:
        made = make()
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    kept[:] = [(key, made, messages, arrays), *kept[: _MOST_KEPT - 1]]  # type: ignore[list-item]
    return made


def _identity(leaf: object) -> object:
    """A NumPy array can change in place, so it is known by its content."""
    if isinstance(leaf, np.ndarray):
        return leaf.shape, leaf.dtype, zlib.crc32(np.ascontiguousarray(leaf).view(np.uint8))  # type: ignore[arg-type]
    if isinstance(leaf, jax.Array):
        return id(leaf) if leaf.ndim else (leaf.dtype, leaf.item())
    return type(leaf), leaf
