"""Find the column that a user names, and the rows that have a wanted value in it."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from activejax.base import checks
from activejax.readers import numbers
from activejax.readers.numbers import is_number_like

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


def distinct(names: Sequence[str]) -> list[str]:
    """A name that comes again gets .1, .2 and so on."""
    taken, made = set(names), dict[str, None]()
    for name in names:
        options = (f"{name}.{number}" for number in itertools.count(1))
        made[next(one for one in options if one not in taken and one not in made) if name in made else name] = None
    return list(made)


def equals(cells: list[str], value: object, decimal: str) -> np.ndarray:
    same = np.array(cells, str) == str(value).strip()
    if is_number_like(str(value)):
        same |= numbers.parse(cells, decimal)[0] == numbers.parse([str(value)], ".")[0]
    return same
