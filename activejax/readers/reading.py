"""`read_samples`: points from a table, as people really save them."""

import contextlib
import dataclasses
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np

from activejax.base import checks
from activejax.base.limits import size_text
from activejax.readers import text_rows
from activejax.readers.arrays import from_arrays, is_npz
from activejax.readers.columns import Column, Where
from activejax.readers.sheets import Text, from_sheet
from activejax.storage.files import PathLike, existing_file

_MOST_BYTES = 16 * 10**9  # of a file that is read whole


@dataclasses.dataclass(frozen=True)
class Samples:
    """`values` has shape (rows, columns), in float64. `dropped` counts the rows left out for missing values."""

    values: np.ndarray
    columns: tuple[str, ...]
    dropped: int
    text: Text = dataclasses.field(default_factory=Text.empty, repr=False)  # for `train` to take or leave

    @property
    def left_out(self) -> tuple[str, ...]:
        """All else of the file that is not in `values`, in words: titles, comments and columns of text."""
        return tuple(self.text.left_out)


def complete_rows(
    values: np.ndarray, names: Sequence[str], text: Text, complete: np.ndarray, path: PathLike
) -> Samples:
    if dropped := int(len(values) - complete.sum()):
        checks.warn(f"Dropped {dropped:,} of {len(values):,} rows of {path}, which miss a chosen value.")
    words, codes = ({name: cells[complete] for name, cells in part.items()} for part in (text.columns, text.codes))
    return Samples(
        values[complete] if dropped else values, tuple(names), dropped, text._replace(columns=words, codes=codes)
    )


def read_samples(
    path: PathLike,
    columns: Sequence[Column] | None = None,
    *,
    where: Where | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: str = "drop",
) -> Samples:
    """Read points from CSV, TSV, space-padded text, PLUMED, GROMACS or LAMMPS output, xlsx, NPY or NPZ.

    Rows with a missing or infinite value in a chosen column are dropped, with a warning.

    Args:
        path: the file. Its kind is told from its content.
        columns: names, or numbers from 0. By default, every numeric column but an index.
        where: keep the rows that have these values, such as `{"dataset": "dino"}`.
        separator, decimal, encoding: for a text file that is ambiguous. Found from the file by default.
        missing: "keep" keeps rows with a blank, as NaN, for `train` to learn.

    Returns:
        An object with `.values` (rows, columns), `.columns`, `.dropped` (a count of rows) and `.left_out`, which
        names all else that was passed over.

    Examples:
        >>> _ = Path("rows.csv").write_text("length;mass\\n1,5;20\\n2,5;30\\n")
        >>> aj.read_samples("rows.csv").values.tolist()
        [[1.5, 20.0], [2.5, 30.0]]
    """
    values, names, _ = read_table(path, columns, where, separator, decimal, encoding, text=(text := Text.empty()))
    complete = are_complete(values, checks.choice("value of missing", missing, ("drop", "keep")) == "keep")
    if not complete.any():
        cause = "Every row misses a value in the chosen columns" if len(values) else f"No row has {dict(where or {})}"
        raise ValueError(f"{path}: {cause}. Choose other columns or rows.")
    return complete_rows(values, names, text, complete, path)


def are_complete(values: np.ndarray, keeps_blanks: bool) -> np.ndarray:
    return (~np.isinf(values) if keeps_blanks else np.isfinite(values)).all(axis=1)


def read_table(
    path: PathLike,
    columns: Sequence[Column] | None = None,
    where: Where | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    as_text: bool = False,
    keeps_index: bool = False,
    text: Text | None = None,
    labelled: Collection[str] = (),
) -> tuple[np.ndarray, list[str], list[str]]:
    """Every row, with NaN for what is missing; the columns' names; and the comments at the top."""
    wanted = [columns] if isinstance(columns, str | int) else columns
    if wanted is not None and len(wanted) == 0:
        raise ValueError("columns is empty. Name at least one, or leave it out.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    with naming(path):
        sheet = open_sheet(path, encoding, separator, labelled)
        if sheet is None:
            return *from_arrays(Path(path), wanted, where or {}), []
        return *from_sheet(sheet, wanted, where or {}, decimal, as_text, keeps_index, text), sheet.comments


def open_sheet(
    path: PathLike,
    encoding: str | None = None,
    separator: str | None = None,
    labelled: Collection[str] = (),
    as_tracks: bool = False,
) -> text_rows.Sheet | None:
    """None for one of NumPy's files. `labelled` names the columns that are known to hold labels."""
    path = existing_file(path)
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is over the limit of {size_text(_MOST_BYTES)}. Use a part of it.")
    with open(path, "rb") as file:
        start = file.read(6)
    if start.startswith(b"PK\3\4"):
        return None if is_npz(path) else text_rows.open_workbook(path, labelled)
    return None if start == b"\x93NUMPY" else text_rows.open_text(path, encoding, separator, labelled, as_tracks)


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Errors within this name the file."""
    path = existing_file(path)
    try:
        yield
    except ValueError as error:
        raise ValueError(str(error) if str(path) in str(error) else f"Cannot read {path}. {error}") from None
