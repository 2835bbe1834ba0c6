"""One column's cells as they come in. Whether they are numbers or labels is known only once all have been seen."""

import re
import sys
from collections.abc import Sequence

import numpy as np

from activejax.base import checks
from activejax.readers import numbers

MOST_LABELS = 100  # a column with more is no category


class Cells:
    def __init__(self, name: str, decimal: str, is_text: bool) -> None:
        self.name, self.decimal, self.is_text, self.count = name, decimal, is_text, 0
        self._blocks = [np.empty(0)]
        self._written: list[str] | None = []  # for as long as they are few enough to be labels
        self._different: set[str] = set()
        self._words, self._complaint = 0, ""  # cells that are no numbers, and the first of them

    def extend(self, cells: list[str], lines: Sequence[int], may_be_labels: bool) -> None:
        self.count += len(cells)
        if self._written is not None and not self.is_text:
            self._different.update(cells)
            self._written = self._written if len(self._different) <= MOST_LABELS else None
        if self._written is not None:
            self._written += map(sys.intern, cells)
        if self.is_text or not cells:
            return
        values, unreadable = numbers.parse(cells, self.decimal)
        self._blocks.append(values)
        if unreadable.any():
            first, self._words = int(unreadable.argmax()), self._words + int(unreadable.sum())
            self._complaint = self._complaint or (
                f"Line {lines[first]}, column {self.name!r}: {cells[first][:40]!r} is not a number with "
                f"{self.decimal!r} as the decimal mark. Mend it, write NA for a missing value, or choose other columns."
            )
        if self._words and not (may_be_labels and self._written is not None):
            raise ValueError(self._complaint)

    def numbers(self) -> np.ndarray | None:
        """None for labels. Whole numbers among words that recur, such as 1, 2, 3 and Crew, are labels."""
        if self.is_text:
            return self._late_numbers()
        if not self._words:
            return np.concatenate(self._blocks)
        words = [cell for cell in self._different if not (cell.isdecimal() or numbers.is_missing(cell))]
        if self._words < 2 * len(words) or not all(re.search(r"[^\W\d]", word) and word[0] != "#" for word in words):
            raise ValueError(self._complaint)
        checks.warn(f"Column {self.name!r} has words such as {min(words)!r} among its numbers, and was read as labels.")
        return None

    def _late_numbers(self) -> np.ndarray | None:
        """Of a column that was blank in the rows by which the layout was told."""
        present = (cell for cell in self.labels() if not numbers.is_missing(cell))
        if not numbers.is_number_like(next(present, "")):
            return None
        values, unreadable = numbers.parse(self.labels(), self.decimal)
        return None if unreadable.any() else values

    def labels(self) -> list[str]:
        assert self._written is not None
        return self._written

    def is_empty(self) -> bool:
        return self.is_text and all(map(numbers.is_missing, set(self.labels())))

    def has_leading_zeros(self) -> bool:
        return self._written is not None and any(re.fullmatch(r"0\d+", cell) for cell in self._different)
