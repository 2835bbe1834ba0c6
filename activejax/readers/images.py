"""Stacks of images: a folder of pictures, NPY, NPZ or IDX. Large ones stay on disk."""

import gzip
import shutil
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from activejax.base import checks
from activejax.readers.folders import read_folder
from activejax.storage.files import existing_file

_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


class Stack(NamedTuple):
    images: np.ndarray  # (n, height, width[, channels])
    labels: np.ndarray | None
    notes: tuple[str, ...] = ()  # of what was skipped or converted


def read_stack(path: str) -> Stack | None:
    """None for a file of any other kind, such as a table."""
    if Path(path).is_dir():
        return Stack(*read_folder(Path(path)))
    arrays = read_arrays(path)
    stacks = [array for array in arrays.values() if array.ndim in (3, 4) and array.dtype.kind in "biuf"]
    if not stacks:
        return None
    images = max(stacks, key=len)
    if len(stacks) > 1:
        checks.warn(f"{path} holds {len(stacks)} stacks of images. The largest was taken.")
    if images.ndim == 4 and images.shape[3] > 4 >= images.shape[1]:
        images = np.moveaxis(images, 1, 3)  # channels first, as PyTorch keeps them
    labels = [one for one in arrays.values() if one.size == len(one) == len(images) and one.dtype.kind in "iubUS"]
    return Stack(images, labels[0].ravel() if len(labels) == 1 else None)


def read_arrays(path: str) -> dict[str, np.ndarray]:
    """Those in an NPY, NPZ or IDX file, gzipped or not. Empty for any other file."""
    try:
        with open(existing_file(path), "rb") as file:
            is_gzip = file.read(2) == b"\x1f\x8b"
        with (gzip.open if is_gzip else open)(path, "rb") as file:
            start = file.read(6)
            file.seek(0)
            if start.startswith(b"PK\3\4"):
                with zipfile.ZipFile(path) as archive:
                    names = [name for name in archive.namelist() if name.endswith(".npy")]
                    found = {name[:-4]: _mapped(archive.open(name), None) for name in names}
                    return {name: array for name, array in found.items() if array.ndim}
            if start == b"\x93NUMPY" or (start[:2] == b"\0\0" and start[2:3] and start[2] in _IDX_TYPES):
                return {"": _mapped(file, None if is_gzip else path)}
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, ValueError) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}). Copy or save it again.") from None
    return {}


def _mapped(file: IO[bytes] | gzip.GzipFile, path: str | None) -> np.ndarray:
    """Without a path, the content is first unpacked into a temporary file."""
    is_npy, order = file.read(6) == b"\x93NUMPY", "C"
    file.seek(0)
    if is_npy:
        version = np.lib.format.read_magic(file)
        header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, is_fortran, dtype = header(file)
        order = "F" if is_fortran else "C"
    else:
        *_, code, axes = file.read(4)
        shape, dtype = tuple(np.frombuffer(file.read(4 * axes), ">u4").tolist()), np.dtype(_IDX_TYPES[code])
    if dtype.hasobject or not shape or 0 in shape:
        return np.empty(())
    if path is not None:
        return np.memmap(path, dtype, "r", file.tell(), shape, order)  # type: ignore[call-overload]
    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(file, copy)
        copy.flush()
        return np.memmap(copy, dtype, "r", 0, shape, order)  # type: ignore[call-overload]
