"""An exported potential on disk, as HDF5 or as a TIFF stack."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import tifffile

from activejax.base.limits import fits_in_memory
from activejax.storage.atomic import PathLike, replacing
from activejax.storage.opening import check_version, existing_file

FORMAT = "activejax-potential"
FORMAT_VERSION = 2  # which adds start_positions. A file without them is written as version 1, which 0.1 can read
_NEEDED = (
    *("potential", "x", "frame_times", "start_mean", "start_covariance", "duration", "pixel_size"),
    *("particle", "tau", "D", "D_thermal", "potential_scale", "force_scale"),
)
SUFFIXES = (".h5", ".hdf5", ".tif", ".tiff")


class Movie(NamedTuple):
    """All but the frames. Those have shape (frames, [z, [y,]] x), like a stack of pictures."""

    attributes: dict[str, Any]  # numbers and text: the particle, the units, the demands
    axes: list[np.ndarray]  # rising pixel centres along x, y, z
    frame_times: np.ndarray  # when each frame comes on
    start_mean: np.ndarray
    start_covariance: np.ndarray
    start_positions: np.ndarray | None  # to use in place of that Gaussian
    reference: np.ndarray | None  # draws of the target to judge a replay by; not kept in a TIFF

    def shape(self) -> tuple[int, ...]:
        return (len(self.frame_times), *(len(axis) for axis in self.axes[::-1]))

    def arrays(self) -> dict[str, np.ndarray]:
        named = dict(zip("xyz", self.axes, strict=False))
        named |= {} if self.start_positions is None else {"start_positions": self.start_positions}
        return {
            **named,
            "frame_times": self.frame_times,
            "start_mean": self.start_mean,
            "start_covariance": self.start_covariance,
        }


def write(path: Path, movie: Movie, frames: Iterator[np.ndarray]) -> None:
    version = 1 if movie.start_positions is None else FORMAT_VERSION
    attributes = {"format": FORMAT, "format_version": version, **movie.attributes}
    with replacing(path) as temporary:
        (_write_hdf5 if path.suffix.lower().startswith(".h") else _write_tiff)(temporary, movie, attributes, frames)


def _write_hdf5(path: Path, movie: Movie, attributes: dict[str, Any], frames: Iterator[np.ndarray]) -> None:
    # Through a Python file, a full disk is a plain OSError and does not leave HDF5 in a broken state.
    with open(path, "w+b") as stream, h5py.File(stream, "w") as file:
        file.attrs.update(attributes)
        for name, array in {**movie.arrays(), "target_draws": movie.reference}.items():
            if array is not None:
                file[name] = array
        potential = file.create_dataset("potential", movie.shape(), np.float32)
        potential.attrs["units"] = attributes["potential_unit"]
        for dimension, name in zip(potential.dims, ["frame_times", *"xyz"[: len(movie.axes)][::-1]], strict=True):
            file[name].attrs["units"] = attributes["time_unit" if name == "frame_times" else "length_unit"]
            file[name].make_scale(name)
            dimension.attach_scale(file[name])
        for index, frame in enumerate(frames):
            potential[index] = frame


def _write_tiff(path: Path, movie: Movie, attributes: dict[str, Any], frames: Iterator[np.ndarray]) -> None:
    arrays, shape = movie.arrays(), movie.shape()
    if "y" in arrays:
        arrays["y"] = arrays["y"][::-1]  # viewers put the first row on top
    page = shape[-2:] if len(shape) > 2 else (1, shape[1])
    tifffile.imwrite(
        path,
        (rows[::-1] for frame in frames for rows in frame.reshape(-1, *page)),
        shape=(*shape[:-2], *page) if len(shape) > 2 else (shape[0], *page),
        dtype=np.float32,
        photometric="minisblack",
        bigtiff=4 * math.prod(shape) > 2**31,
        metadata={**attributes, **{name: array.tolist() for name, array in arrays.items()}},
    )


def read(path: PathLike) -> tuple[Movie, np.ndarray]:
    path = existing_file(path)
    fits_in_memory(f"Replaying {path}", 3.0 * path.stat().st_size, "Export fewer frames or pixels.")
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                found = {
                    name: value.item() if isinstance(value, np.generic) else value for name, value in file.attrs.items()
                }
                found |= {name: file[name][...] for name in file} if found.get("format") == FORMAT else {}
        else:
            with tifffile.TiffFile(path) as file:
                found = json.loads(file.pages.first.description)
                found["potential"] = file.asarray()[..., ::-1, :]
                found |= {"y": found["y"][::-1]} if "y" in found else {}
        if found["format"] != FORMAT:
            raise KeyError("format")
    except (OSError, KeyError, TypeError, ValueError):
        raise ValueError(
            f"{path} is truncated, or is not a potential that activejax exported. Export it again."
        ) from None
    check_version(path, found.get("format_version"), FORMAT_VERSION)
    if missing := [name for name in _NEEDED if name not in found]:
        raise ValueError(f"{path} lacks {', '.join(missing)}, so it was changed after its export. Export it again.")
    axes = [np.asarray(found.pop(name)) for name in "xyz" if name in found]
    times, mean, covariance = (
        np.asarray(found.pop(name)) for name in ("frame_times", "start_mean", "start_covariance")
    )
    frames, reference = found.pop("potential"), found.pop("target_draws", None)
    positions = np.asarray(found.pop("start_positions")) if "start_positions" in found else None
    movie = Movie(found, axes, times, mean, covariance, positions, reference)
    if frames.size != np.prod(movie.shape()):
        raise ValueError(f"{path} is truncated: it lacks some of its frames. Export it again.")
    return movie, frames.reshape(movie.shape())
