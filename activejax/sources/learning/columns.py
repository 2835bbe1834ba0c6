"""Tell what kind each column of a table is, and make the map that keeps it so."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from activejax.base import checks
from activejax.densities.kinds import Kinds
from activejax.readers.columns import position
from activejax.readers.numbers import is_missing

KINDS = ("real", "positive", "integer", "category")
_MOST_LABELS = 100
_FEW = 24  # different whole numbers, each of which gets its exact share
_FAR = 5.6  # standard deviations, beyond which counts above any that were seen lie


class Table(NamedTuple):
    values: np.ndarray  # (n, dim), with categories as their codes
    names: tuple[str, ...] | None
    kinds: list[str]  # of each column, or "auto"
    labels: dict[int, list[Any]]  # by column
    is_complete: np.ndarray  # which of the user's rows these are


def split_text(data: Any) -> tuple[Any, tuple[str, ...] | None, dict[str, np.ndarray], tuple[str, ...]]:
    """The numbers and their names; the text columns; and the order of all that were asked for."""
    if hasattr(data, "select_dtypes"):  # a data frame
        numbers = data.select_dtypes(["number", "bool"])
        text = {
            str(name): np.where(data[name].isna(), "", data[name].astype(str)) for name in data if name not in numbers
        }
        return numbers.to_numpy(float), tuple(map(str, numbers)), text, tuple(map(str, data))
    names = None if getattr(data, "columns", None) is None else tuple(map(str, data.columns))
    values = getattr(data, "positions", getattr(data, "values", data))
    return values, names, getattr(data, "_text", {}), getattr(data, "_order", names or ())


def table_of(values: np.ndarray, names: Any, text: dict[str, np.ndarray], order: tuple[str, ...], kinds: Any) -> Table:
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
        checks.warn(
            f"The text columns {left} were left out. {'They have too many labels.' if kinds == 'all' else cure}"
        )
    if "category" not in chosen.values():
        each = [chosen.get(index, "real" if kinds == "real" else "auto") for index in range(values.shape[1])]
        return Table(values, names, each, {}, np.ones(len(values), bool))
    cells = [*values.T, *(np.array([" ".join(cell.split()) for cell in column]) for column in text.values())]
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
    return Table(
        np.stack(columns, axis=1, dtype=float),
        named,
        [chosen.get(index, "auto") for index in taken],
        labels,
        is_complete,
    )


def _coded(cells: np.ndarray, name: str) -> tuple[list[Any], np.ndarray]:
    found, codes = np.unique(cells, return_inverse=True)
    if len(found) > _MOST_LABELS:
        raise ValueError(
            f"Column {name!r} has {len(found):,} labels, and a category may have {_MOST_LABELS}. Group them."
        )
    labels = [int(label) if isinstance(label, float) and label.is_integer() else label for label in found.tolist()]
    folded = [str(label).casefold() for label in labels]
    if alike := [label for label, plain in zip(labels, folded, strict=True) if folded.count(plain) > 1]:
        checks.warn(f"Column {name!r} has labels that differ only in letter case: {alike}. They were kept apart.")
    return labels, codes


def _kind_of(column: np.ndarray, asked: str, name: str) -> str:
    is_whole = (column == column.round()).all()
    if (asked == "integer" and not is_whole) or (asked == "positive" and not column.max() > 0 <= column.min()):
        raise ValueError(f"Column {name!r} runs from {column.min():.6g} to {column.max():.6g}, and is not all {asked}.")
    if asked != "auto":
        return asked
    # Values that stay well clear of zero need no map to keep them positive.
    return (
        "integer" if is_whole else "positive" if 0 <= column.min() < 1.5 * column.std() and column.max() > 0 else "real"
    )


def _is_not_gaussian(column: np.ndarray) -> bool:
    ranked, scores = np.sort(column), special.ndtri((np.arange(len(column)) + 0.5) / len(column))
    return bool(np.ptp(column) > 0 and 1 - np.corrcoef(ranked, scores)[0, 1] ** 2 > 0.003 + 4 / len(column))


def _line(column: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
    """Standard normal scores, the values at them, and the limits: the column's own quantiles make it Gaussian."""
    found, counts = np.unique(column, return_counts=True)
    above, knots = np.cumsum(counts) / len(column), int(np.clip(2 * len(column) ** (1 / 3), 6, _FEW))
    top = -special.ndtri(0.5 / len(column))
    levels = special.ndtr(np.linspace(-top, top, knots))
    marks = np.searchsorted(above[:-1], levels)
    if kind in ("real", "positive"):
        zeros = above[0] * (kind == "positive" and found[0] == 0)
        marks = np.unique(np.searchsorted(above[:-1], zeros + (1 - zeros) * np.array([1e-12, *levels, 1])))
        scores, values = special.ndtri((above - counts / len(column) / 2)[marks]), found[marks]
        if kind == "real":
            return scores, values, (-np.inf, np.inf)
        values = np.log(values)
        return (
            (scores, values, (0, np.inf))
            if len(marks) > 1
            else (scores + np.arange(2), values + np.arange(2) / 1e4, (0, np.inf))
        )
    is_exact = (counts > 0.03 * len(column)) | (len(found) <= _FEW) | (kind == "category")
    edges = np.unique(
        [*(found[is_exact] - 0.5), *(found[is_exact] + 0.5), *(found[marks] + 0.5), found[0] - 0.5, found[-1] + 0.5]
    )
    shares = np.append(0, above)[np.searchsorted(found, edges)]
    scores = np.clip(special.ndtri(shares), -_FAR, _FAR) + 1e-5 * np.arange(len(edges))
    if kind == "category" or len(found) <= 5:
        return scores, edges, (found[0], found[-1])
    # A count may exceed all that were seen. It gets some probability, though too little ever to be drawn.
    span = np.ptp(edges)
    ends = [scores[0] - 1, *scores, scores[-1] + 1], [edges[0] - span, *edges, edges[-1] + span]
    return *map(np.array, ends), (0 if found[0] >= 0 else -np.inf, np.inf)  # type: ignore[return-value]


