"""The state of an unfinished training run or design."""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from activejax.storage import container
from activejax.storage.atomic import PathLike


class Identity(NamedTuple):
    run: str  # a digest of the data, the key and the sizes
    figures: np.ndarray  # that must agree to rounding, such as how the optimiser behaves


class Origin(NamedTuple):
    """What a run is to be resumed by."""

    version: int = container.FORMAT_VERSION  # in which it was begun. It goes on as that release would have
    steps: int | None = None  # that it was asked for


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def _by_name(state: Any) -> dict[str, Any]:
    pairs = jax.tree.flatten_with_path(state)[0]
    return {jax.tree_util.keystr(path): jax.random.key_data(leaf) if _is_key(leaf) else leaf for path, leaf in pairs}


def write(path: PathLike, identity: Identity, state: Any, history: np.ndarray, origin: Origin) -> None:
    if jax.process_index() == 0:
        header = {"kind": "checkpoint", "identity": identity.run, "begun_in": origin.version, "steps": origin.steps}
        container.write(path, header, {**_by_name(state), "history": history, "figures": identity.figures})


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


def read(
    path: PathLike, identity: Identity, like: Any, compared: str = "the optimizer or its learning rate"
) -> tuple[Any, np.ndarray]:
    header, arrays = container.read(path)
    cure = "Use the earlier ones to resume, or delete the file to start again."
    if header.get("kind") != "checkpoint" or header.get("identity") != identity.run:
        raise ValueError(
            f"{path} is not a checkpoint of this run: the data, key, network, steps or other settings differ. {cure}"
        )
    leaves, structure = jax.tree.flatten(like)
    names = list(map(str, range(len(leaves))))  # version 1 went by position
    if header["format_version"] > 1:
        names, known = list(_by_name(like)), arrays["figures"]
        is_same = known.shape == identity.figures.shape and np.allclose(
            known, identity.figures, rtol=2e-3, equal_nan=True
        )
        if not is_same or {*names, "history", "figures"} != set(arrays):
            raise ValueError(f"{path} is not a checkpoint of this run: {compared} differs. {cure}")
    found = [
        jax.random.wrap_key_data(jnp.asarray(arrays[name]), impl=jax.random.key_impl(leaf))
        if _is_key(leaf)
        else arrays[name]
        for name, leaf in zip(names, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, found), arrays["history"]
