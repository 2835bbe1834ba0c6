"""From rows of cells to the chosen columns, as numbers."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from activejax.base import checks
from activejax.readers import numbers, text_rows
from activejax.readers.cells import Cells
from activejax.readers.columns import Column, Where, distinct, equals, position
from activejax.readers.comments import Row
from activejax.readers.headers import find_table
from activejax.readers.numbers import holds_numbers, is_number_like
from activejax.readers.text_rows import Sheet

_CHUNK_CELLS = 500_000  # that are held as text at once
_SUMMARY_WORDS = {"total", "totals", "grand total", "sum", "mean", "average"}
_INDEX_NAMES = {"", "index", "idx", "id", "row", "rownames", "rowid", "unnamed: 0", "#", "no", "no.", "nr"}


class Text(NamedTuple):
    """Filled in with what is no number, by names that `distinct` has made so."""

    columns: dict[str, np.ndarray]  # of labels
    order: list[str]  # of these and the numeric columns
    codes: dict[str, np.ndarray]  # numeric columns that have leading zeros, as they are written
    left_out: list[str]
    may_be_chosen: bool = False

    @classmethod
    def empty(cls, may_be_chosen: bool = False) -> "Text":
        return cls({}, [], {}, [], may_be_chosen)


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
    text, head = text or Text.empty(), list(itertools.islice(sheet.rows, text_rows.HEAD))
    header, start, width = find_table(head, sheet, text.may_be_chosen)
    names, sample = _filled(header, width), [cells + [""] * (width - len(cells)) for _, cells in head[start:]]
    text.left_out.extend(
        f"line {number} (above the table)" for number, cells in head[:start] if cells[:width] != header
    )
    filters = {position(column, names): value for column, value in where.items()}
    numeric = [i for i in range(sheet.is_labelled, width) if holds_numbers([cells[i] for cells in sample])]
    asked = (
        [i for i in range(width) if i not in filters] if wanted is None else [position(one, names) for one in wanted]
    )
    may_be_labels = wanted is None or text.may_be_chosen
    chosen = [i for i in asked if i in numeric] if may_be_labels else list(asked)
    if wanted is None:
        may_count = not keeps_index and len(chosen) > 1
        if may_count and _is_index([cells[chosen[0]] for cells in sample], header[chosen[0]] if header else ""):
            checks.warn(f"Column {chosen[0]} only counts the rows, and was left out. Choose columns to keep it.")
            text.left_out.append(f"column {names[chosen.pop(0)]!r} (it counts the rows)")
    if not chosen and not text.may_be_chosen:
        raise ValueError("No column holds numbers. Check the separator and the decimal mark.")
    decimal = decimal or numbers.decimal_mark(cells[i] for cells in sample for i in numeric if is_number_like(cells[i]))

    rows = _even_rows(_without_totals(itertools.chain(head[start:], sheet.rows)), width, header, sheet)
    others = [i for i in range(width) if i not in numeric and i not in chosen]
    read = {i: Cells(names[i], decimal, is_text=as_text or i in others) for i in [*chosen, *others]}
    while chunk := list(itertools.islice(rows, max(1, _CHUNK_CELLS // width))):
        for column, value in filters.items():
            chunk = list(itertools.compress(chunk, equals([cells[column] for _, cells in chunk], value, decimal)))
        for i, column_cells in read.items():
            column_cells.extend([row[i] for _, row in chunk], [number for number, _ in chunk], may_be_labels)
    text.left_out.extend(sheet.left_out)
    if as_text:
        return np.array([read[i].labels() for i in chosen], str).T, [names[i] for i in chosen]
    for i in (i for i in others if i in asked and header and header[i] and read[i].is_empty()):
        checks.warn(f"Column {names[i]!r} has no values, and was left out.")
    return gathered(read, names, asked, text)


def gathered(read: dict[int, Cells], names: list[str], asked: list[int], text: Text) -> tuple[np.ndarray, list[str]]:
    """The columns that have turned out to hold numbers. The others go into `text`."""
    unique, count = distinct(names), next(iter(read.values())).count
    values = {i: column.numbers() for i, column in read.items()}
    labelled = [i for i, column in read.items() if values[i] is None and not column.is_empty()]
    chosen = [i for i in asked if values.get(i) is not None]
    text.columns.update({unique[i]: np.array(list(map(_unescaped, read[i].labels())), object) for i in labelled})
    text.codes.update({unique[i]: np.array(read[i].labels(), object) for i in chosen if read[i].has_leading_zeros()})
    text.order.extend(unique[i] for i in asked if i in chosen or i in labelled)
    text.left_out.extend(f"column {names[i]!r} (text)" for i in asked if i in labelled)
    return np.array([values[i] for i in chosen]).reshape(len(chosen), count).T.copy(), [names[i] for i in chosen]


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


def _even_rows(rows: Iterator[Row], width: int, header: list[str] | None, sheet: Sheet) -> Iterator[Row]:
    for number, cells in rows:
        if len(cells) != width and (len(cells) < width or any(cells[width:])):
            raise ValueError(
                f"Line {number} has {len(cells)} cells where the others have {width}: "
                f"{(sheet.separator or ' ').join(cells)[:60]!r}. Mend it, or start it with # to skip it."
            )
        if cells == header and not all(map(is_number_like, cells)):  # as in files that were joined
            sheet.left_out.append(f"line {number} (the header again)")
        else:
            yield number, cells
