"""Exported frames on disk, as HDF5 or as an ImageJ TIFF stack."""

import json
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import tifffile

from activejax.base.limits import fits_in_memory
from activejax.lab.grey_frames import read_folder
from activejax.laws.chamber import Chamber
from activejax.laws.pixels import OPEN, PERIODIC, Pixels
from activejax.particles.units import About
from activejax.storage.files import PathLike, check_version, existing_file, replacing

FORMAT = "activejax-potential"
FORMAT_VERSION = 4
_ARRAYS = ("frame_times", "start_mean", "start_covariance")
_NEEDED = (*_ARRAYS, "x", "duration", "pixel_size", "particle", "tau", "D", "D_thermal")
_OF_CHAMBER = ("chamber_box", "solid", "flow")
_SCALES = ("potential_scale", "force_scale")
SUFFIXES = (".h5", ".hdf5", ".tif", ".tiff")


class Movie(NamedTuple):
    """All but the frames. Those have shape (frames, [z, [y,]] x), like a stack of pictures."""

    attributes: About  # numbers and text: the particle, the units, the demands
    axes: list[np.ndarray]  # rising pixel centres along x, y, z
    frame_times: np.ndarray  # when each frame comes on
    start_mean: np.ndarray
    start_covariance: np.ndarray
    start_positions: np.ndarray | None  # to use in place of that Gaussian
    reference: np.ndarray | None  # draws of the target to judge a replay by; not kept in a TIFF
    chamber: Chamber | None = None  # on the pixels' own box

    def shape(self) -> tuple[int, ...]:
        return (len(self.frame_times), *(len(axis) for axis in self.axes[::-1]))

    def quantity(self) -> str:
        return self.attributes.get("quantity", "potential")

    def pixels(self) -> Pixels:
        spacing = np.array([np.ptp(axis) / (len(axis) - 1) for axis in self.axes])
        low, high = (np.array([axis[end] for axis in self.axes]) for end in (0, -1))
        edges = self.attributes.get("edges", ",".join([OPEN] * len(low))).split(",")
        return Pixels(low - spacing / 2, high + spacing / 2, self.shape()[:0:-1], tuple(edges))

    def arrays(self) -> dict[str, np.ndarray]:
        named = dict(zip("xyz", self.axes, strict=False))
        named |= {} if self.start_positions is None else {"start_positions": self.start_positions}
        if self.chamber is not None:
            stored = self.chamber.to_stored()
            named |= {"chamber_box": np.stack([stored["low"], stored["high"]])}
            named |= {} if stored["solid"] is None else {"solid": np.asarray(stored["solid"], np.uint8).T}
            named |= {} if stored["flow"] is None else {"flow": np.asarray(stored["flow"], np.float32).T}
        return named | {name: getattr(self, name) for name in _ARRAYS}

    def header(self) -> About:
        return {"format": FORMAT, "format_version": FORMAT_VERSION, **self.attributes}

    def as_json(self, **more: object) -> str:
        """For formats of pictures, whose first row is the top."""
        arrays = {name: (array[::-1] if name == "y" else array).tolist() for name, array in self.arrays().items()}
        return json.dumps({**self.header(), **arrays, **more})


def write(path: Path, movie: Movie, frames: Iterator[np.ndarray]) -> None:
    with replacing(path) as temporary:
        (_write_hdf5 if path.suffix.lower().startswith(".h") else _write_tiff)(temporary, movie, frames)


def _write_hdf5(path: Path, movie: Movie, frames: Iterator[np.ndarray]) -> None:
    attributes = movie.header()
    # Through a Python file, a full disk is a plain OSError and does not leave HDF5 in a broken state.
    with open(path, "w+b") as stream, h5py.File(stream, "w") as file:
        file.attrs.update(attributes)
        for name, array in {**movie.arrays(), "target_draws": movie.reference}.items():
            if array is not None:
                file[name] = array
        values = file.create_dataset(movie.quantity(), movie.shape(), np.float32)
        values.attrs["units"] = attributes[f"{movie.quantity()}_unit"]
        for dimension, name in zip(values.dims, ["frame_times", *"xyz"[: len(movie.axes)][::-1]], strict=True):
            file[name].attrs["units"] = attributes["time_unit" if name == "frame_times" else "length_unit"]
            file[name].make_scale(name)
            dimension.attach_scale(file[name])
        for index, frame in enumerate(frames):
            values[index] = frame


