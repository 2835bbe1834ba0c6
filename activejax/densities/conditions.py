"""How a model's conditions, labels or real vectors, become the vector that its network takes."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.pytree import is_traced, numpy_for, pytree, replace, static
from activejax.base.shapes import Values
from activejax.storage.registry import stored

_MOST_LABELS = _MOST_SEEN = 1000
_FEW_STRANGERS = 0.05  # of many conditions. Even training's own have a few that lie far from those that are kept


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

    def _vectors(self, values: Values) -> Values:
        xp = numpy_for(values)
        standardised = (values - self.summary[None, 0]) / self.summary[None, 1]
        return xp.concatenate([standardised, xp.ones_like(values[:, :1])], axis=1).astype(np.float32)

    def typical(self) -> np.ndarray:
        """The vectors of some of training's conditions."""
        if self.labels is not None:
            return np.eye(len(self.labels), dtype=np.float32)
        seen = np.zeros((1, self.summary.shape[1])) if self.seen is None else self.seen
        return np.column_stack([seen, np.ones(len(seen))]).astype(np.float32)

    def vector(self, condition: str | ArrayLike) -> Values:
        condition = numpy_for(jax.device_get(condition)).asarray(condition)
        if self.labels is not None and np.size(condition) != 1:
            raise ValueError("given takes one label. For one for each sample, pass conditions to sample.")
        return self.vectors(condition.reshape(1, -1), 1)[0]  # type: ignore[union-attr]

    def for_samples(self, given: Values, n: int) -> Values:
        """From one condition for each sample, or one for all. Their count is rounded up, so that few are compiled."""
        shape, length = np.shape(given), 1 if self.labels is not None else self.summary.shape[1]
        vectors = self.vector(given)[None] if shape in ((), (length,)) else self.vectors(given, n)
        return vectors[np.arange(n if is_traced(vectors) else 2 ** (n - 1).bit_length()) % len(vectors)]

    def vectors(self, given: Values, rows: int) -> Values:
        """One for each row. A traced label that training did not have gives NaN, so its particle is lost."""
        given = jax.device_get(getattr(given, "values", given))
        values = numpy_for(given).asarray(given)
        if values.ndim not in (1, 2) or len(values) != rows or (self.labels is not None and values.size != rows):
            raise ValueError(f"conditions must have one entry for each of the {rows:,} rows, not shape {values.shape}.")
        if self.labels is not None:
            return self._one_hot(values.ravel())
        values = checks.parameter_array("The condition", values).reshape(rows, -1)
        if values.shape[1] != self.summary.shape[1]:
            raise ValueError(f"This model's condition has {self.summary.shape[1]} numbers, not {values.shape[1]}.")
        if not is_traced((self, values)):
            self._warn_of_strangers(values)
        return self._vectors(values)

    def _one_hot(self, labels: Values) -> Values:
        assert self.labels is not None
        if isinstance(labels, np.ndarray):
            distinct, which = np.unique(
                labels.astype(str) if labels.dtype.kind in "OS" else labels, return_inverse=True
            )
            codes = [self.labels.index(checks.choice("label", _name(one), self.labels)) for one in distinct.tolist()]
            return np.eye(len(self.labels), dtype=np.float32)[np.array(codes)[which]]
        if not all(name.lstrip("-").isdecimal() for name in self.labels):
            raise ValueError("This model's labels are text, which cannot be traced. Train it on whole numbers.")
        matches = labels[:, None] == np.array(list(map(int, self.labels)))[None].astype(labels.dtype)
        return jnp.where(matches.any(axis=1, keepdims=True), matches.astype(np.float32), np.nan)

    def _warn_of_strangers(self, values: np.ndarray) -> None:
        _, spreads, least, most = np.asarray(self.summary)[:, None]
        if (is_outside := ((values < least - 0.25 * spreads) | (values > most + 0.25 * spreads)).any(axis=1)).any():
            checks.warn(
                f"The condition {values[is_outside][0].tolist()} lies outside those of training, {least[0].tolist()} "
                f"to {most[0].tolist()}, so its samples are a guess. Choose one inside."
            )
        elif self.seen is not None and len(self.seen) > 1:
            from scipy.spatial import KDTree

            tree = KDTree(self.seen)
            gaps, nearest = tree.query(self._vectors(values)[:, :-1])
            is_far = gaps > 0.3 + 2 * np.quantile(tree.query(self.seen, [2])[0], 0.9) * (len(self.seen) > 10)
            if is_far.mean() > _FEW_STRANGERS:
                known = self.summary[0] + spreads[0] * self.seen[nearest[gaps.argmax()]]
                checks.warn(
                    f"The condition {values[gaps.argmax()].tolist()} lies far from any of training, so its samples "
                    f"are a guess. The nearest is about {known.round(3).tolist()}."
                )


def _name(label: object) -> str:
    return str(int(label)) if isinstance(label, int | float) and float(label).is_integer() else str(label)
