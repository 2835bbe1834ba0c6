"""A data frame of pandas or polars, read by the rules for its CSV."""

from typing import Any

import numpy as np

from activejax.readers import numbers
from activejax.readers.cells import Cells
from activejax.readers.sheets import Text, gathered

_SEEN = 100  # rows that are looked at for lists


def is_frame(data: object) -> bool:
    return hasattr(data, "dtypes") and hasattr(data, "columns") and hasattr(data, "to_numpy")


def from_frame(frame: Any) -> tuple[np.ndarray, list[str], Text]:
    """The numbers, with NaN for what is missing; their names; and the rest."""
    names, text = list(map(str, frame.columns)), Text.empty()
    columns = frame.get_columns() if hasattr(frame, "get_columns") else [column for _, column in frame.items()]
    read = {i: _cells(name, column) for i, (name, column) in enumerate(zip(names, columns, strict=True))}
    if not read:
        raise ValueError("The data frame has no columns.")
    return *gathered(read, names, list(read), text), text


class _Numbers(Cells):
    def __init__(self, name: str, values: np.ndarray) -> None:
        super().__init__(name, ".", is_text=False)
        self._blocks, self.count = [values.astype(np.float64)], len(values)


def _cells(name: str, column: Any) -> Cells:
    values = np.asarray(column.to_numpy())
    is_nested = values.dtype.kind == "O" and any(
        isinstance(value, np.ndarray | list | dict) for value in values[:_SEEN]
    )
    if values.ndim != 1 or is_nested:
        raise ValueError(f"Column {name!r} holds several values in each row. Unnest it into plain columns, or drop it.")
    if values.dtype.kind in "biuf":
        return _Numbers(name, values)
    is_blank = np.asarray(column.is_null() if hasattr(column, "is_null") else column.isna())
    kept = (int(value) if isinstance(value, bool | np.bool_) else value for value in values)
    texts = ["" if blank else str(value).strip() for blank, value in zip(is_blank, kept, strict=True)]
    is_text = not numbers.holds_numbers(texts)
    cells = Cells(name, "." if is_text else numbers.decimal_mark(filter(numbers.is_number_like, texts)), is_text)
    cells.extend(texts, range(2, len(texts) + 2), may_be_labels=True)
    return cells
