"""A folder of pictures, laid out as torchvision and Hugging Face do, as one stack of one size and kind."""

import csv
import json
import re
import statistics
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from activejax.readers.pictures import read_pixels

_CLUTTER = ("thumbs.db", "desktop.ini", "__macosx")  # that operating systems leave in folders
_TRAINING = {"train", "training"}
_OTHER_SPLITS = {"test", "testing", "val", "valid", "validation", "dev", "eval", "evaluation", "holdout"}
_MOST_NUMBERS, _MOST_SIDE = 64 * 64 * 4, 64  # that a network is trained on


def read_folder(folder: Path) -> tuple[np.ndarray, np.ndarray | None, tuple[str, ...]]:
    """The pictures, their labels if all have one, and notes of what was skipped or converted."""
    parts = (path.relative_to(folder) for path in sorted(folder.rglob("*")) if path.is_file())
    files = [path for path in parts if not any(part[0] == "." or part.casefold() in _CLUTTER for part in path.parts)]
    suffixes = {"", *(suffix for suffix, kind in Image.registered_extensions().items() if kind in Image.OPEN)} - {".h5"}
    paths = [one for one in files if one.suffix.lower() in suffixes and (one.suffix or not one.name.isupper())]
    if not paths:
        raise ValueError(f"The folder {folder} holds no pictures. Check the path.")
    others = sorted(set(files) - set(paths))
    notes = [f"Skipped {len(others):,} other files, such as {others[0]}"] if others else []
    paths, classes, held_out = _of_training_split(paths)
    notes += [f"Left out {', '.join(held_out)}, so that those pictures stay unseen"] if held_out else []
    listed = _listed_labels(folder, others)
    labels = [listed.get(path) or name for path, name in zip(paths, classes, strict=True)]
    if any(labels) and not all(labels):
        notes.append(f"No labels are used, since {paths[labels.index(None)]} is in no subfolder")
    images, changes = _stacked([folder / path for path in paths])
    return images, np.array(labels) if all(labels) else None, (*notes, *changes)


def _of_training_split(paths: list[Path]) -> tuple[list[Path], list[str | None], list[str]]:
    """Its pictures; the folder that tells each one's class, if any; and the names of the other splits."""
    folders, held_out = {path: list(path.parts[:-1]) for path in paths}, list[str]()
    for depth in range(min(map(len, folders.values()))):
        names = {parts[depth] for parts in folders.values()}
        words = {name: set(re.split(r"[\W_]+", name.casefold())) for name in names}
        if all(one & (_TRAINING | _OTHER_SPLITS) for one in words.values()):
            kept = {name for name in names if words[name] & _TRAINING} or names
            folders = {
                path: parts[:depth] + parts[depth + 1 :] for path, parts in folders.items() if parts[depth] in kept
            }
            held_out = sorted(name.casefold() for name in names - kept)
            break
    # A folder that holds all of them, such as "data", tells nothing.
    while len({tuple(parts[:1]) for parts in folders.values()}) == 1 and any(parts[1:] for parts in folders.values()):
        folders = {path: parts[1:] for path, parts in folders.items()}
    classes = [parts[0] if parts else None for parts in folders.values()]
    return list(folders), [None] * len(classes) if held_out and len(set(classes)) == 1 else classes, held_out


def _listed_labels(folder: Path, others: list[Path]) -> dict[Path, str]:
    labels: dict[Path, str] = {}
    for path in (path for path in others if path.name in ("metadata.csv", "metadata.jsonl")):
        lines = (folder / path).read_text("utf-8-sig", "replace").splitlines()
        try:
            rows = csv.DictReader(lines) if path.suffix == ".csv" else map(json.loads, filter(str.strip, lines))
            labels |= {path.parent / row["file_name"]: str(row["label"]).strip() for row in rows}
        except (KeyError, TypeError, ValueError, csv.Error):  # it holds captions, or something else
            continue
    return labels


def _white(dtype: np.dtype) -> int:
    return {"u1": 255, "u2": 65_535}.get(dtype.str[1:], 1)


def _layers(path: Path) -> tuple[np.ndarray, np.ndarray | None, np.dtype]:
    """The colours (height, width, 1 or 3) and any opacity, from 0 to 1; and the file's type of number."""
    pixels = np.atleast_3d(read_pixels(path, keep_colour=True))
    values = pixels / np.float32(_white(pixels.dtype))
    has_opacity = pixels.shape[2] in (2, 4) and values[..., -1].min() < 1
    return values[..., : 1 if pixels.shape[2] < 3 else 3], values[..., -1:] if has_opacity else None, pixels.dtype


def _stacked(paths: list[Path]) -> tuple[np.ndarray, list[str]]:
    kinds, brightness = [], []
    for colours, opacity, dtype in map(_layers, paths):
        kinds.append((colours.shape[:2], colours.shape[2], dtype))
        brightness += [] if opacity is None else [np.sum(colours * opacity) / (colours.shape[2] * opacity.sum() + 1e-9)]
    size, _, dtype = (statistics.mode(each) for each in zip(*kinds, strict=True))
    channels = max(kind[1] for kind in kinds)
    if size[0] * size[1] * channels > _MOST_NUMBERS:
        size = max(size[0] * _MOST_SIDE // max(size), 1), max(size[1] * _MOST_SIDE // max(size), 1)
    ground = float(np.mean(brightness or 0) < 0.6)  # on which the shapes show
    with tempfile.TemporaryFile() as store:
        for colours, opacity, _ in map(_layers, paths):
            if opacity is not None:
                is_hidden = np.abs((colours - ground) * opacity).max() < 0.1
                colours = colours * opacity + abs(ground - is_hidden) * (1 - opacity)
            if colours.shape[:2] != size:
                planes = (Image.fromarray(plane) for plane in np.moveaxis(colours, 2, 0).astype(np.float32))
                fitted = (ImageOps.fit(plane, size[::-1], Image.Resampling.HAMMING) for plane in planes)
                colours = np.dstack(list(map(np.asarray, fitted)))
            pixels = np.broadcast_to(colours * _white(dtype), (*size, channels))
            store.write((pixels if dtype.kind == "f" else pixels.round()).astype(dtype).tobytes())
        store.flush()
        images = np.memmap(store, dtype, "r", 0, (len(paths), *size, channels)[: 3 + (channels > 1)])
    counts = [sum(kind[place] != wanted for kind in kinds) for place, wanted in enumerate((size, channels, dtype))]
    changes = [f"scaled and cropped to {size[0]} × {size[1]}", "turned from grey to colour", f"turned to {dtype}"]
    done = zip([*counts, len(brightness)], [*changes, f"laid on {'white' if ground else 'black'}"], strict=True)
    return images, [f"{count:,} {change}" for count, change in done if count]
