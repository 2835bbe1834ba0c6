"""Tell what kind each column of a table is, and make the map that keeps it so."""

import itertools
import sys
from collections.abc import Sequence

import numpy as np
from scipy import special

from activejax.base.pytree import replace
from activejax.densities.kinds import Kinds

Line = tuple[np.ndarray, np.ndarray]  # standard normal scores, and the column's values at them
_FEW = 24  # different whole numbers, each of which gets its exact share
_FAR = 5.6  # standard deviations, beyond which no sample is likely ever to lie
_OFTEN = 0.03  # the share of the rows at which one value is kept exactly
_DOMINANT = 0.2  # the share at which such a value is by itself a reason to leave real space
_RARE = 0.08  # the share of a label, or of a flag's value, below which all of its column's are kept apart
_ROWS_TO_KEEP_APART = 2000  # with fewer, a model may fall back on a Gaussian, whose stretches must be the shares
_LEAST_SPREAD = 0.3  # in stretches, so that a rare flag's two values lie about three standard deviations apart
_FEW_LEVELS = 5  # whole numbers that are treated as labels are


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


def _log_line(column: np.ndarray) -> tuple[Line, tuple[float, float]]:
    """Beside a rare label. Quantiles would press its amounts against the others', where a network mixes them."""
    logs = np.log(column)
    scores = (np.linspace(logs.min() - 2 * logs.std(), logs.max() + 2 * logs.std(), 128) - logs.mean()) / logs.std()
    return (scores, np.exp(logs.mean() + logs.std() * scores)), (0, np.inf)


def _line(column: np.ndarray, kind: str, masses: np.ndarray) -> tuple[Line, tuple[float, float]]:
    """The column's own quantiles make it Gaussian. And its limits."""
    if is_whole := kind in ("integer", "category"):
        scores, values = _whole_line(column, kind == "category")
    else:
        scores, values = _amount_line(column, masses, kind == "positive")
    if kind == "category" or (is_whole and len(np.unique(column)) <= _FEW_LEVELS):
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


def _is_kept_apart(column: np.ndarray, kind: str) -> bool:
    """A rare label's stretch would be so short that the least blur fills it with its neighbours' rows."""
    found, counts = np.unique(column, return_counts=True)
    is_label = kind == "category" or (kind == "integer" and np.ptp(found) < _FEW_LEVELS)
    return is_label and len(column) >= _ROWS_TO_KEEP_APART and len(found) > 1 and counts.min() < _RARE * len(column)


def _by_frequency(column: np.ndarray) -> np.ndarray:
    """The values less the lowest, the commonest first. Between two common ones, a rare one would catch their strays."""
    return np.argsort(-np.bincount((column - column.min()).astype(int)), kind="stable")


def _even_line(column: np.ndarray) -> tuple[Line, tuple[float, float]]:
    ranks = column.min() + np.argsort(_by_frequency(column))[(column - column.min()).astype(int)]
    values = np.array([column.min() - 0.5, column.max() + 0.5])
    return ((values - ranks.mean()) / max(ranks.std(), _LEAST_SPREAD), values), (column.min(), column.max())


def kinds_map(rows: np.ndarray, asked: Sequence[str], names: Sequence[str] | None, may_part: bool) -> Kinds | None:
    """None if every column is real and whole. NaN is a blank. It tells what it decided, on standard error."""
    has_blanks = np.isnan(rows).any(axis=0)
    if set(asked) == {"real"} and not has_blanks.any():
        return None
    names = names or list(map(str, range(len(asked))))
    columns, distinct = (
        [column[~np.isnan(column)] for column in table.T]
        for table in (rows, np.unique(rows[:: len(rows) // 20_000 + 1], axis=0))
    )
    kinds, is_free = list(map(_kind_of, columns, asked, names)), np.array(asked) != "real"
    is_lumpy = any(len(_point_masses(column, _DOMINANT)) for column in itertools.compress(distinct, is_free))
    if set(kinds) == {"real"} and not is_lumpy and not has_blanks.any():
        return None
    means, widths, lines, limits, words = np.nanmean(rows, axis=0), np.nanstd(rows, axis=0), [], [], []
    widths = np.where(widths > 0, widths, widths.max() or 1)
    is_apart = np.array([may_part and _is_kept_apart(*pair) for pair in zip(columns, kinds, strict=True)]) & ~has_blanks
    for axis, (column, kind) in enumerate(zip(columns, kinds, strict=True)):
        masses = _point_masses(distinct[axis], _OFTEN if is_free[axis] else np.inf)
        (scores, values), ends = (np.arange(2), means[axis] + widths[axis] * np.arange(2)), (-np.inf, np.inf)
        if is_apart[axis]:
            (scores, values), ends = _even_line(column)
        elif is_apart.any() and kind == "positive" and column.min() > 0 and not (len(masses) or has_blanks[axis]):
            (scores, values), ends = _log_line(column)
        # Once particles are out of real space anyway, a skewed or lumpy column is as well made Gaussian.
        elif kind != "real" or len(masses) or ((is_free[axis] or has_blanks[axis]) and not _is_gaussian(column)):
            (scores, values), ends = _line(column, kind, masses)
        lines.append((means[axis] + widths[axis] * scores, values))
        limits.append(ends)
        text = _described(column, kind, masses) + f", or blank in {1 - len(column) / len(rows):.0%}" * bool(
            has_blanks[axis]
        )
        words += [f"{names[axis]}: {text}"] * (text != "real")
    told = f"Kinds of columns: {'; '.join(words[:40])}. The others are real. To change this, pass kinds (--kinds)."
    print(told, file=sys.stderr)
    count, is_whole = max(len(line[0]) for line in lines), 1.0 * np.isin(kinds, ("integer", "category"))
    places, values = (np.array([_padded(line[side], count) for line in lines]) for side in (0, 1))
    made = Kinds(places, values, is_whole, np.transpose(limits) + 0.0, np.stack([means, widths]))
    if is_apart.any():
        order = np.tile(np.arange(1 + max(map(np.ptp, itertools.compress(columns, is_apart)))), (len(columns), 1))
        for axis in np.flatnonzero(is_apart).tolist():
            order[axis, : int(np.ptp(columns[axis])) + 1] = _by_frequency(columns[axis])
        made = replace(made, is_apart=1.0 * is_apart, order=order)
    return replace(made, has_blanks=1.0 * has_blanks) if has_blanks.any() else made


def _padded(knots: np.ndarray, count: int) -> np.ndarray:
    return np.append(knots, knots[-1] + (knots[-1] - knots[-2]) * np.arange(1, count - len(knots) + 1))


def pixel_map(dim: int, low: float, high: float, is_whole: bool, limits: tuple[float, float]) -> Kinds:
    """Pixels move as they are, and end within their limits."""
    line, wide = np.tile([low, high], (dim, 1)), np.tile([[low], [1e3 * (high - low)]], dim)
    return Kinds(line, line, np.full(dim, float(is_whole)), np.tile(limits, (dim, 1)).T, wide)
