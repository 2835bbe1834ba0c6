"""A projector's frames as a folder of 8-bit PNG files, through the user's table of grey level against speed."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from activejax.base import checks
from activejax.particles.units import About
from activejax.readers.reading import read_samples
from activejax.storage.files import is_path, replacing

_ABOUT = "frames.json"


def speeds_of_levels(table: object, least: float, most: float) -> np.ndarray:
    """The speed at each of the 256 grey levels, with NaN for those that are not to be used."""
    rows = read_samples(table).values if is_path(table) else checks.parameter_array("light_table", table)
    if rows.ndim != 2 or rows.shape[1] != 2 or len(rows) < 2 or rows[:, 0].min() < 0 or not 1 < rows[:, 0].max() <= 255:
        raise ValueError("light_table must have two or more rows, each a grey level from 0 to 255 and its speed.")
    levels, which = np.unique(rows[:, 0], return_inverse=True)
    speeds = np.interp(np.arange(256), levels, np.bincount(which, rows[:, 1]) / np.bincount(which), np.nan, np.nan)
    low, high = np.nanmin(speeds), np.nanmax(speeds)
    if low > least + 0.02 * (most - least) or high < most - 0.02 * (most - least):
        raise ValueError(
            f"light_table gives speeds from {low:.3g} to {high:.3g}, and the protocol was designed for {least:.3g} to "
            f"{most:.3g}. Check its units, or design for the speeds that the light can give."
        )
    return np.where((speeds >= least) & (speeds <= most), speeds, np.nan)


def write_folder(folder: Path, as_json: Callable[..., str], frames: Iterator[np.ndarray], speeds: np.ndarray) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ValueError(f"{folder} exists and is not an empty folder. Choose another, or remove it.")
    usable = np.flatnonzero(np.isfinite(speeds))
    usable = usable[np.argsort(speeds[usable])]
    between = (speeds[usable][1:] + speeds[usable][:-1]) / 2
    with replacing(folder, is_folder=True) as temporary:
        temporary.mkdir()
        for index, frame in enumerate(frames):
            grey = usable[np.searchsorted(between, np.atleast_2d(frame)[::-1])].astype(np.uint8)
            Image.fromarray(grey).save(temporary / f"frame_{index:06d}.png")
        (temporary / _ABOUT).write_text(as_json(speed_of_level=np.nan_to_num(speeds).tolist()))
        if folder.exists():
            folder.rmdir()


def read_folder(folder: Path) -> About:
    found = json.loads((folder / _ABOUT).read_text())
    speeds = np.array(found.pop("speed_of_level"), np.float32)
    pictures = (Image.open(folder / f"frame_{index:06d}.png") for index in range(len(found["frame_times"])))
    return found | {"speed": np.stack([speeds[np.asarray(picture)[::-1]] for picture in pictures])}
