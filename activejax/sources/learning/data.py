"""Check a data set, and read from it the scales that training needs."""

from typing import Any, NamedTuple

import numpy as np

from activejax.base import checks
from activejax.base.pytree import float_type

_SEVERALFOLD = 3.0
_MOST_COLUMNS = 4096


class Data(NamedTuple):
    rows: np.ndarray  # (n, dim) float64, equalised
    columns: tuple[str, ...] | None
    image_shape: tuple[int, ...] | None
    scale: np.ndarray  # (dim,) data units per equalised unit


def prepare(data: Any, equalise: bool) -> Data:
    names = getattr(data, "columns", None)
    try:
        rows = np.asarray(getattr(data, "positions", getattr(data, "values", data)), np.float64)
    except (TypeError, ValueError):
        raise ValueError("data must be an array of numbers, or a table from read_samples(path).") from None
    if not 1 <= rows.ndim <= 4 or rows.size == 0:
        raise ValueError(
            f"data must have shape (n, dim), or (n, height, width[, channels]) for images, not {rows.shape}."
        )
    image_shape = rows.shape[1:] if rows.ndim > 2 else None
    rows = rows.reshape(len(rows), -1)
    checks.count("The number of columns", rows.shape[1], most=_MOST_COLUMNS)
    broken = ~np.isfinite(rows).all(axis=1)
    if broken.any():
        raise ValueError(
            f"{broken.sum():,} of {len(rows):,} rows hold NaN or infinity. Remove them, as read_samples does."
        )
    if len(rows) < 10:
        raise ValueError(f"Training needs at least 10 rows, and the data have {len(rows)}. One row is one point.")
    _check_magnitude(rows)
    varies = np.ptp(rows, axis=0) > 0
    if not varies.any():
        raise ValueError("All rows are the same, so there is no distribution to learn. Check the chosen columns.")
    columns = None if names is None else tuple(map(str, names))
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
    rows = rows / scale
    _check_rounding(rows)
    return Data(rows, columns, image_shape, scale)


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


def blur_scales(rows: np.ndarray, generator: np.random.Generator) -> tuple[float, float]:
    """The smoothing and the knee, as variances, from the distances between neighbouring rows.

    In few dimensions, a blur as wide as the gap to the nearest row fills the gaps, and no sample can be a copy.
    In many, that blur would swamp the data: there it is cut down, and stopping early is the guard.
    """
    from sklearn.neighbors import NearestNeighbors

    dim = rows.shape[1]
    distinct = np.unique(rows[generator.permutation(len(rows))[:100_000]], axis=0)
    distinct = distinct - distinct.mean(axis=0)
    crowd = int(max(len(distinct) // 100, 1))
    queries = distinct[generator.permutation(len(distinct))[:300]]
    gaps = NearestNeighbors(n_neighbors=crowd + 1).fit(distinct).kneighbors(queries)[0]
    nearest, crowded = np.quantile(gaps[:, 1], 0.75), np.median(gaps[:, -1])
    variance = rows.var(axis=0).mean()
    # Rows that repeat are real atoms, such as counts, and need less of a guard.
    novelty = len(distinct) / min(len(rows), 100_000)
    smoothing = min(0.6 * novelty * nearest**2 / dim * min(1, 4 / dim) ** 2, 0.1 * variance)
    return smoothing, max(smoothing, min(crowded**2 / dim, 0.01 * variance))
