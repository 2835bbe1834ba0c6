"""Points as CSV or NPY."""

import csv
import json
from collections.abc import Iterable, Sequence

import numpy as np

from activejax.storage.files import PathLike, replacing


def as_text(cell: str) -> str:
    """Keep a spreadsheet from taking a user's text for a formula, and a reader for a comment."""
    cell = " ".join(cell.split())
    return "'" + cell if cell[:1] in tuple("=+-@'#%/") else cell


def axis_names(columns: Sequence[str] | None, dim: int) -> list[str]:
    return list(columns or ("xyz"[:dim] if dim <= 3 else (f"x{i}" for i in range(dim))))


def write_csv(
    path: PathLike,
    names: Sequence[str],
    blocks: Iterable[np.ndarray],
    formats: str | list[str],
    labels: str | None = None,
) -> None:
    with replacing(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, names))
        for block in blocks:
            if labels is None:
                np.savetxt(file, block, formats, ",")
                continue
            columns = labelled(block, labels)
            texts = (map(as_text, one) if one.dtype.kind == "U" else np.char.mod(formats, one) for one in columns)
            writer.writerows(zip(*texts, strict=True))


def labelled(positions: np.ndarray, labels: str | None) -> list[np.ndarray]:
    """The columns, with each category's label in place of its code. One that is not finite gets "" or NaN."""
    columns = list(positions.T)
    for axis, names in json.loads(labels or "{}").items():
        codes = np.where(np.isfinite(columns[int(axis)]), columns[int(axis)], -1).astype(int)
        columns[int(axis)] = np.array([*names, "" if isinstance(names[0], str) else np.nan])[codes]
    return columns


def exact_format(values: np.ndarray) -> str:
    return "%.9g" if values.dtype == np.float32 else "%.17g"
