"""Checks that every reader makes first."""

import os
from pathlib import Path

from activejax.storage.atomic import PathLike


def existing_file(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"Expected the path of a file, not {type(path).__name__}.")
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {os.fspath(path)!r}. Check the path.")
    return Path(path)


def check_version(path: PathLike, found: object, newest: int) -> None:
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"{path} has no valid format version ({found!r}). Restore it, or make it again.")
    if found > newest:
        raise ValueError(
            f"{path} has format version {found}, and this activejax reads up to version {newest}. "
            "It comes from a newer release: upgrade activejax."
        )
