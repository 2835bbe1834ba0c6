"""`read_samples`: points from a table, as people really save them."""

import dataclasses
import itertools
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from activejax import _checks
from activejax.files import numbers, text_rows
from activejax.files.atomic import PathLike, existing_file
from activejax.files.layout import find_table, holds_numbers
from activejax.files.text_rows import Row, Sheet, is_number_like

_CHUNK_CELLS = 500_000
_MOST_BYTES = 16 * 10**9
_SUMMARY_WORDS = {"total", "totals", "grand total", "sum", "mean", "average"}
_INDEX_NAMES = {"", "index", "idx", "id", "row", "rownames", "rowid", "unnamed: 0", "#", "no", "no.", "nr"}


@dataclasses.dataclass(frozen=True)
class Samples:
    """`values` has shape (rows, columns), in float64. `dropped` counts the rows left out for missing values."""

    values: np.ndarray
    columns: tuple[str, ...]
    dropped: int


def read_samples(
    path: PathLike,
    columns: Sequence[str | int] | None = None,
    *,
    where: Mapping[str | int, Any] | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Samples:
    """Read points from CSV, TSV, space-padded text, PLUMED or GROMACS output, xlsx, NPY or NPZ.

    Rows with a missing or infinite value in a chosen column are dropped, with a warning.

    Args:
        path: the file. Its kind is told from its content.
        columns: names, or numbers from 0. By default, every numeric column but an index.
        where: keep the rows that have these values, such as `{"dataset": "dino"}`.
        separator, decimal, encoding: for a text file that is ambiguous. Found from the file by default.

    Returns:
        An object with `.values` (rows, columns), `.columns` and `.dropped`.
    """
    path = existing_file(path)
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is over the limit of {_checks.size_text(_MOST_BYTES)}. Use a part of it.")
    wanted = [columns] if isinstance(columns, str | int) else columns
    if wanted is not None and len(wanted) == 0:
        raise ValueError("columns is empty. Name at least one, or leave it out.")
    if decimal is not None:
        _checks.choice("decimal mark", decimal, (".", ","))
    with open(path, "rb") as file:
        start = file.read(6)
    try:
        if start == b"\x93NUMPY" or (start.startswith(b"PK\3\4") and _is_npz(path)):
            values, names = _from_arrays(path, wanted, where or {})
        else:
            is_workbook = start.startswith(b"PK\3\4")
            sheet = text_rows.open_workbook(path) if is_workbook else text_rows.open_text(path, encoding, separator)
            values, names = _from_sheet(sheet, wanted, where or {}, decimal)
    except ValueError as error:
        raise ValueError(str(error) if str(path) in str(error) else f"Cannot read {path}. {error}") from None
    complete = np.isfinite(values).all(axis=1)
    if not complete.any():
        cause = "Every row misses a value in the chosen columns" if len(values) else f"No row has {dict(where or {})}"
        raise ValueError(f"{path}: {cause}. Choose other columns or rows.")
    dropped = int(len(values) - complete.sum())
    if dropped:
        _checks.warn(
            f"Dropped {dropped:,} of {len(values):,} rows of {path}, for missing values in the chosen columns."
        )
    return Samples(values[complete] if dropped else values, tuple(names), dropped)


def _position(column: str | int, names: list[str]) -> int:
    for tidy in (str, lambda name: name.strip().casefold()):
        found = [i for i, name in enumerate(names) if isinstance(column, str) and tidy(name) == tidy(column)]
        if len(found) > 1:
            raise ValueError(f"Columns {found} are all named {column!r}. Choose by number.")
        if found:
            return found[0]
    if str(column).isdigit():
        return _checks.count("A column's number", int(column), least=0, most=len(names) - 1)
    return names.index(_checks.choice("column", column, names))


def _filled(names: Sequence[str] | None, width: int) -> list[str]:
    # The apostrophe is what keeps a name such as "=x" from being a formula in our own files.
    given = [name[1:] if name[:1] == "'" and name[1:2] in tuple("=+-@'#%/") else name for name in names or [""] * width]
    return [name or f"x{i}" for i, name in enumerate(given)]


def _is_npz(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return all(name.endswith(".npy") for name in archive.namelist())
    except zipfile.BadZipFile:
        raise ValueError("It is a truncated or damaged NPZ or xlsx file. Copy or save it again.") from None


def _from_arrays(
    path: Path, wanted: Sequence[str | int] | None, where: Mapping[Any, Any]
) -> tuple[np.ndarray, list[str]]:
    try:
        with open(path, "rb") as file:
            loaded = np.load(file, allow_pickle=False)
            arrays = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, EOFError, zipfile.BadZipFile, MemoryError) as error:
        raise ValueError(
            f"It is truncated, or holds pickled objects ({error}). Save plain arrays of numbers."
        ) from None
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
    chosen = numeric if wanted is None else [_position(column, names) for column in wanted]
    if not chosen or set(chosen) - set(numeric):
        raise ValueError("A chosen column does not hold real numbers. Choose others.")
    keep = np.ones(len(data[0]), bool)
    for column, value in where.items():
        keep &= _equals(data[_position(column, names)].astype(str).tolist(), value, ".")
    return np.stack([data[i][keep] for i in chosen], axis=1, dtype=np.float64), [names[i] for i in chosen]


def _equals(cells: list[str], value: Any, decimal: str) -> np.ndarray:
    same = np.array(cells, str) == str(value).strip()
    if is_number_like(str(value)):
        same |= numbers.parse(cells, decimal)[0] == numbers.parse([str(value)], ".")[0]
    return same


def _from_sheet(
    sheet: Sheet, wanted: Sequence[str | int] | None, where: Mapping[Any, Any], decimal: str | None
) -> tuple[np.ndarray, list[str]]:
    head = list(itertools.islice(sheet.rows, text_rows.HEAD))
    header, start, width = find_table(head, sheet)
    names, sample = _filled(header, width), [cells + [""] * (width - len(cells)) for _, cells in head[start:]]
    filters = {_position(column, names): value for column, value in where.items()}
    numeric = [i for i in range(width) if holds_numbers([cells[i] for cells in sample])]
    if wanted is not None:
        chosen = [_position(column, names) for column in wanted]
    else:
        chosen = [i for i in numeric if i not in filters]
        for i, name in enumerate(header or ()):
            if name and all(numbers.is_missing(cells[i]) for cells in sample):
                _checks.warn(f"Column {name!r} has no values in the first rows, and was left out.")
        if len(chosen) > 1 and _is_index([cells[chosen[0]] for cells in sample], header[chosen[0]] if header else ""):
            _checks.warn(
                f"Column {chosen.pop(0)} only counts the rows, and was left out. To keep it, choose the columns."
            )
    if not chosen:
        raise ValueError("No column holds numbers. Check the separator and the decimal mark.")
    decimal = decimal or numbers.decimal_mark(cells[i] for cells in sample for i in numeric if is_number_like(cells[i]))

    rows = _even_rows(_without_totals(itertools.chain(head[start:], sheet.rows)), width, header, sheet.separator)
    blocks = [np.empty((0, len(chosen)))]
    while chunk := list(itertools.islice(rows, max(1, _CHUNK_CELLS // width))):
        for column, value in filters.items():
            chunk = list(itertools.compress(chunk, _equals([cells[column] for _, cells in chunk], value, decimal)))
        blocks.append(np.stack([_column(chunk, i, names[i], decimal) for i in chosen], axis=1))
    return np.concatenate(blocks), [names[i] for i in chosen]


def _is_index(cells: list[str], name: str) -> bool:
    if name.casefold() not in _INDEX_NAMES or len(cells) < 3 or not all(cell.isdigit() for cell in cells):
        return False
    return bool((np.diff([int(cell) for cell in cells]) > 0).all())


def _without_totals(rows: Iterator[Row]) -> Iterator[Row]:
    last = next(rows)
    for row in rows:
        yield last
        last = row
    if last[1][0].rstrip(":").casefold() in _SUMMARY_WORDS:
        _checks.warn(f"Line {last[0]} is a summary ({last[1][0]!r}), and was left out.")
    else:
        yield last


def _even_rows(rows: Iterator[Row], width: int, header: list[str] | None, separator: str | None) -> Iterator[Row]:
    for number, cells in rows:
        if len(cells) != width and (len(cells) < width or any(cells[width:])):
            raise ValueError(
                f"Line {number} has {len(cells)} cells where the others have {width}: "
                f"{(separator or ' ').join(cells)[:60]!r}. Mend it, or start it with # to skip it."
            )
        if cells != header or all(map(is_number_like, cells)):  # files that were joined repeat their header
            yield number, cells


def _column(rows: list[Row], index: int, name: str, decimal: str) -> np.ndarray:
    values, unreadable = numbers.parse([cells[index] for _, cells in rows], decimal)
    if unreadable.any():
        number, cells = rows[int(np.argmax(unreadable))]
        raise ValueError(
            f"Line {number}, column {name!r}: {cells[index][:40]!r} is not a number with {decimal!r} as the decimal "
            "mark. Mend it, write NA for a missing value, or choose other columns."
        )
    return values
