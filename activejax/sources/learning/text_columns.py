"""The columns of a table that are to be learned, with text as the codes of its labels."""

import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from activejax.base import checks
from activejax.base.shapes import Values
from activejax.readers.columns import position
from activejax.readers.numbers import is_missing

KINDS = ("real", "positive", "integer", "category")
_MOST_LABELS = 100
Names = tuple[str, ...]
AskedKinds = str | Mapping[str | int, str]


class CodedColumns(NamedTuple):
    values: np.ndarray  # (n, dim), with categories as their codes
    names: tuple[str, ...] | None
    kinds: list[str]  # of each column, or "auto"
    labels: dict[int, list[str | float]]  # by column
    is_complete: np.ndarray  # which of the user's rows these are


def split_text(data: Any) -> tuple[Values, Names | None, dict[str, np.ndarray], Names]:
    """The numbers and their names; the text columns; and the order of all that were asked for."""
    if hasattr(data, "select_dtypes"):  # a data frame
        numbers = data.select_dtypes(["number", "bool"])
        others = (name for name in data if name not in numbers)
        text = {str(name): np.where(data[name].isna(), "", data[name].astype(str)) for name in others}
        return numbers.to_numpy(float), tuple(map(str, numbers)), text, tuple(map(str, data))
    names = None if getattr(data, "columns", None) is None else tuple(map(str, data.columns))
    values = checks.numbers_in(data)
    return values, names, getattr(data, "_text", {}), getattr(data, "_order", names or ())


def coded_columns(
    values: np.ndarray, names: Names | None, text: dict[str, np.ndarray], order: Names, kinds: AskedKinds
) -> CodedColumns:
    """With the text columns that `kinds` asks for."""
    everything = [*(names or (f"x{i}" for i in range(values.shape[1]))), *text]
    chosen = {}
    if isinstance(kinds, Mapping):
        chosen = {position(name, everything): checks.choice("kind", kind, KINDS) for name, kind in kinds.items()}
    for index, name in enumerate(text, values.shape[1]):
        if kinds == "all" and name in order and len(set(text[name])) <= min(_MOST_LABELS, len(values) // 2):
            chosen[index] = "category"
        elif chosen.get(index, "category") != "category":
            raise ValueError(f'Column {name!r} holds text, so its kind can only be "category".')
    if left := [name for index, name in enumerate(text, values.shape[1]) if index not in chosen and name in order]:
        cure = f'To learn them, pass kinds="all" (--kinds all) or kinds={{"{left[0]}": "category"}}.'
        checks.warn(f"The text columns {left} were left out. {'They are too varied.' if kinds == 'all' else cure}")
    if "category" not in chosen.values():
        each = [chosen.get(index, "real" if kinds == "real" else "auto") for index in range(values.shape[1])]
        return CodedColumns(values, names, each, {}, np.ones(len(values), bool))
    cells = [*values.T, *(np.array(list(map(_tidied, column))) for column in text.values())]
    taken = [index for index in range(len(cells)) if index < values.shape[1] or index in chosen]
    taken.sort(key=lambda index: order.index(everything[index]) if everything[index] in order else len(order))
    is_complete = np.ones(len(values), bool)
    for index in set(taken) - set(range(values.shape[1])):
        is_complete &= ~np.isin(cells[index], list(filter(is_missing, np.unique(cells[index]))))
    if not is_complete.all():
        checks.warn(f"Dropped {(~is_complete).sum():,} of {len(values):,} rows, for missing labels.")
    columns, labels = [cells[index][is_complete] for index in taken], {}
    for place, index in enumerate(taken):
        if chosen.get(index) == "category":
            labels[place], columns[place] = _coded(columns[place], everything[index])
    named = names and tuple(everything[index] for index in taken)
    each = [chosen.get(index, "auto") for index in taken]
    return CodedColumns(np.stack(columns, axis=1, dtype=float), named, each, labels, is_complete)


def _tidied(cell: str) -> str:
    """An accent can be written in two ways that look the same."""
    return unicodedata.normalize("NFC", " ".join(cell.split()))


def _coded(cells: np.ndarray, name: str) -> tuple[list[str | float], np.ndarray]:
    found, codes = np.unique(cells, return_inverse=True)
    if len(found) > _MOST_LABELS:
        raise ValueError(f"Column {name!r} has {len(found):,} labels, over the limit of {_MOST_LABELS}. Group them.")
    labels = [int(label) if isinstance(label, float) and label.is_integer() else label for label in found.tolist()]
    folded = [unicodedata.normalize("NFKC", str(label)).casefold().rstrip(".") for label in labels]
    if alike := [label for label, plain in zip(labels, folded, strict=True) if folded.count(plain) > 1]:
        checks.warn(f"Column {name!r} has labels that differ only in case or form: {alike}. They were kept apart.")
    return labels, codes
