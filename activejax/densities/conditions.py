"""How a model's conditions, labels or real vectors, become the vector that its network takes."""

import numpy as np
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.pytree import pytree, replace, static
from activejax.base.shapes import Values
from activejax.storage.registry import stored

_MOST_LABELS = _MOST_SEEN = 1000


@stored("conditions")
@pytree
class Conditions:
    """The vector is one-hot, or the standardised values and then a 1. All zeros means no condition."""

    labels: tuple[str, ...] | None = static()
    summary: Values  # (4, k): the mean, spread, least and greatest of real conditions; or None
    shifts: Values = None  # (length, dim): how the vector moves the data's mean
    explained: Values = None  # (length, dim): a factor of the covariance that those shifts account for
    seen: Values = None  # (m, k) some of the real conditions, standardised

    @classmethod
    def of(cls, given: ArrayLike, rows: int) -> tuple["Conditions", np.ndarray]:
        """And each row's vector."""
        values = np.asarray(getattr(given, "values", given))
        if values.ndim not in (1, 2) or len(values) != rows or values.size == 0:
            raise ValueError(f"conditions must have one entry for each of the {rows:,} rows, not shape {values.shape}.")
        if values.dtype.kind in "iubUSO" and values.size == rows:
            labels = values.astype(str) if values.dtype.kind in "OS" else values
            names, codes = np.unique(labels.ravel(), return_inverse=True)
            if len(names) > min(_MOST_LABELS, max(rows // 2, 2)):
                raise ValueError(f"The conditions hold {len(names):,} labels. If they are amounts, pass floats.")
            return cls(tuple(map(_name, names.tolist())), None), np.eye(len(names), dtype=np.float32)[codes]
        if values.dtype.kind not in "iubf" or not np.isfinite(values).all():
            raise ValueError("conditions must be labels, or finite numbers. Remove the rows that miss one.")
        values = values.reshape(rows, -1).astype(np.float64)
        spreads = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1)
        made = cls(None, np.stack([values.mean(axis=0), spreads, values.min(axis=0), values.max(axis=0)]))
        vectors = made._vectors(values)
        distinct = np.unique(vectors[:, :-1], axis=0)
        return replace(made, seen=distinct[:: len(distinct) // _MOST_SEEN + 1]), vectors

    def _vectors(self, values: np.ndarray) -> np.ndarray:
        return np.column_stack([(values - self.summary[0]) / self.summary[1], np.ones(len(values))]).astype(np.float32)

    def vector(self, condition: str | ArrayLike) -> np.ndarray:
        if self.labels is not None:
            if np.size(condition) != 1:
                raise ValueError("given takes one label. For several, call it once for each.")
            name = checks.choice("label", _name(np.asarray(condition).item()), self.labels)
            return np.eye(len(self.labels), dtype=np.float32)[self.labels.index(name)]
        values = checks.parameter_array("The condition", condition).ravel()
        if len(values) != self.summary.shape[1]:
            raise ValueError(f"This model's condition has {self.summary.shape[1]} numbers, not {len(values)}.")
        _, spreads, least, most = self.summary
        if ((values < least - 0.25 * spreads) | (values > most + 0.25 * spreads)).any():
            checks.warn(
                f"The condition {values.tolist()} lies outside those of training, {least.tolist()} to {most.tolist()}, "
                "so the samples are a guess. Choose one inside."
            )
        elif self.seen is not None and len(self.seen) > 1:
            from scipy.spatial import KDTree

            tree = KDTree(self.seen)
            gap, nearest = tree.query(self._vectors(values[None])[0, :-1])
            if gap > 0.3 + 2 * np.quantile(tree.query(self.seen, [2])[0], 0.9) * (len(self.seen) > 10):
                checks.warn(
                    f"The condition {values.tolist()} lies far from any of training, so the samples are a guess. The "
                    f"nearest is about {(self.summary[0] + spreads * self.seen[nearest]).round(3).tolist()}."
                )
        return self._vectors(values[None])[0]


def _name(label: object) -> str:
    return str(int(label)) if isinstance(label, int | float) and float(label).is_integer() else str(label)
