"""The container of all stored objects: a safetensors file with one JSON header."""

import json
import zlib
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from activejax.base.shapes import Values
from activejax.base.version import __version__
from activejax.storage.files import PathLike, check_version, existing_file, replacing

FORMAT_VERSION = 5  # each version adds types, and fields that have defaults


def _checksum(arrays: dict[str, np.ndarray]) -> int:
    total = 0
    for name in sorted(arrays):
        total = zlib.crc32(arrays[name].tobytes(), total)
    return total


def write(path: PathLike, header: dict[str, Any], arrays: dict[str, Values]) -> None:
    arrays = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    header = {"format_version": FORMAT_VERSION, "written_by": __version__, "crc32": _checksum(arrays), **header}
    with replacing(path) as temporary:
        temporary.write_bytes(safetensors.numpy.save(arrays, {"activejax": json.dumps(header)}))


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with safetensors.safe_open(existing_file(path), "numpy") as file:
            header = json.loads((file.metadata() or {})["activejax"])
            version = header["format_version"]
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, KeyError, TypeError, json.JSONDecodeError):
        raise ValueError(f"{path} is truncated, or not a file that activejax saved. Copy or save it again.") from None
    check_version(path, version, FORMAT_VERSION)
    if header.get("crc32") != _checksum(arrays):
        raise ValueError(f"{path} is damaged: its checksum does not match. Copy or save it again.")
    return header, arrays
