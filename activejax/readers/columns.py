"""Find the column that a user names, and the rows that have a wanted value in it."""

from collections.abc import Mapping

import numpy as np

from activejax.base import checks
from activejax.readers import numbers
from activejax.readers.text_rows import is_number_like

Column = str | int  # its name, or its number from 0
Where = Mapping[Column, object]  # the values that wanted rows have


def position(column: Column, names: list[str]) -> int:
    for tidy in (str, lambda name: name.strip().casefold()):
        found = [i for i, name in enumerate(names) if isinstance(column, str) and tidy(name) == tidy(column)]
        if len(found) > 1:
            raise ValueError(f"Columns {found} are all named {column!r}. Choose by number.")
        if found:
            return found[0]
    if str(column).isdigit():
        return checks.count("A column's number", int(column), least=0, most=len(names) - 1)
    return names.index(checks.choice("column", column, names))


def equals(cells: list[str], value: object, decimal: str) -> np.ndarray:
    same = np.array(cells, str) == str(value).strip()
    if is_number_like(str(value)):
        same |= numbers.parse(cells, decimal)[0] == numbers.parse([str(value)], ".")[0]
    return same
