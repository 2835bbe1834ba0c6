"""`save` and `load`: targets, protocols and results as a tree of named types.

A field's name, less any leading underscore, is part of the format. Renaming or adding one needs a new
format version and a migration.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from activejax._pytree import assemble, replace
from activejax.calibration.frame import Frame
from activejax.calibration.protocol import Protocol
from activejax.files import container
from activejax.files.atomic import PathLike
from activejax.particles import PARTICLES
from activejax.result import Result
from activejax.targets import Boxes, GaussianMixture
from activejax.targets.base import Target
from activejax.targets.extent import Extent, WideGaussian
from activejax.targets.fitted import Fitted
from activejax.targets.learned import Learned
from activejax.targets.model import Model, as_model, is_unbound_linen, linen_variables
from activejax.targets.score import ScoreModel
from activejax.targets.table import Table

_TYPES: dict[str, Any] = {
    **PARTICLES,
    "boxes": Boxes,
    "extent": Extent,
    "fitted": Fitted,
    "frames": Frame,
    "learned": Learned,
    "mixture": GaussianMixture,
    "protocol": Protocol,
    "result": Result,
    "score-model": ScoreModel,
    "table": Table,
    "wide-gaussian": WideGaussian,
}
_NAMES = {kind: name for name, kind in _TYPES.items()}


def save(path: PathLike, thing: Target | Protocol | Result) -> None:
    """Write a target, a protocol or a result to one self-describing file, by convention `*.aj`.

    Targets that call a Python function of yours cannot be saved. Protocols made from them can.
    """
    if not isinstance(thing, Target | Protocol | Result):
        raise ValueError(f"save(path, thing) takes a target, a protocol or a result, not {type(thing).__name__}.")
    arrays: dict[str, Any] = {}
    container.write(path, {"kind": "object", "object": _encode(thing, "", arrays)}, arrays)


def load(path: PathLike, *, network: Any = None) -> Any:
    """Read what `save` wrote.

    Args:
        path: the file.
        network: needed only if the file holds weights of a network of your own, since it holds no code:
            an instance of that network, with any weights.
    """
    header, arrays = container.read(path)
    if header.get("kind") != "object":
        raise ValueError(f"{path} is a {header.get('kind')}, from unfinished work. Repeat that call to finish it.")
    try:
        return _decode(header["object"], arrays, network)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{path} is damaged: its header does not describe an object ({error!r}). Save it again."
        ) from None


def _fields(kind: Any) -> list[str]:
    return list(kind._fields) if issubclass(kind, tuple) else [field.name for field in dataclasses.fields(kind)]


def _encode(value: Any, where: str, arrays: dict[str, Any]) -> Any:
    def inner(name: str, part: Any) -> Any:
        return _encode(part, f"{where}/{name}".lstrip("/"), arrays)

    if type(value) in _NAMES:
        fields = {name.lstrip("_"): getattr(value, name) for name in _fields(type(value))}
        return {"type": _NAMES[type(value)], "fields": {name: inner(name, part) for name, part in fields.items()}}
    if isinstance(value, Model) and not value.is_plain_function():
        return {
            "network": value.recipe,
            "wants_batch": value.wants_batch,
            "weights": inner("weights", value.weights),
            "fixed": inner("fixed", value.fixed),
        }
    if isinstance(value, dict):
        return {"entries": {name: inner(name, part) for name, part in value.items()}}
    if isinstance(value, np.ndarray | np.generic | jax.Array) or (isinstance(value, float) and not np.isfinite(value)):
        # NumPy has no bfloat16 of its own to read a file with, and float32 holds every such value.
        arrays[where] = np.asarray(value, np.float32 if getattr(value, "dtype", None) == jnp.bfloat16 else None)
        return {"array": where}
    if value is None or isinstance(value, str | int | float | tuple):
        return value
    raise ValueError(
        "This target calls a Python function, and files hold no code. Keep the function's source, "
        "or save a protocol or a result made from it."
    )


def _decode(node: Any, arrays: dict[str, np.ndarray], network: Any, dim: int = 0) -> Any:
    if not isinstance(node, dict):
        return tuple(node) if isinstance(node, list) else node
    if "array" in node:
        return arrays[node["array"]]
    if "entries" in node:
        return {name: _decode(part, arrays, network) for name, part in node["entries"].items()}
    if "network" in node:
        weights, fixed = (_decode(node[part], arrays, None) for part in ("weights", "fixed"))
        return _with_state(_rebuilt(node["network"], network, dim, node["wants_batch"]), weights, fixed)
    kind, stored = _TYPES[node["type"]], node["fields"]
    fields = {name: _decode(stored[name.lstrip("_")], arrays, network, stored.get("dim", 0)) for name in _fields(kind)}
    return kind(**fields) if issubclass(kind, tuple) else assemble(kind, **fields)


def _rebuilt(recipe: str | None, network: Any, dim: int, wants_batch: bool) -> Model:
    if recipe is not None:
        from activejax.networks import _from_recipe

        network = _from_recipe(recipe)
    elif network is None:
        raise ValueError(
            "This file holds the weights of a custom network, but not its code. "
            "Pass an instance of it: activejax.load(path, network=MyNetwork(...))."
        )
    variables = linen_variables(network, jax.random.key(0), dim, wants_batch) if is_unbound_linen(network) else None
    return replace(as_model(network, variables), wants_batch=wants_batch)


def _with_state(model: Model, weights: dict[str, Any], fixed: dict[str, Any]) -> Model:
    if jax.tree.map(np.shape, (model.weights, model.fixed)) != jax.tree.map(np.shape, (weights, fixed)):
        raise ValueError("The network's weights differ in name or shape from the file's. Build it as it was trained.")
    return replace(model, weights=weights, fixed=fixed)
