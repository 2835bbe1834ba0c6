"""Tell what kind each column of a table is, and make the map that keeps it so."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from activejax.densities.kinds import Kinds

Line = tuple[np.ndarray, np.ndarray]  # standard normal scores, and the column's values at them
_FEW = 24  # different whole numbers, each of which gets its exact share
_FAR = 5.6  # standard deviations, beyond which no sample is likely ever to lie
_OFTEN = 0.03  # the share of the rows at which one value is kept exactly
_DOMINANT = 0.2  # the share at which such a value is by itself a reason to leave real space


def _kind_of(column: np.ndarray, asked: str, name: str) -> str:
    is_whole = (column == column.round()).all()
    if (asked == "integer" and not is_whole) or (asked == "positive" and not column.max() > 0 <= column.min()):
        raise ValueError(f"Column {name!r} runs from {column.min():.6g} to {column.max():.6g}, and is not all {asked}.")
    is_near_zero = 0 <= column.min() < 1.5 * column.std()  # other values need no map to keep them positive
    return asked if asked != "auto" else "integer" if is_whole else "positive" if is_near_zero else "real"


def _point_masses(column: np.ndarray, least_share: float) -> np.ndarray:
    """Of a column of distinct rows, since copies of a row tell nothing of its values."""
    found, counts = np.unique(column, return_counts=True)
    return found[(counts >= max(least_share * len(column), 5)) & (len(found) > 1)]


def _is_gaussian(column: np.ndarray) -> bool:
    ranked, scores = np.sort(column), special.ndtri((np.arange(len(column)) + 0.5) / len(column))
    return bool(np.ptp(column) == 0 or 1 - np.corrcoef(ranked, scores)[0, 1] ** 2 < 0.003 + 4 / len(column))


def _quantiles(column: np.ndarray) -> np.ndarray:
    """At even normal scores, from the least value to the greatest."""
    top, count = special.ndtri(0.5 / max(len(column), 1)), int(np.clip(2 * len(column) ** (1 / 3), 6, _FEW))
    levels = special.ndtr(np.linspace(top, -top, count))
    return np.quantile(column, levels, method="inverted_cdf") if len(column) else column


def _scores(shares: np.ndarray) -> np.ndarray:
    return np.clip(special.ndtri(shares), -_FAR, _FAR) + 1e-5 * np.arange(len(shares))


def _whole_line(column: np.ndarray, is_category: bool) -> Line:
    found, counts = np.unique(column, return_counts=True)
    exact = found[(counts > _OFTEN * len(column)) | (len(found) <= _FEW) | is_category]
    edges = np.unique([*(exact - 0.5), *(exact + 0.5), *(_quantiles(column) + 0.5), found[0] - 0.5, found[-1] + 0.5])
    return _scores(np.searchsorted(np.sort(column), edges) / len(column)), edges


def _amount_line(column: np.ndarray, masses: np.ndarray, is_positive: bool) -> Line:
    """Level at each point mass. Between and beyond its quantiles, a positive amount grows by a steady factor."""
    found, counts = np.unique(column, return_counts=True)
    is_mass = np.isin(found, masses) | ((found == 0) & is_positive) | (len(found) == 1)
    is_beside = np.convolve(is_mass, [1, 0, 1])[1:-1] > 0
    is_marked = (is_beside | np.isin(found, _quantiles(column[~np.isin(column, found[is_mass])]))) & ~is_mass
    # Where the share of each value starts, has its middle, and ends.
    rows, parts = np.nonzero(np.column_stack([is_mass, is_marked, is_mass]))
    scores, values = _scores((np.cumsum(counts)[rows] - counts[rows] * (1 - parts / 2)) / len(column)), found[rows]
    more = np.linspace(-_FAR, _FAR, 64 if is_positive else 2)
    at = np.union1d(scores, more[np.abs(more[:, None] - scores).min(axis=1) > 0.01])
    piece = np.clip(np.searchsorted(scores, at, "right") - 1, 0, len(scores) - 2)
    low, high, part = values[piece], values[piece + 1], (at - scores[piece]) / np.diff(scores)[piece]
    grows = (low > 0) & is_positive
    factors = np.exp(np.clip(part * np.log(np.divide(high, low, out=np.ones_like(low), where=grows)), -30, 30))
    return at, np.where(grows, low * factors, low + part * (high - low))


def _line(column: np.ndarray, kind: str, masses: np.ndarray) -> tuple[Line, tuple[float, float]]:
    """The column's own quantiles make it Gaussian. And its limits."""
    if is_whole := kind in ("integer", "category"):
        scores, values = _whole_line(column, kind == "category")
    else:
        scores, values = _amount_line(column, masses, kind == "positive")
    if kind == "category" or (is_whole and len(np.unique(column)) <= 5):
        return (scores, values), (column.min(), column.max())
    # A value may exceed all that were seen. It gets some probability, though too little ever to be drawn.
    span, least = np.ptp(values) or 1, 0 if kind != "real" and column.min() >= 0 else -np.inf
    line = np.r_[scores[0] - 1, scores, scores[-1] + 1], np.r_[values[0] - span, values, values[-1] + span]
    return line, (least, np.inf)


