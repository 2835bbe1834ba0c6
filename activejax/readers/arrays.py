"""Tables in NPY and NPZ files."""

import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from activejax.readers.columns import Column, Where, equals, position


def is_npz(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return all(name.endswith(".npy") for name in archive.namelist())
    except zipfile.BadZipFile:
        raise ValueError("It is a truncated or damaged NPZ or xlsx file. Copy or save it again.") from None


def from_arrays(path: Path, wanted: Sequence[Column] | None, where: Where) -> tuple[np.ndarray, list[str]]:
    try:
        with open(path, "rb") as file:
            loaded = np.load(file, allow_pickle=False)
            arrays = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, EOFError, zipfile.BadZipFile, MemoryError) as error:
        raise ValueError(f"It is truncated, or holds pickled objects ({error}). Save plain arrays.") from None
    if wanted is not None and len(wanted) == 1 and np.ndim(arrays.get(str(wanted[0]), 0)) > 1:
        arrays, wanted = {"": arrays[str(wanted[0])]}, None
    if len(arrays) == 1 and (only := next(iter(arrays.values()))).dtype.names:
        arrays = {name: only[name] for name in only.dtype.names}
    elif len(arrays) == 1 and only.ndim > 0 and only.size:
        arrays = {f"x{i}": column for i, column in enumerate(only.reshape(len(only), -1).T)}
    if len({array.shape for array in arrays.values()}) != 1 or next(iter(arrays.values())).ndim != 1:
        shapes = {name: array.shape for name, array in arrays.items()}
        raise ValueError(f"Its arrays make no table: {shapes}. Give the name of one as the only column.")
    names, data = list(arrays), list(arrays.values())
    numeric = [i for i, column in enumerate(data) if column.dtype.kind in "iufb"]
    chosen = numeric if wanted is None else [position(column, names) for column in wanted]
    if not chosen or set(chosen) - set(numeric):
        raise ValueError("A chosen column does not hold real numbers. Choose others.")
    keep = np.ones(len(data[0]), bool)
    for column, value in where.items():
        keep &= equals(data[position(column, names)].astype(str).tolist(), value, ".")
    return np.stack([data[i][keep] for i in chosen], axis=1, dtype=np.float64), [names[i] for i in chosen]
