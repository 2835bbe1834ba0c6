"""Check a data set, and read from it the scales that training needs."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.pytree import float_type, replace
from activejax.base.shapes import Points, Values
from activejax.densities.conditions import Conditions
from activejax.densities.kinds import Kinds
from activejax.readers.frames import is_frame
from activejax.sources.learning.migration import CURRENT, Rules
from activejax.sources.learning.quantile_maps import kinds_map, pixel_map
from activejax.sources.learning.text_columns import LEARN_BLANKS, AskedKinds, coded_columns, split_text

_SEVERALFOLD = 3.0  # spreads that differ less do no harm, so the data keep their own units
_MOST_COLUMNS, _MOST_PIXELS = 4096, 64 * 64 * 4  # what the built-in networks can learn
_MOST_HELD = 2**24  # numbers. Larger data stay as they are, which may be on disk, and are read a block at a time
_WILD = 10.0  # a gap of this many times the width of all other rows
_LEAST_SIDE = 6  # of a picture
_AT_A_LIMIT, _USUAL_LIMITS = 1e-4, (-1, 0, 1, 255)  # the share of the pixels that marks one, and those that always are


class Data(NamedTuple):
    rows: np.ndarray  # (n, dim): equalised float64 if that fits, else the user's own array
    columns: tuple[str, ...] | None
    image_shape: tuple[int, ...] | None
    scale: np.ndarray  # (dim,) data units per equalised unit
    weights: np.ndarray | None = None  # (n,)
    conditions: Conditions | None = None
    vectors: np.ndarray | None = None  # (n, length) each row's condition
    kinds: Kinds | None = None
    labels: dict[int, list[str | float]] | None = None  # of the columns that are categories
    discrete: np.ndarray | None = None  # (n, dim) the user's own values, if `rows` are one random place for each
    is_pixels: bool = False

    def is_streamed(self) -> bool:
        return self.rows.size > _MOST_HELD

    def take(self, indices: np.ndarray) -> np.ndarray:
        return self.rows[indices] / self.scale if self.is_streamed() else self.rows[indices]

    def copies(self, indices: np.ndarray, count: int) -> np.ndarray:
        """These rows that many times over, with each discrete value spread out afresh."""
        if self.discrete is None or self.kinds is None:
            return self.take(np.tile(indices, count))
        values = self.discrete[np.tile(indices, count)].T
        return self.kinds.dequantised(values, np.random.default_rng(1))[0].T / self.scale

    def for_user(self, indices: np.ndarray) -> np.ndarray:
        return self.take(indices) * self.scale if self.discrete is None else self.discrete[indices]

    def originals(self) -> np.ndarray:
        """For each row, the first that it is a copy of. Rows that are likely to be equal by chance are no copies."""
        own = np.arange(len(self.rows))
        if self.is_streamed():
            return own
        rows = np.nan_to_num(self.for_user(own), nan=np.inf)
        _, first, groups = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        log_chances = np.log(len(first))
        for column in (
            rows[first].T[np.argsort(-np.nan_to_num(rows, posinf=0).std(axis=0))[:32]] if len(first) < len(own) else ()
        ):
            _, which, counts = np.unique(column, return_inverse=True, return_counts=True)
            log_chances = log_chances + np.log(counts[which] / len(first))
        return np.where((log_chances + 0 * first)[groups.ravel()] < np.log(0.05), first[groups.ravel()], own)

    def typical(self, among: np.ndarray, generator: np.random.Generator, count: int) -> np.ndarray:
        """Indices drawn by weight. Without weights, all of them if they are no more than `count`."""
        if self.weights is None:
            return among if len(among) <= count else np.sort(generator.choice(among, count, replace=False))
        return np.sort(generator.choice(among, count, p=self.weights[among] / self.weights[among].sum()))

    def most_rows(self) -> int:
        return _MOST_HELD // self.rows.shape[1]


def in_blocks(rows: np.ndarray) -> Iterator[np.ndarray]:
    size = max(2**22 // max(rows.shape[1], 1), 1)
    return (rows[first : first + size] for first in range(0, len(rows), size))


def prepare(
    data: Points,
    equalise: bool,
    weights: Values = None,
    conditions: Values = None,
    kinds: AskedKinds = "real",
    missing: str = "refuse",
    rules: Rules = CURRENT,
) -> Data:
    keeps_blanks = checks.choice("value of missing", missing, ("refuse", "learn")) == "learn"
    if not isinstance(kinds, Mapping):
        checks.choice("value of kinds", kinds, ("auto", "real", "all"))
    rows, names, text = split_text(data)
    try:
        rows = np.asarray(rows)
        rows = rows if rows.size > _MOST_HELD and rows.dtype.kind in "biuf" else rows.astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError("data must be an array of numbers, or a table from read_samples(path).") from None
    if not 1 <= rows.ndim <= 4 or (rows.size == 0 and not (len(rows) and text.columns)):
        raise ValueError(f"data must have shape (n, dim) or (n, height, width[, channels]), not {rows.shape}.")
    image_shape = rows.shape[1:] if rows.ndim > 2 else None
    rows, most = rows.reshape(len(rows), rows[0].size), _MOST_COLUMNS if image_shape is None else _MOST_PIXELS
    checks.count("The number of columns", rows.shape[1], least=0, most=most)
    is_table = image_shape is None or (rules.finds_sequences and _is_sequence(rows, image_shape))
    check_finite(rows, (keeps_blanks or is_frame(data)) and is_table and rows.size <= _MOST_HELD)
    table = coded_columns(rows, names, text, kinds, keeps_blanks, rules.keeps_labels_as_written)
    if len(table.values) < 10:
        raise ValueError(f"Training needs at least 10 rows, one for each point, and the data have {len(table.values)}.")
    columns, weights = table.names, checked_weights(weights, len(rows))
    made = Data(table.values, columns, image_shape, np.ones(table.values.shape[1]), labels=table.labels or None)
    made = replace(made, weights=None if weights is None else weights[table.is_complete])
    if conditions is not None:
        coding, vectors = Conditions.of(conditions, len(rows))
        made = replace(made, conditions=coding, vectors=vectors[table.is_complete])
    has_no_kinds = not isinstance(kinds, Mapping) and not table.labels
    is_pixels = not is_table or (has_no_kinds and _looks_like_pixels(made.rows[:4096]))
    made = _without_wild_rows(replace(made, is_pixels=is_pixels), table.kinds)
    if is_pixels and kinds != "real":
        facts = [(part.min(), part.max(), (part == part.round()).all()) for part in in_blocks(made.rows)]
        lows, highs, are_whole = np.array(facts, float).T
        ends, is_whole = (lows.min(), highs.max()), bool(are_whole.all())
        limits = ends if is_whole else _limits_of_pixels(made.rows[:4096], *ends)
        made = replace(made, kinds=pixel_map(len(made.scale), *ends, is_whole, limits))
    elif not made.is_streamed() and np.ptp(np.nan_to_num(made.rows), axis=0).any():
        _check_magnitude(np.nan_to_num(made.rows))
        found = kinds_map(made.rows, table.kinds, columns, may_part=rules.parts_kinds)
        made = made if found is None else replace(made, kinds=found, discrete=made.rows)
        made = replace(made, rows=made.copies(np.arange(len(made.rows)), 1))
    rows = made.take(made.typical(np.arange(len(made.rows)), np.random.default_rng(0), sample_size(made)))
    _check_magnitude(rows)
    varies = np.ptp(rows, axis=0) > 0
    if not varies.any():
        raise ValueError("All rows are the same, so there is no distribution to learn. Check the chosen columns.")
    scale = np.ones(rows.shape[1])
    if not is_pixels:
        if not varies.all():
            constant = [columns[i] if columns else int(i) for i in np.flatnonzero(~varies)]
            checks.warn(f"Columns {constant} are constant. Samples will keep their values, up to a slight blur.")
        spreads = rows.std(axis=0)[varies]
        if equalise and spreads.max() > _SEVERALFOLD * spreads.min():
            scale[varies] = spreads / np.exp(np.log(spreads).mean())
            checks.warn(
                f"The columns' spreads differ {spreads.max() / spreads.min():.0f}-fold, so particles move in a space "
                f"where each is {(spreads / scale[varies])[0]:.3g}, and D is in its units. Samples come back in the "
                "data's units. For physical coordinates, turn this off with equalise=False (--no-equalise)."
            )
    _check_rounding(rows / scale)
    return replace(made, rows=made.rows if made.is_streamed() else made.rows / scale, scale=scale)


def check_finite(rows: np.ndarray, keeps_blanks: bool = False) -> None:
    if rows.dtype.kind != "f":
        return
    is_bad = np.isinf if keeps_blanks else lambda block: ~np.isfinite(block)
    if broken := sum(is_bad(block).any(axis=1).sum() for block in in_blocks(rows)):
        cure = "" if keeps_blanks else f" {LEARN_BLANKS}"
        raise ValueError(
            f"{broken:,} of {len(rows):,} rows hold NaN or infinity. Remove them, as read_samples does.{cure}"
        )
    if keeps_blanks and (np.sum(~np.isnan(rows), axis=0) < 2).any():
        raise ValueError("A column is blank throughout, so there is nothing to learn in it. Leave it out.")


def _is_sequence(rows: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Such as (32, 2): too thin for a picture, and with no black or white that many values share."""
    some = rows[:4096]
    return min(shape[:2]) < _LEAST_SIDE and not np.isfinite(_limits_of_pixels(some, some.min(), some.max())).any()


