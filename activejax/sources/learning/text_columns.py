"""The columns of a table that are to be learned, with text as the codes of its labels."""

import json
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
LEARN_BLANKS = 'If a blank means something, pass missing="learn" (--missing learn).'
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
    values: np.ndarray,
    names: Names | None,
    text: dict[str, np.ndarray],
    order: Names,
    kinds: AskedKinds,
    keeps_blanks: bool = False,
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
        is_blank = np.isin(cells[index], list(filter(is_missing, np.unique(cells[index]))))
        cells[index], is_complete = np.where(is_blank, "", cells[index]), is_complete & (keeps_blanks | ~is_blank)
    if not is_complete.all():
        checks.warn(f"Dropped {(~is_complete).sum():,} of {len(values):,} rows, for missing labels. {LEARN_BLANKS}")
    columns, labels = [cells[index][is_complete] for index in taken], {}
    for place, index in enumerate(taken):
        if chosen.get(index) == "category":
            labels[place], columns[place] = _coded(columns[place], everything[index])
    named = names and tuple(everything[index] for index in taken)
    each = [chosen.get(index, "auto") for index in taken]
    return CodedColumns(np.stack(columns, axis=1, dtype=float), named, each, labels, is_complete)


def coded_like(data: Any, columns: Names | None, labels: str | None, dim: int) -> np.ndarray:
    """Rows (n, dim) of more data for a model, with its order of columns and its codes of labels."""
    values, names, text, _ = split_text(data)
    try:
        values = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise ValueError("The data must be an array of numbers, a data frame, or a table from read_samples.") from None
    if names is not None and columns is not None:
        cells = dict(zip(names, values.T, strict=True)) | text
        if missing := [name for name in columns if name not in cells]:
            raise ValueError(f"The data lack the model's columns {missing}.")
        known = {int(axis): one for axis, one in json.loads(labels or "{}").items()}
        values = np.stack([_codes(cells[name], known.get(axis), name) for axis, name in enumerate(columns)], axis=1)
    if values.ndim == 0 or len(values) == 0 or values[0].size != dim:
        raise ValueError(f"The model has {dim} values a row, and these data have the shape {values.shape}.")
    return values.reshape(len(values), dim)


def _codes(cells: np.ndarray, labels: list[str | float] | None, name: str) -> np.ndarray:
    if labels is None:
        if cells.dtype.kind != "f":
            raise ValueError(f"Column {name!r} holds text, where the model has numbers.")
        return cells
    tidy = [cell if cells.dtype.kind == "f" else "" if is_missing(cell) else _tidied(cell) for cell in cells.tolist()]
    if strangers := set(tidy) - set(labels):
        raise ValueError(f"Column {name!r} has labels that the model lacks, such as {strangers.pop()!r}. Train afresh.")
    return np.array(list(map(labels.index, tidy)), np.float64)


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
