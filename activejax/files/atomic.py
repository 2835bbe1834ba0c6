"""Write a file under another name, and give it its own only when it is whole."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from activejax._checks import size_text

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path beside `path`, with the same suffix."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def fits_on_disk(what: str, path: PathLike, size: float, way_out: str) -> None:
    folder = next(parent for parent in Path(path).absolute().parents if parent.exists())
    free = shutil.disk_usage(folder).free
    if size > free:
        raise ValueError(f"{what} needs {size_text(size)} on disk and {size_text(free)} is free. {way_out}")


def existing_file(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"Expected the path of a file, not {type(path).__name__}.")
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {os.fspath(path)!r}. Check the path.")
    return Path(path)


def check_version(path: PathLike, found: object, newest: int) -> None:
    if not isinstance(found, int) or found > newest:
        raise ValueError(
            f"{path} has format version {found}, and this activejax reads up to version {newest}. "
            "It comes from a newer release: upgrade activejax."
        )
