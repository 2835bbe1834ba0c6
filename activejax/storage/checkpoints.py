"""The state of an unfinished training run."""

from typing import Any

import jax
import numpy as np

from activejax.storage import container
from activejax.storage.atomic import PathLike


def write(path: PathLike, identity: str, state: Any, history: np.ndarray) -> None:
    if jax.process_index() == 0:
        arrays = {str(index): leaf for index, leaf in enumerate(jax.tree.leaves(state))}
        container.write(path, {"kind": "checkpoint", "identity": identity}, {**arrays, "history": history})


def read(path: PathLike, identity: str, like: Any) -> tuple[Any, np.ndarray]:
    header, arrays = container.read(path)
    if header.get("kind") != "checkpoint" or header.get("identity") != identity:
        raise ValueError(
            f"{path} is not a checkpoint of this run: the data, key, network or settings differ. "
            "Use the earlier ones to resume, or delete the file to start again."
        )
    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [arrays[str(index)] for index in range(len(leaves))]), arrays["history"]
