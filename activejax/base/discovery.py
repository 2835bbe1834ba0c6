"""Load a package's modules, so that what they define can register itself."""

import importlib
import pkgutil
from collections.abc import Iterator
from types import ModuleType


def modules_of(package: str) -> Iterator[ModuleType]:
    """Each is imported only when it is reached."""
    for found in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
        yield importlib.import_module(found.name)


def classes_by_name(package: str, base: type) -> dict[str, type]:
    """The package's subclasses of `base` that give themselves a `name`."""
    members = (member for module in modules_of(package) for member in vars(module).values())
    kinds = (kind for kind in members if isinstance(kind, type) and issubclass(kind, base))
    return dict(sorted({vars(kind)["name"]: kind for kind in kinds if isinstance(vars(kind).get("name"), str)}.items()))