def kinds_map(rows: np.ndarray, table: Table) -> Kinds | None:
    """None if every column is real. It prints what it decided."""
    names = table.names or [str(index) for index in range(rows.shape[1])]
    kinds = list(map(_kind_of, rows.T, table.kinds, names))
    if set(kinds) == {"real"}:
        return None
    lines: list[Any] = []
    zero_below, words = np.full(len(kinds), -np.inf), []
    means, widths = rows.mean(axis=0), rows.std(axis=0)
    widths = np.where(widths > 0, widths, widths.max() or 1)
    for axis, (column, kind) in enumerate(zip(rows.T, kinds, strict=True)):
        plain = np.array([0.0, 1]), means[axis] + widths[axis] * np.array([0, 1]), (-np.inf, np.inf)
        # Once particles are out of real space anyway, a skewed or lumpy column is as well made Gaussian.
        is_plain = kind == "real" and not (table.kinds[axis] == "auto" and _is_not_gaussian(column))
        scores, values, limits = plain if is_plain else _line(column, kind)
        lines.append((means[axis] + widths[axis] * scores, values, limits))
        if kind == "positive" and (zeros := np.mean(column == 0)):
            zero_below[axis], kind = means[axis] + widths[axis] * special.ndtri(zeros), f"positive, or 0 in {zeros:.0%}"
        if kind != "real":
            words.append(f"{names[axis]}: {'flag' if kind == 'integer' and limits == (0, 1) else kind}")
    print(f"Kinds of columns: {'; '.join(words[:40])}. The others are real. To change this, pass kinds (--kinds).")
    count = max(len(line[0]) for line in lines)
    places, values = (np.array([_padded(line[side], count) for line in lines]) for side in (0, 1))
    is_whole, is_log = 1.0 * np.isin(kinds, ("integer", "category")), 1.0 * (np.array(kinds) == "positive")
    return Kinds(
        places,
        values,
        is_whole,
        is_log,
        zero_below,
        np.transpose([line[2] for line in lines]) + 0.0,
        np.stack([means, widths]),
    )


def _padded(knots: np.ndarray, count: int) -> np.ndarray:
    return np.append(knots, knots[-1] + (knots[-1] - knots[-2]) * np.arange(1, count - len(knots) + 1))


def pixel_map(dim: int, low: float, high: float, is_whole: bool) -> Kinds:
    """Pixels move as they are, and end within their range."""
    line, zeros = np.tile([low, high], (dim, 1)), np.zeros(dim)
    return Kinds(
        line, line, zeros + is_whole, zeros, zeros - np.inf, line.T, np.stack([zeros + low, zeros + 1e3 * (high - low)])
    )
