"""Open a file with the checks that every reader needs, and write one so that it gets its name only when whole."""

import contextlib
import errno
import itertools
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TypeGuard

PathLike = str | os.PathLike[str]


class KeptElsewhere(OSError):
    """Finished work could not take its place. The message says where it is."""


@contextlib.contextmanager
def replacing(path: PathLike, is_folder: bool = False) -> Iterator[Path]:
    """Yield a temporary path beside `path`, with the same suffix."""
    path = Path(path)
    if path.is_dir() and not is_folder:
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield temporary
        if not is_folder:
            with open(temporary, "rb+") as file:
                os.fsync(file.fileno())
    except BaseException as error:
        with contextlib.suppress(OSError):
            remove(temporary)
        if not isinstance(error, OSError):
            raise
        code = error.errno or errno.ENOSPC  # NumPy reports a short write without a code
        raise OSError(code, os.strerror(code), str(path)) from error
    put_in_place(temporary, path)


def put_in_place(finished: Path, path: Path) -> None:
    """On Windows this fails while another program has `path` open. The finished file then gets a name beside it."""
    try:
        os.replace(finished, path)
    except OSError as error:
        with contextlib.suppress(OSError):
            finished = finished.rename(unused(path.with_stem(f"{path.stem}-new")))
        cause = cannot_replace(path, error)
        raise KeptElsewhere(f"{cause} The new file is whole, and is kept as {finished}.") from error


def cannot_replace(path: Path, error: OSError) -> str:
    return f"Cannot replace {path} ({error.strerror or error}). If another program has it open, close it."


def remove(*paths: Path) -> None:
    for path in paths:
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)


def unused(path: Path) -> Path:
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(name for name in itertools.chain([path], numbered) if not name.exists())


def existing_file(path: PathLike) -> Path:
    if not is_path(path):
        raise ValueError(f"Expected the path of a file, not {type(path).__name__}.")
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {os.fspath(path)!r}. Check the path.")
    return Path(path)


def check_version(path: PathLike, found: object, newest: int) -> None:
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"{path} has no valid format version ({found!r}). Restore it, or make it again.")
    if found > newest:
        raise ValueError(f"{path} has format version {found}, of a newer release. Upgrade activejax.")


def is_path(given: object) -> TypeGuard[PathLike]:
    return isinstance(given, str | os.PathLike)
