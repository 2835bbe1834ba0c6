"""The columns of a table that are to be learned, with text as the codes of its labels."""

import json
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from activejax.base import checks
from activejax.base.shapes import Values
from activejax.readers.cells import MOST_LABELS
from activejax.readers.columns import distinct, position
from activejax.readers.frames import from_frame, is_frame
from activejax.readers.numbers import is_missing
from activejax.readers.reading import Samples
from activejax.readers.sheets import Text

KINDS = ("real", "positive", "integer", "category")
LEARN_BLANKS = 'If a blank means something, pass missing="learn" (--missing learn).'
Names = tuple[str, ...]
AskedKinds = str | Mapping[str | int, str]


class CodedColumns(NamedTuple):
    values: np.ndarray  # (n, dim), with categories as their codes
    names: tuple[str, ...] | None
    kinds: list[str]  # of each column, or "auto"
    labels: dict[int, list[str | float]]  # by column
    is_complete: np.ndarray  # which of the user's rows these are


def split_text(data: Any) -> tuple[Values, Names | None, Text]:
    """The numbers, their names, none of which comes twice, and the columns of text."""
    if is_frame(data):
        values, _, text = from_frame(data)
    else:
        values, text = checks.numbers_in(data), data.text if isinstance(data, Samples) else Text.empty()
    names = [name for name in text.order if name not in text.columns] if text.order else getattr(data, "columns", None)
    return values, None if names is None else tuple(distinct(list(map(str, names)))), text


def coded_columns(
    values: np.ndarray, names: Names | None, text: Text, kinds: AskedKinds, keeps_blanks: bool, as_written: bool = True
) -> CodedColumns:
    """With the text columns that `kinds` asks for. An early run, from before 0.4, reads labels as it did then."""
    words, order, codes = text.columns, text.order, text.codes if as_written else {}
    everything = [*(names or (f"x{i}" for i in range(values.shape[1]))), *words]
    chosen = {}
    if isinstance(kinds, Mapping):
        chosen = {position(name, everything): checks.choice("kind", kind, KINDS) for name, kind in kinds.items()}
    for index, name in enumerate(words, values.shape[1]):
        if kinds == "all" and name in order and len(set(words[name])) <= min(MOST_LABELS, len(values) // 2):
            chosen[index] = "category"
        elif chosen.get(index, "category") != "category":
            raise ValueError(f'Column {name!r} holds text, so its kind can only be "category".')
    chosen |= {everything.index(name): "category" for name in codes if kinds == "all" and name in everything}
    if left := [name for index, name in enumerate(words, values.shape[1]) if index not in chosen and name in order]:
        cure = f'To learn them, pass kinds="all" (--kinds all) or kinds={{"{left[0]}": "category"}}.'
        if not chosen and not values.shape[1]:
            raise ValueError(f"All the columns hold text. {'They are too varied.' if kinds == 'all' else cure}")
        checks.warn(f"The text columns {left} were left out. {'They are too varied.' if kinds == 'all' else cure}")
    is_complete = keeps_blanks | ~np.isnan(values).any(axis=1) if text.order else np.ones(len(values), bool)
    cells = [*values.T, *(np.array(list(map(_tidied, column))) for column in words.values())] if chosen else []
    taken = [index for index in range(len(cells)) if index < values.shape[1] or index in chosen]
    for index in set(taken) - set(range(values.shape[1])):
        is_blank = np.isin(cells[index], "" if as_written else list(filter(is_missing, np.unique(cells[index]))))
        cells[index], is_complete = np.where(is_blank, "", cells[index]), is_complete & (keeps_blanks | ~is_blank)
    if not is_complete.all():
        checks.warn(
            f"Dropped {(~is_complete).sum():,} of {len(values):,} rows, for missing labels or values. {LEARN_BLANKS}"
        )
    if "category" not in chosen.values():
        each = [chosen.get(index, "real" if kinds == "real" else "auto") for index in range(values.shape[1])]
        return CodedColumns(values if is_complete.all() else values[is_complete], names, each, {}, is_complete)
    taken.sort(key=lambda index: order.index(everything[index]) if everything[index] in order else len(order))
    columns, labels = [cells[index][is_complete] for index in taken], {}
    for place, index in enumerate(taken):
        if chosen.get(index) == "category":
            name = everything[index]
            written = codes[name][is_complete].astype(str) if name in codes else columns[place]
            labels[place], columns[place] = _coded(written, name)
    named = None if names is None else tuple(everything[index] for index in taken)
    each = [chosen.get(index, "auto") for index in taken]
    return CodedColumns(np.stack(columns, axis=1, dtype=float), named, each, labels, is_complete)


def coded_like(data: Any, columns: Names | None, labels: str | None, dim: int) -> np.ndarray:
    """Rows (n, dim) of more data for a model, with its order of columns and its codes of labels."""
    values, names, text = split_text(data)
    try:
        values = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise ValueError("The data must be an array of numbers, a data frame, or a table from read_samples.") from None
    if names is not None and columns is not None:
        known = {int(axis): one for axis, one in json.loads(labels or "{}").items()}
        worded = {columns[axis] for axis, one in known.items() if isinstance(one[0], str)}
        cells = dict(zip(names, values.T, strict=True)) | text.columns
        cells |= {name: written for name, written in text.codes.items() if name in worded}
        if missing := [name for name in columns if name not in cells]:
            raise ValueError(f"The data lack the model's columns {missing}.")
        values = np.stack([_codes(cells[name], known.get(axis), name) for axis, name in enumerate(columns)], axis=1)
    if values.ndim == 0 or len(values) == 0 or values[0].size != dim:
        raise ValueError(f"The model has {dim} values a row, and these data have the shape {values.shape}.")
    return values.reshape(len(values), dim)


def _codes(cells: np.ndarray, labels: list[str | float] | None, name: str) -> np.ndarray:
    if labels is None:
        if cells.dtype.kind != "f":
            raise ValueError(f"Column {name!r} holds text, where the model has numbers.")
        return cells
    tidy = cells.tolist() if cells.dtype.kind == "f" else list(map(_tidied, cells))
    tidy = ["" if isinstance(cell, str) and cell not in labels and is_missing(cell) else cell for cell in tidy]
    if strangers := set(tidy) - set(labels):
        raise ValueError(f"Column {name!r} has labels that the model lacks, such as {strangers.pop()!r}. Train afresh.")
    return np.array(list(map(labels.index, tidy)), np.float64)


def _tidied(cell: str) -> str:
    """An accent can be written in two ways that look the same."""
    return unicodedata.normalize("NFC", " ".join(cell.split()))


def _coded(cells: np.ndarray, name: str) -> tuple[list[str | float], np.ndarray]:
    found, codes = np.unique(cells, return_inverse=True)
    if len(found) > MOST_LABELS:
        raise ValueError(f"Column {name!r} has {len(found):,} labels, over the limit of {MOST_LABELS}. Group them.")
    labels = [int(label) if isinstance(label, float) and label.is_integer() else label for label in found.tolist()]
    folded = [unicodedata.normalize("NFKC", str(label)).casefold().rstrip(".") for label in labels]
    if alike := [label for label, plain in zip(labels, folded, strict=True) if folded.count(plain) > 1]:
        checks.warn(f"Column {name!r} has labels that differ only in case or form: {alike}. They were kept apart.")
    return labels, codes
