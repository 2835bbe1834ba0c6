"""What is a comment. A line that starts as one does is a row, if it fits a table whose first column has labels."""

import collections
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from activejax.base import checks
from activejax.readers.numbers import holds_numbers, is_missing, is_number_like

Row = tuple[int, list[str]]  # the line's number, and its cells
MARK = re.compile(r'\s*"?(#(?!N/A|DIV/0!|NUM!|VALUE!)|@|%|//|&\s*$)')
_MARKS = "#@%/ "


class Record(NamedTuple):
    number: int
    cells: list[str]
    marked: str | None  # the whole line, if it starts as a comment does


class CommentRule(NamedTuple):
    width: int
    numeric: list[int]  # the columns
    has_labels: bool  # in the first column
    begins: int  # the line of the header, above which a mark always means a comment
    is_spaced: bool  # whether spaces separate the cells

    @classmethod
    def of(cls, head: list[Record], separator: str | None) -> "CommentRule":
        numbered = [record for record in head if any(map(is_number_like, record.cells))]
        top = next((record.number for record in head if not record.marked and any(record.cells)), 0)
        widths = [len(one.cells) for one in numbered[::-1] for _ in range(1 if one.marked else 2) if one.number >= top]
        width = collections.Counter(widths).most_common(1)[0][0] if widths else 0
        unmarked = [record for record in numbered if not record.marked and len(record.cells) == width]
        rows = [record.cells for record in unmarked or numbered if len(record.cells) == width]
        numeric = [i for i in range(width) if holds_numbers([cells[i] for cells in rows])]
        first_row = unmarked[0].number if unmarked else float("inf")
        names = (one.number for one in head if not one.marked and one.number < first_row and len(one.cells) == width)
        return cls(width, numeric, 0 not in numeric, next(names, 0), separator == " ")

    def with_labels(self) -> "CommentRule":
        return self._replace(numeric=[i for i in self.numeric if i > 0], has_labels=True)

    def _fits(self, record: Record) -> bool:
        cells = [record.cells[0].lstrip(_MARKS), *record.cells[1:]]
        cells = cells[1:] if self.is_spaced and not cells[0] and not self.has_labels else cells
        values = [cells[i] for i in self.numeric] if len(cells) == self.width else []
        is_numbers = any(map(is_number_like, values)) and all(is_number_like(one) or is_missing(one) for one in values)
        return is_numbers and record.number > self.begins

    def is_comment(self, record: Record) -> bool:
        return record.marked is not None and not (self.has_labels and self._fits(record))

    def rows(self, records: Iterable[Record], left_out: list[str]) -> Iterator[Row]:
        """Lines that could be meant the other way get a warning, once all are read."""
        kinds: dict[str, list[int]] = {"comments": [], "blank": [], "dropped": [], "kept": []}
        for record in records:
            if not any(record.cells):
                kinds["blank"].append(record.number)
            elif self.is_comment(record):
                could_be_row = self._fits(record) or self._has_the_width(record)
                kinds["dropped" if could_be_row else "comments"].append(record.number)
            else:
                if record.marked and re.match(r"\W+\s", record.marked):
                    kinds["kept"].append(record.number)
                yield record.number, record.cells
        if kinds["dropped"]:
            checks.warn(f"Left out as comments, though they look like rows: {_lines(kinds['dropped'])}.")
        if kinds["kept"]:
            checks.warn(
                f"Kept as rows, though they start as comments do: {_lines(kinds['kept'])}. Delete any that are."
            )
        named = {"comments": sorted(kinds["comments"] + kinds["dropped"]), "blank": kinds["blank"]}
        left_out.extend(f"{_lines(numbers)} ({kind})" for kind, numbers in named.items() if numbers)

    def _has_the_width(self, record: Record) -> bool:
        """Such as a row whose label is among numbers, or whose numbers are all missing or mistyped."""
        if len(record.cells) != self.width or record.number < self.begins:
            return False
        rest = record.cells[1:]
        return any(rest) and ((self.begins > 0 and not self.is_spaced) or all(map(is_number_like, rest)))


def _lines(numbers: list[int]) -> str:
    return f"line {numbers[0]}" if len(numbers) == 1 else f"{len(numbers):,} lines from line {numbers[0]}"
