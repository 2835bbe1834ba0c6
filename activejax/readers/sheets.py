"""From rows of cells to the chosen columns, as numbers."""

import itertools
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from activejax.base import checks
from activejax.readers import numbers, text_rows
from activejax.readers.columns import Column, Where, equals, position
from activejax.readers.headers import find_table, holds_numbers
from activejax.readers.text_rows import Row, Sheet, is_number_like

_CHUNK_CELLS = 500_000
_SUMMARY_WORDS = {"total", "totals", "grand total", "sum", "mean", "average"}
_INDEX_NAMES = {"", "index", "idx", "id", "row", "rownames", "rowid", "unnamed: 0", "#", "no", "no.", "nr"}


class Text(NamedTuple):
    """Filled in with the columns that hold no numbers, and the names of all that were asked for."""

    columns: dict[str, np.ndarray]
    order: list[str]
    may_be_chosen: bool = False


def _unescaped(cell: str) -> str:
    """The apostrophe is what keeps text such as "=x" from being a formula in our own files."""
    return cell[1:] if cell[:1] == "'" and cell[1:2] in tuple("=+-@'#%/") else cell


def _filled(names: Sequence[str] | None, width: int) -> list[str]:
    return [_unescaped(name) or f"x{i}" for i, name in enumerate(names or [""] * width)]


def from_sheet(
    sheet: Sheet,
    wanted: Sequence[Column] | None,
    where: Where,
    decimal: str | None,
    as_text: bool = False,
    keeps_index: bool = False,
    text: Text | None = None,
) -> tuple[np.ndarray, list[str]]:
    head = list(itertools.islice(sheet.rows, text_rows.HEAD))
    header, start, width = find_table(head, sheet)
    names, sample = _filled(header, width), [cells + [""] * (width - len(cells)) for _, cells in head[start:]]
    filters = {position(column, names): value for column, value in where.items()}
    numeric = [i for i in range(width) if holds_numbers([cells[i] for cells in sample])]
    if wanted is not None:
        chosen = asked = [position(column, names) for column in wanted]
        chosen = [i for i in chosen if i in numeric] if text and text.may_be_chosen else chosen
    else:
        chosen, asked = [i for i in numeric if i not in filters], [i for i in range(width) if i not in filters]
        for i, name in enumerate(header or ()):
            if name and all(numbers.is_missing(cells[i]) for cells in sample):
                checks.warn(f"Column {name!r} has no values in the first rows, and was left out.")
        may_count = not keeps_index and len(chosen) > 1
        if may_count and _is_index([cells[chosen[0]] for cells in sample], header[chosen[0]] if header else ""):
            checks.warn(f"Column {chosen.pop(0)} only counts the rows, and was left out. Choose columns to keep it.")
    if not chosen:
        raise ValueError("No column holds numbers. Check the separator and the decimal mark.")
    decimal = decimal or numbers.decimal_mark(cells[i] for cells in sample for i in numeric if is_number_like(cells[i]))

    rows = _even_rows(_without_totals(itertools.chain(head[start:], sheet.rows)), width, header, sheet.separator)
    blocks = [np.empty((0, len(chosen)), str if as_text else float)]
    others = (i for i in range(width) if text and i not in numeric and i not in chosen)
    words = {i: list[str]() for i in others if not all(numbers.is_missing(row[i]) for row in sample)}
    while chunk := list(itertools.islice(rows, max(1, _CHUNK_CELLS // width))):
        for column, value in filters.items():
            chunk = list(itertools.compress(chunk, equals([cells[column] for _, cells in chunk], value, decimal)))
        read = [[row[i] for _, row in chunk] if as_text else _column(chunk, i, names[i], decimal) for i in chosen]
        blocks.append(np.array(read, str if as_text else float).T)
        for i, cells in words.items():
            cells += [sys.intern(_unescaped(row[i])) for _, row in chunk]
    if text:
        text.columns.update({names[i]: np.array(cells, object) for i, cells in words.items()})
        text.order.extend(names[i] for i in asked)
    return np.concatenate(blocks), [names[i] for i in chosen]


def _is_index(cells: list[str], name: str) -> bool:
    if name.casefold() not in _INDEX_NAMES or len(cells) < 3 or not all(cell.isdigit() for cell in cells):
        return False
    return bool((np.diff([int(cell) for cell in cells]) > 0).all())


def is_summary(row: Row) -> bool:
    """With a warning if so."""
    if found := row[1][0].rstrip(":").casefold() in _SUMMARY_WORDS:
        checks.warn(f"Line {row[0]} is a summary ({row[1][0]!r}), and was left out.")
    return found


def _without_totals(rows: Iterator[Row]) -> Iterator[Row]:
    last = next(rows)
    for row in rows:
        yield last
        last = row
    if not is_summary(last):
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