def _write_tiff(path: Path, movie: Movie, frames: Iterator[np.ndarray]) -> None:
    shape, about, spacing = movie.shape(), movie.attributes, np.resize(movie.pixels().spacing(), 3)
    shape = shape if len(shape) > 2 else (shape[0], 1, shape[1])
    metadata = {"axes": "TZYX" if len(shape) > 3 else "TYX", "finterval": 1 / about["frame_rate"]}
    metadata |= {"unit": about["length_unit"], "tunit": {"s": "sec"}.get(about["time_unit"], about["time_unit"])}
    metadata |= {"spacing": spacing[2], "fps": about["frame_rate"], "Info": movie.as_json()}
    pages = (rows[::-1] for frame in frames for rows in frame.reshape(-1, *shape[-2:]))
    options: About = {"resolution": tuple(np.clip(1 / spacing[:2], 2**-31, 2**31)), "metadata": metadata}
    with warnings.catch_warnings(action="ignore"):  # above 4 GB it tells of writing one header only, as ImageJ does
        tifffile.imwrite(path, pages, shape=shape, dtype=np.float32, imagej=True, **options)


def _content(path: Path) -> About:
    if path.is_dir():
        found = read_folder(path)
    elif h5py.is_hdf5(path):
        with h5py.File(path) as file:
            found = {name: one.item() if isinstance(one, np.generic) else one for name, one in file.attrs.items()}
            return found | ({name: file[name][...] for name in file} if found.get("format") == FORMAT else {})
    else:
        with tifffile.TiffFile(path) as file:
            found = json.loads((file.imagej_metadata or {})["Info"] if file.is_imagej else file.pages.first.description)
            pages = file.asarray()
            found[found.get("quantity", "potential")] = pages[..., ::-1, :] if "y" in found else pages
    return found | ({"y": found["y"][::-1]} if "y" in found else {})


def read(path: PathLike) -> tuple[Movie, np.ndarray]:
    path = Path(path) if isinstance(path, str | Path) and Path(path).is_dir() else existing_file(path)
    fits_in_memory(f"Replaying {path}", 3.0 * path.stat().st_size, "Export fewer frames or pixels.")
    try:
        found = _content(path)
        if found["format"] != FORMAT:
            raise KeyError("format")
    except (OSError, KeyError, TypeError, ValueError, IndexError, tifffile.TiffFileError):
        raise ValueError(f"{path} is truncated, or is not a potential of activejax's. Export it again.") from None
    check_version(path, found.get("format_version"), FORMAT_VERSION)
    quantity = found.get("quantity", "potential")
    if missing := [name for name in (quantity, *_NEEDED, *_SCALES) if name not in found]:
        raise ValueError(f"{path} lacks {', '.join(missing)}, so it was changed after its export. Export it again.")
    axes = [np.asarray(found.pop(name)) for name in "xyz" if name in found]
    times, mean, covariance = (np.asarray(found.pop(name)) for name in _ARRAYS)
    frames, reference = found.pop(quantity), found.pop("target_draws", None)
    positions = np.asarray(found.pop("start_positions")) if "start_positions" in found else None
    movie = Movie(found, axes, times, mean, covariance, positions, reference, _chamber(found))
    if frames.size != math.prod(movie.shape()):
        raise ValueError(f"{path} is truncated: it lacks some of its frames. Export it again.")
    return movie, frames.reshape(movie.shape())


def _chamber(found: About) -> Chamber | None:
    """It is taken out of what was found."""
    if "chamber_box" not in found:
        return None
    (low, high), solid, flow = (np.asarray(found.pop(name)) if name in found else None for name in _OF_CHAMBER)  # type: ignore[misc]
    fields = {"low": low, "high": high, "periodic": tuple(edge == PERIODIC for edge in found["edges"].split(","))}
    fields |= {
        "solid": None if solid is None else solid.T > 0,
        "flow": None if flow is None else flow.T.astype(np.float32),
    }
    return Chamber.from_stored(fields)
