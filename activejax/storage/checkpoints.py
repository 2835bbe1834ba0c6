"""The state of an unfinished training run or design."""

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from activejax.base.pytree import T, Tree
from activejax.base.shapes import Values
from activejax.storage import container
from activejax.storage.files import PathLike
from activejax.storage.objects import encoded
from activejax.storage.registry import Saveable

SECONDS_APART = 2.0  # so that writing takes a small share of a run's time
_SO_FAR = "so_far"  # with which the names of that object's arrays begin


class Identity(NamedTuple):
    run: str  # a digest of the data, the key and the sizes
    figures: np.ndarray  # that must agree to rounding, such as how the optimiser behaves


class Origin(NamedTuple):
    """What a run is to be resumed by."""

    version: int = container.FORMAT_VERSION  # in which it was begun. It goes on as that release would have
    steps: int | None = None  # that it was asked for


def _is_key(leaf: object) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def _by_name(state: Tree) -> dict[str, Values]:
    pairs = jax.tree.flatten_with_path(state)[0]
    return {jax.tree_util.keystr(path): jax.random.key_data(leaf) if _is_key(leaf) else leaf for path, leaf in pairs}


def write(
    path: PathLike, identity: Identity, state: Tree, history: np.ndarray, origin: Origin, so_far: Saveable | None = None
) -> None:
    """`load` gives what has been made so far."""
    if jax.process_index() == 0:
        header = {"kind": "checkpoint", "identity": identity.run, "begun_in": origin.version, "steps": origin.steps}
        node, arrays = (None, {}) if so_far is None else encoded(so_far, _SO_FAR)
        header |= {} if so_far is None else {"object": node}
        container.write(path, header, {**arrays, **_by_name(state), "history": history, "figures": identity.figures})


def origin_of(path: PathLike | None) -> Origin:
    if path is None or not os.path.exists(path):
        return Origin()
    header, arrays = container.read(path)
    version = 1 if header.get("begun_in_version_1") else header.get("begun_in", header["format_version"])
    done = arrays.get("history", np.zeros((0, 1)))
    return Origin(version, header.get("steps") or (int(done[-1, 0]) if done.ndim == 2 and len(done) else None))


def identity_of(path: PathLike) -> Identity:
    header, arrays = container.read(path)
    return Identity(header.get("identity", ""), arrays.get("figures", np.empty(0)))


def read(path: PathLike, identity: Identity, like: T, compared: str) -> tuple[T, np.ndarray]:
    def refusal(cause: str) -> ValueError:
        cure = "Use the earlier ones to resume, or delete the file to start again."
        return ValueError(f"{path} is not a checkpoint of this run: {cause}. {cure}")

    def restored(name: str, leaf: Values) -> Values:
        array = arrays[name]
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(leaf)) if _is_key(leaf) else array

    header, arrays = container.read(path)
    if header.get("kind") != "checkpoint" or header.get("identity") != identity.run:
        raise refusal("the data, key, network, steps or other settings differ")
    leaves, structure = jax.tree.flatten(like)
    names = list(map(str, range(len(leaves))))  # version 1 went by position
    if header["format_version"] > 1:
        names, known, figures = list(_by_name(like)), arrays["figures"], identity.figures
        is_same = known.shape == figures.shape and np.allclose(known, figures, rtol=2e-3, equal_nan=True)
        if not is_same or {*names, "history", "figures"} != {name for name in arrays if not name.startswith(_SO_FAR)}:
            raise refusal(f"{compared} differs")
    return jax.tree.unflatten(structure, map(restored, names, leaves)), arrays["history"]
