"""`save` and `load`: targets, protocols and results as a tree of registered types."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from activejax.base.pytree import assemble
from activejax.storage import container, registry
from activejax.storage.files import PathLike


def save(path: PathLike, thing: registry.Saveable) -> None:
    """Write a target, particle, chamber, protocol, run, result or feedback loop to one file, by convention `*.aj`.

    Targets that call a Python function of yours cannot be saved. Protocols made from them can.

    Args:
        path: the file.
        thing: what to save.

    Examples:
        >>> aj.save("swimmer.aj", aj.AOUP(0.5))
        >>> aj.load("swimmer.aj").tau
        0.5
    """
    if not isinstance(thing, registry.Saveable):
        raise ValueError(
            f"save(path, thing) takes a target, protocol, run, result or the like, not {type(thing).__name__}."
        )
    node, arrays = encoded(thing)
    container.write(path, {"kind": "object", "object": node}, arrays)


def encoded(thing: registry.Saveable, prefix: str = "") -> tuple[object, dict[str, np.ndarray]]:
    """What goes into a file's header, and the arrays that it names."""
    arrays: dict[str, np.ndarray] = {}
    return _encode(thing, prefix, arrays), arrays


def load(path: PathLike, *, network: object = None) -> Any:
    """Read what `save` wrote, or the best model so far from a checkpoint of `train`.

    Args:
        path: the file.
        network: needed only if the file holds weights of a network of your own, since it holds no code:
            an instance of that network, with any weights.
    """
    header, arrays = container.read(path)
    if header.get("kind") != "object" and "object" not in header:
        raise ValueError(f"{path} is a {header.get('kind')}, from unfinished work. Repeat that call to finish it.")
    try:
        return _decode(header["object"], arrays, network)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: its header describes no object ({error!r}). Save it again.") from None


def _fields(kind: Any) -> list[str]:
    if issubclass(kind, tuple):
        return list(kind._fields)  # type: ignore[attr-defined]
    return [field.name for field in dataclasses.fields(kind) if field.metadata.get("is_stored", True)]


def _encode(value: Any, where: str, arrays: dict[str, np.ndarray]) -> object:
    def inner(name: str, part: object) -> object:
        return _encode(part, f"{where}/{name}".lstrip("/"), arrays)

    if kind := registry.name_of(value):
        own = {registry.stored_name(name): getattr(value, name) for name in _fields(type(value))}
        fields = value.to_stored() if hasattr(value, "to_stored") else own
        nodes = {name: inner(name, part) for name, part in fields.items()}
        return nodes if kind == "model" else {"type": kind, "fields": nodes}
    if isinstance(value, dict):
        return {"entries": {name: inner(name, part) for name, part in value.items()}}
    if isinstance(value, tuple) and any(isinstance(part, registry.Saveable) for part in value):
        return {"items": [inner(str(number), part) for number, part in enumerate(value)]}
    if isinstance(value, np.ndarray | np.generic | jax.Array) or (isinstance(value, float) and not np.isfinite(value)):
        # NumPy has no bfloat16 of its own to read a file with, and float32 holds every such value.
        arrays[where] = np.asarray(value, np.float32 if getattr(value, "dtype", None) == jnp.bfloat16 else None)
        return {"array": where}
    if (value is None or isinstance(value, str | int | float | tuple)) and not getattr(value, "needs_finish", False):
        return value
    raise registry.holds_code()


def _decode(node: Any, arrays: dict[str, np.ndarray], network: object, dim: int = 0) -> Any:
    if not isinstance(node, dict):
        return tuple(node) if isinstance(node, list) else node
    if "array" in node:
        return arrays[node["array"]]
    if "items" in node:
        return tuple(_decode(part, arrays, network) for part in node["items"])
    if "entries" in node:
        return {name: _decode(part, arrays, network) for name, part in node["entries"].items()}
    if "network" in node:  # a model is written without its type
        node = {"type": "model", "fields": node}
    kind, dim = registry.kind_named(node["type"]), node["fields"].get("dim", dim)
    found = {name: _decode(part, arrays, network, dim) for name, part in node["fields"].items()}
    if hasattr(kind, "from_stored"):
        return kind.from_stored(found, dim, network)
    stored_as = {name: registry.stored_name(name) for name in _fields(kind)}
    fields = {name: found[key] if key in found else _default(kind, name) for name, key in stored_as.items()}
    return kind(**fields) if issubclass(kind, tuple) else assemble(kind, **fields)


def _default(kind: Any, name: str) -> Any:
    default = kind._field_defaults[name] if issubclass(kind, tuple) else kind.__dataclass_fields__[name].default
    if default is dataclasses.MISSING:
        raise KeyError(name)
    return default
