"""Remember each target's last plan, since planning takes longer than a small run."""

import weakref
from collections.abc import Callable

import jax
import numpy as np

from activejax.base import checks
from activejax.base.pytree import Tree, inside_transformation, is_traced
from activejax.base.threads import settings
from activejax.densities.target import Target
from activejax.engine.scan import Job

_LAST: "weakref.WeakKeyDictionary[Target, tuple[object, Job, list[str]]]" = weakref.WeakKeyDictionary()
_MOST_COMPARED = 2**14  # numbers in an array. A larger one is taken to be unchanged while it is the same object


def cached_job(target: Target, choices: Tree, make: Callable[[], Job]) -> Job:
    """What `make` gives, warnings included, for a target and all else that it depends on."""
    leaves, structure = jax.tree.flatten((target, choices))
    if is_traced(leaves) or inside_transformation() or type(target).__hash__ is not object.__hash__:
        return make()
    key = structure, [_identity(leaf) for leaf in leaves], settings(), jax.sharding.get_abstract_mesh()
    last = _LAST.get(target)
    if last is not None and last[0] == key:
        for message in last[2]:
            checks.warn(message)
        return last[1]
    _LAST.pop(target, None)
    with checks.noting_warnings() as messages:
        job = make()
    _LAST[target] = key, job, messages
    return job


def _identity(leaf: object) -> object:
    if not isinstance(leaf, np.ndarray | jax.Array):
        return type(leaf), leaf
    return id(leaf) if leaf.size > _MOST_COMPARED else (leaf.shape, np.asarray(leaf).tobytes())