def _described(column: np.ndarray, kind: str, masses: np.ndarray) -> str:
    if kind in ("integer", "category"):
        return "flag" if kind == "integer" and (column.min(), column.max()) == (0, 1) else kind
    exact = np.union1d(masses, [0] * bool(kind == "positive" and column.min() == 0))
    which = f"{exact[0]:g}" if len(exact) == 1 else f"one of {len(exact)} values"
    return kind + f", or {which} in {np.isin(column, exact).mean():.0%}" * bool(len(exact))


def kinds_map(rows: np.ndarray, asked: Sequence[str], names: Sequence[str] | None) -> Kinds | None:
    """None if every column is real. It prints what it decided."""
    if set(asked) == {"real"}:
        return None
    names, distinct = names or list(map(str, range(len(asked)))), np.unique(rows[:: len(rows) // 20_000 + 1], axis=0).T
    kinds, is_free = list(map(_kind_of, rows.T, asked, names)), np.array(asked) != "real"
    if set(kinds) == {"real"} and not any(len(_point_masses(column, _DOMINANT)) for column in distinct[is_free]):
        return None
    means, widths, lines, limits, words = rows.mean(axis=0), rows.std(axis=0), [], [], []
    widths = np.where(widths > 0, widths, widths.max() or 1)
    for axis, (column, kind) in enumerate(zip(rows.T, kinds, strict=True)):
        masses = _point_masses(distinct[axis], _OFTEN if is_free[axis] else np.inf)
        (scores, values), ends = (np.arange(2), means[axis] + widths[axis] * np.arange(2)), (-np.inf, np.inf)
        # Once particles are out of real space anyway, a skewed or lumpy column is as well made Gaussian.
        if kind != "real" or len(masses) or (is_free[axis] and not _is_gaussian(column)):
            (scores, values), ends = _line(column, kind, masses)
        lines.append((means[axis] + widths[axis] * scores, values))
        limits.append(ends)
        if (text := _described(column, kind, masses)) != "real":
            words.append(f"{names[axis]}: {text}")
    print(f"Kinds of columns: {'; '.join(words[:40])}. The others are real. To change this, pass kinds (--kinds).")
    count, is_whole = max(len(line[0]) for line in lines), 1.0 * np.isin(kinds, ("integer", "category"))
    places, values = (np.array([_padded(line[side], count) for line in lines]) for side in (0, 1))
    return Kinds(places, values, is_whole, np.transpose(limits) + 0.0, np.stack([means, widths]))


def _padded(knots: np.ndarray, count: int) -> np.ndarray:
    return np.append(knots, knots[-1] + (knots[-1] - knots[-2]) * np.arange(1, count - len(knots) + 1))


def pixel_map(dim: int, low: float, high: float, is_whole: bool) -> Kinds:
    """Pixels move as they are, and end within their range."""
    line, wide = np.tile([low, high], (dim, 1)), np.tile([[low], [1e3 * (high - low)]], dim)
    return Kinds(line, line, np.full(dim, float(is_whole)), line.T, wide)