def _limits_of_pixels(rows: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """An end of the range is a limit if many values lie on it. Otherwise it is merely the farthest that was seen."""
    least = max(_AT_A_LIMIT * rows.size, 3)
    has_low, has_high = (np.sum(rows == end) >= least or end in _USUAL_LIMITS for end in (low, high))
    return low if has_low else -np.inf, high if has_high else np.inf


def sample_size(data: Data) -> int:
    """Of the rows that scales are read from."""
    if data.weights is None and not data.is_streamed():
        return len(data.rows)
    return min(100_000, data.most_rows() // 2)


def checked_weights(given: ArrayLike | None, count: int) -> np.ndarray | None:
    if given is None:
        return None
    weights = checks.parameter_array("weights", getattr(given, "values", given)).squeeze()
    if weights.shape != (count,):
        raise ValueError(f"weights must have one number for each of the {count:,} rows, not shape {weights.shape}.")
    if weights.min() < 0 or weights.max() == 0:
        raise ValueError("weights must be zero or more, and not all zero. For log-weights, pass exp(w − max w).")
    weights = weights / weights.max()
    effective = weights.sum() ** 2 / np.sum(weights**2)
    if effective < 10:
        raise ValueError(f"The weights leave about {effective:.1f} rows that count, and training needs 10. Check them.")
    if effective < min(100, count / 10):
        checks.warn(f"The weights leave only about {effective:.0f} of {count:,} rows that count. Get more even data.")
    return weights


def _without_wild_rows(data: Data, kinds: list[str]) -> Data:
    """A few rows far beyond all others, such as a missing-value code, would set every scale."""
    is_kept = np.ones(len(data.rows), bool) if data.weights is None else data.weights > 0
    if not data.is_pixels:
        some = np.sort(data.rows[:: data.rows.size // _MOST_HELD + 1] if data.is_streamed() else data.rows[is_kept], 0)
        few, wild = min(max(is_kept.sum() // 100, 1), len(some) // 10), np.zeros(len(data.rows), bool)
        for axis, column in enumerate(some.T.astype(np.float64)):
            if len(column := column[~np.isnan(column)]) <= 2 * few + 1:
                continue
            low, high = column[few], column[-1 - few]
            for end in (column[few::-1], column[-1 - few :]):  # each runs outwards, and ends at its first wide gap
                wide = np.abs(np.diff(end)) > _WILD * (high - low + np.abs(end[:-1] - end[0]))
                if wide.any() and high > low and kinds[axis] in ("auto", "real"):
                    limit = end[wide.argmax() + 1]
                    found = is_kept & (data.rows[:, axis] >= limit if limit > high else data.rows[:, axis] <= limit)
                    wild |= found
                    name, rows = data.columns[axis] if data.columns else axis, np.flatnonzero(found)
                    checks.warn(
                        f"Left out {len(rows):,} wild row{'s' * (len(rows) > 1)}: row {', '.join(map(str, rows[:8]))} "
                        f"(counting from 0) has {limit:.6g} in column {name!r}, where nearly all lie from {low:.4g} to "
                        f"{high:.4g}. If it marks a missing value, write NA. If it is real, give its kind."
                    )
        is_kept &= ~wild
    if is_kept.all():
        return data
    if data.is_streamed():
        return replace(data, weights=is_kept * (1.0 if data.weights is None else data.weights))
    weights, vectors = (None if part is None else part[is_kept] for part in (data.weights, data.vectors))
    return replace(data, rows=data.rows[is_kept], weights=weights, vectors=vectors)


def _check_magnitude(rows: np.ndarray) -> None:
    largest, limit = np.abs(rows).max(), float(np.finfo(float_type()).max) ** 0.4  # sums of squares must fit too
    if largest > limit or 0 < largest < 1 / limit:
        raise ValueError(f"Values of {largest:.3g} are beyond what {float_type()} can work with. Change the units.")


def _check_rounding(rows: np.ndarray) -> None:
    sizes = np.abs(rows).max(axis=0)
    if np.finfo(float_type()).eps * sizes.max() > np.ptp(rows, axis=0).max() / 200:
        raise ValueError(
            f"Column {sizes.argmax()} lies too far from zero, beside its spread, for {float_type()} to resolve it. "
            "Subtract its mean, leave it out, or set JAX_ENABLE_X64=1."
        )


def _looks_like_pixels(rows: np.ndarray) -> bool:
    """Many columns that fill one range share a unit already, however rarely some of them change."""
    filled = (rows.min(axis=0) == rows.min()) & (rows.max(axis=0) == rows.max())
    return rows.shape[1] >= 16 and filled.mean() > 0.3
