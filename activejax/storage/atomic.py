"""Write a file under another name, and give it its own only when it is whole."""

import contextlib
import errno
import itertools
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


class KeptElsewhere(OSError):
    """Finished work could not take its place. The message says where it is."""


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
    except BaseException as error:
        with contextlib.suppress(OSError):
            temporary.unlink()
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
        raise KeptElsewhere(
            f"{cannot_replace(path, error)} The new file is whole, and is kept as {finished}."
        ) from error


def cannot_replace(path: Path, error: OSError) -> str:
    return f"Cannot replace {path} ({error.strerror or error}). If another program has it open, close it."


def unused(path: Path) -> Path:
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(name for name in itertools.chain([path], numbered) if not name.exists())
