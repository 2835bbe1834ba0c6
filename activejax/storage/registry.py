"""The classes that can be stored. Each registers itself with `@stored`.

A field's `stored_name` is part of the format. A field with a default may be absent from a file, which is how one
is added. Changing a field's meaning needs a migration.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from activejax.base.discovery import modules_of
from activejax.base.pytree import T

_HOMES = (
    "particles",
    "densities",
    "engine",
    "laws",
    "planners",
    "pilots",
    "solvers",
    "methods",
    "sampling",
    "control",
)  # the quickest to import come first
_KINDS: dict[str, Any] = {}
_NAMES: dict[type, str] = {}
_NAMES_IN_FILES = {
    "category_labels": "labels",
    "cells": "chamber",
    "chamber_box": "box",
    "correction_share": "trust",
    "edge_variance": "blur",
    "own_map": "map",
    "periodic_axes": "circles",
    "surrogate_log_evidence": "log_evidence",
    "tree_layout": "layout",
}


class Saveable:
    """Marks what a user may pass to `save`. Other stored classes are only parts of these."""


def stored(name: str) -> Callable[[type[T]], type[T]]:
    """Let a dataclass or a named tuple be saved under this name.

    A class whose state is not its fields supplies `to_stored()`, and `from_stored(fields, dim, network)`.
    """

    def register(kind: type[T]) -> type[T]:
        _KINDS[name], _NAMES[kind] = kind, name
        return kind

    return register


def unstored() -> Any:
    """Declare a static field that holds code, which a file drops."""
    return dataclasses.field(default=None, repr=False, metadata={"static": True, "is_stored": False})


def stored_name(field: str) -> str:
    field = field.lstrip("_")
    return _NAMES_IN_FILES.get(field, field)


def name_of(value: object) -> str | None:
    return _NAMES.get(type(value))


def kind_named(name: str) -> Any:
    """A new process has not met the class yet, so modules are imported until one registers it."""
    unseen = (module for home in _HOMES for module in modules_of(f"activejax.{home}"))
    while name not in _KINDS and next(unseen, None):
        pass
    return _KINDS[name]


def holds_code() -> ValueError:
    return ValueError("This holds a function or class of yours, and files hold no code. Save a result made with it.")
