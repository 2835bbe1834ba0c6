"""Check a data set, and read from it the scales that training needs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from activejax.base import checks
from activejax.base.pytree import float_type
from activejax.densities.conditions import Conditions

_SEVERALFOLD = 3.0
_MOST_COLUMNS, _MOST_PIXELS = 4096, 64 * 64 * 4
_MOST_HELD = 2**24  # numbers. Larger data stay as they are, which may be on disk, and are read a block at a time
_WILD = 10.0  # a gap of this many times the width of all other rows


class Data(NamedTuple):
    rows: np.ndarray  # (n, dim): equalised float64 if that fits, else the user's own array
    columns: tuple[str, ...] | None
    image_shape: tuple[int, ...] | None
    scale: np.ndarray  # (dim,) data units per equalised unit
    weights: np.ndarray | None = None  # (n,)
    conditions: Conditions | None = None
    vectors: np.ndarray | None = None  # (n, length) each row's condition

    def is_streamed(self) -> bool:
        return self.rows.size > _MOST_HELD

    def take(self, indices: np.ndarray) -> np.ndarray:
        return self.rows[indices] / self.scale if self.is_streamed() else self.rows[indices]

    def typical(self, among: np.ndarray, generator: np.random.Generator, count: int) -> np.ndarray:
        """Indices drawn by weight. Without weights, all of them if they are no more than `count`."""
        if self.weights is None:
            return among if len(among) <= count else np.sort(generator.choice(among, count, replace=False))
        return np.sort(generator.choice(among, count, p=self.weights[among] / self.weights[among].sum()))

    def most_rows(self) -> int:
        return _MOST_HELD // self.rows.shape[1]


def in_blocks(rows: np.ndarray) -> Iterator[np.ndarray]:
    size = max(2**22 // rows.shape[1], 1)
    return (rows[first : first + size] for first in range(0, len(rows), size))


def prepare(data: Any, equalise: bool, weights: Any = None, conditions: Any = None) -> Data:
    names = getattr(data, "columns", None)
    try:
        rows = np.asarray(getattr(data, "positions", getattr(data, "values", data)))
        rows = rows if rows.size > _MOST_HELD and rows.dtype.kind in "biuf" else rows.astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError("data must be an array of numbers, or a table from read_samples(path).") from None
    if not 1 <= rows.ndim <= 4 or rows.size == 0:
        raise ValueError(
            f"data must have shape (n, dim), or (n, height, width[, channels]) for images, not {rows.shape}."
        )
    image_shape = rows.shape[1:] if rows.ndim > 2 else None
    rows = rows.reshape(len(rows), -1)
    checks.count("The number of columns", rows.shape[1], most=_MOST_COLUMNS if image_shape is None else _MOST_PIXELS)
    if broken := rows.dtype.kind == "f" and sum((~np.isfinite(block).all(axis=1)).sum() for block in in_blocks(rows)):
        raise ValueError(f"{broken:,} of {len(rows):,} rows hold NaN or infinity. Remove them, as read_samples does.")
    if len(rows) < 10:
        raise ValueError(f"Training needs at least 10 rows, and the data have {len(rows)}. One row is one point.")
    columns = None if names is None else tuple(map(str, names))
    made = Data(rows, columns, image_shape, np.ones(rows.shape[1]), _weights(weights, len(rows)))
    if conditions is not None:
        coding, vectors = Conditions.of(conditions, len(rows))
        made = made._replace(conditions=coding, vectors=vectors)
    made = _without_wild_rows(made)
    rows = made.take(made.typical(np.arange(len(made.rows)), np.random.default_rng(0), sample_size(made)))
    _check_magnitude(rows)
    varies = np.ptp(rows, axis=0) > 0
    if not varies.any():
        raise ValueError("All rows are the same, so there is no distribution to learn. Check the chosen columns.")
    scale = np.ones(rows.shape[1])
    if image_shape is None and not _looks_like_pixels(rows):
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
    return made._replace(rows=made.rows if made.is_streamed() else made.rows / scale, scale=scale)


def sample_size(data: Data) -> int:
    """Of the rows that scales are read from."""
    if data.weights is None and not data.is_streamed():
        return len(data.rows)
    return min(100_000, data.most_rows() // 2)


def _weights(given: Any, count: int) -> np.ndarray | None:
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


def _without_wild_rows(data: Data) -> Data:
    """A few rows far beyond all others, such as a missing-value code, would set every scale."""
    is_kept = np.ones(len(data.rows), bool) if data.weights is None else data.weights > 0
    if data.image_shape is None and not _looks_like_pixels(data.rows[:4096]):
        few, wild = max(is_kept.sum() // 100, 1), np.zeros(len(data.rows), bool)
        some = np.sort(
            data.rows[is_kept] if not data.is_streamed() else data.rows[:: data.rows.size // _MOST_HELD + 1], axis=0
        )
        few = min(few, len(some) // 10)
        for axis, column in enumerate(some.T.astype(np.float64)):
            low, high = column[few], column[-1 - few]
            for end in (column[few::-1], column[-1 - few :]):  # each runs outwards, and ends at its first wide gap
                wide = np.abs(np.diff(end)) > _WILD * (high - low + np.abs(end[:-1] - end[0]))
                if wide.any() and high > low:
                    limit = end[wide.argmax() + 1]
                    found = is_kept & (data.rows[:, axis] >= limit if limit > high else data.rows[:, axis] <= limit)
                    wild |= found
                    name, rows = data.columns[axis] if data.columns else axis, np.flatnonzero(found)
                    checks.warn(
                        f"Left out {len(rows):,} wild row{'s' * (len(rows) > 1)}: row {', '.join(map(str, rows[:8]))} "
                        f"(counting from 0) has {limit:.6g} in column {name!r}, where nearly all lie from {low:.4g} to "
                        f"{high:.4g}. If it marks a missing value, write NA. If it is real, take logarithms."
                    )
        is_kept &= ~wild
    if is_kept.all():
        return data
    if data.is_streamed():
        return data._replace(weights=is_kept * (1.0 if data.weights is None else data.weights))
    weights, vectors = (None if part is None else part[is_kept] for part in (data.weights, data.vectors))
    return data._replace(rows=data.rows[is_kept], weights=weights, vectors=vectors)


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


def blur_scales(
    rows: np.ndarray, generator: np.random.Generator, as_in_first_release: bool = False
) -> tuple[float, float]:
    """The smoothing and the knee, as variances, from the distances between neighbouring rows.

    In few dimensions, the blur is the least that puts a blurred row as far from all rows as a new row would be.
    In many, that blur would swamp the data: there it is cut down, and stopping early is the guard.
    """
    from sklearn.neighbors import NearestNeighbors

    dim = rows.shape[1]
    most = min(100_000, 2**22 // dim) if dim > 256 else 100_000
    distinct = np.unique(rows[generator.permutation(len(rows))[:most]], axis=0)
    distinct = distinct - distinct.mean(axis=0)
    crowd = int(max(len(distinct) // 100, 1))
    queries = distinct[generator.permutation(len(distinct))[:300]]
    neighbours = NearestNeighbors(n_neighbors=crowd + 1).fit(distinct)
    gaps = neighbours.kneighbors(queries)[0]
    nearest, crowded = np.quantile(gaps[:, 1], 0.75), np.median(gaps[:, -1])
    variance = rows.var(axis=0).mean()
    # Rows that repeat are real atoms, such as counts, and need less of a guard.
    novelty = len(distinct) / min(len(rows), most)
    smoothing = min(0.6 * novelty * nearest**2 / dim * min(1, 4 / dim) ** 2, 0.1 * variance)
    if dim <= 3 and not as_in_first_release:
        centres = np.resize(queries, (1200, dim))
        noise = np.random.default_rng(0).standard_normal(centres.shape)
        width = smoothing**0.5
        while width < 4 * smoothing**0.5 and width**2 < 0.1 * variance:
            if np.median(neighbours.kneighbors(centres + width * noise, 1)[0]) > 0.92 * np.median(gaps[:, 1]):
                break
            width *= 1.1
        smoothing = max(smoothing, novelty**2 * width**2) if novelty > 0.5 else smoothing
    return smoothing, max(smoothing, min(crowded**2 / dim, 0.01 * variance))
