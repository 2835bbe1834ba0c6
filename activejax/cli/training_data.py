"""From the flags of `activejax train` to rows or images, with their weights and conditions."""

import math
import os
from typing import NamedTuple

import numpy as np

from activejax.base.pytree import replace
from activejax.base.shapes import Points
from activejax.cli import inputs
from activejax.cli.config import Given
from activejax.readers import numbers
from activejax.readers.images import Stack, read_arrays, read_stack
from activejax.readers.numbers import is_number_like
from activejax.readers.reading import Samples, are_complete, complete_rows, read_table
from activejax.readers.sheets import Text

_MOST_NUMBERED_LABELS = 30  # different whole numbers in a column. More are taken for amounts


class Examples(NamedTuple):
    data: Points
    weights: np.ndarray | None
    conditions: np.ndarray | None
    summary: str
    is_stack: bool = False


def examples_from(flags: Given) -> Examples:
    stack = read_stack(flags["data"])
    if stack is not None:
        return _of_stack(stack, flags)
    table, weights, conditions = _table(flags)
    summary = f"{len(table.values):,} rows of {len(table.columns)} columns: {', '.join(table.columns[:12])}"
    summary += f". Text: {', '.join(table.text.columns)}" * bool(table.text.columns)
    passed_over = [part for part in table.left_out if not part.endswith("(text)")]
    summary += f". Left out: {', '.join(passed_over[:8])}" * bool(passed_over)
    if not flags["image_shape"]:
        return Examples(table, weights, conditions, summary)
    shape = _image_shape(flags["image_shape"], len(table.columns))
    return Examples(table.values.reshape(len(table.values), *shape), weights, conditions, summary)


def _of_stack(stack: Stack, flags: Given) -> Examples:
    for name in ("columns", "where", "image_shape"):
        if flags[name]:
            raise ValueError(f"--{name.replace('_', '-')} is for a table, and these are images. Leave it out.")

    def beside(flag: str) -> np.ndarray | None:
        """A file of its own, or an array in the same NPZ."""
        given = flags[flag]
        if given is None:
            return None
        if not os.path.isfile(given):
            arrays = {} if os.path.isdir(flags["data"]) else read_arrays(flags["data"])
            if given not in arrays:
                raise ValueError(f"For images, --{flag} takes a file or an array in their NPZ, not {given!r}.")
            return np.array(arrays[given])
        if arrays := read_arrays(given):
            return np.array(next(iter(arrays.values())))
        values = read_table(given)[0]
        return values if flag == "weights" else _labels_if_few(values)

    conditions = beside("condition") if flags["condition"] else stack.labels
    summary = f"{len(stack.images):,} images of {' × '.join(map(str, stack.images.shape[1:]))}"
    return Examples(stack.images, beside("weights"), conditions, ". ".join([summary, *stack.notes]), is_stack=True)


def _labels_if_few(values: np.ndarray) -> np.ndarray:
    is_whole = values.shape[1] == 1 and (values == values.round()).all()
    return values[:, 0].astype(int) if is_whole and len(np.unique(values)) <= _MOST_NUMBERED_LABELS else values


def _table(flags: Given) -> tuple[Samples, np.ndarray | None, np.ndarray | None]:
    path, keywords = flags["data"], inputs.table_keywords(flags)
    if isinstance(kinds := kinds_from(flags["kinds"]), dict):
        keywords["labelled"] = [str(name) for name, kind in kinds.items() if kind == "category"]
    if not flags["weights"] and not flags["condition"]:
        array = read_arrays(path).get("")
        if array is not None and array.ndim == 2 and array.size > 2**24 and not (flags["columns"] or flags["where"]):
            return Samples(array, tuple(f"x{i}" for i in range(array.shape[1])), 0), None, None  # it stays on disk
    text = Text.empty(may_be_chosen=True)
    values, names, _ = read_table(path, inputs.names_in(flags["columns"]), **keywords, text=text)
    weights = conditions = None
    is_complete = np.ones(len(values), bool)
    taken: list[str] = []
    if flags["weights"]:
        weights, taken, _ = read_table(path, flags["weights"], **keywords)
        is_complete &= np.isfinite(weights[:, 0])
    if flags["condition"]:
        conditions, more, _ = read_table(path, inputs.names_in(flags["condition"]), **keywords, as_text=True)
        cells = conditions[:, 0].astype(str)
        is_missing = np.array([numbers.is_missing(cell) for cell in cells])
        if len(more) == 1 and conditions.dtype.kind == "U" and not all(map(is_number_like, cells[~is_missing])):
            conditions, is_complete = cells, is_complete & (cells != "")
        else:
            conditions = read_table(path, inputs.names_in(flags["condition"]), **keywords)[0]
            is_complete &= np.isfinite(conditions).all(axis=1)
        taken = taken + more
    own = [index for index, name in enumerate(names) if name not in taken]
    if not own and not set(text.order) - set(taken):
        raise ValueError("No column is left to learn, beside the weights and conditions. Choose some with --columns.")
    is_complete &= are_complete(values[:, own], flags["missing"] == "learn")
    if not is_complete.any():
        raise ValueError(f"{path} has no row that is wanted and complete. Choose other columns or rows.")
    if conditions is not None:
        conditions = conditions[is_complete] if conditions.ndim == 1 else _labels_if_few(conditions[is_complete])
    text = replace(text, order=[name for name in text.order if name not in taken])
    table = complete_rows(values[:, own], [names[index] for index in own], text, is_complete, path)
    return table, None if weights is None else weights[is_complete, 0], conditions


def _image_shape(text: str, columns: int) -> list[int]:
    sizes = [int(size) if size.strip().isdecimal() else 0 for size in text.split(",")]
    if len(sizes) not in (2, 3) or math.prod(sizes) != columns:
        raise ValueError(f"--image-shape takes height,width or height,width,channels, with a product of {columns}.")
    return sizes


def kinds_from(text: str) -> str | dict[str | int, str]:
    pairs = [part.rpartition("=") for part in text.split(",")]
    return {name.strip(): kind.strip() for name, _, kind in pairs} if "=" in text else text
