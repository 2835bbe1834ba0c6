"""Data that come as an iterable of batches. Only a bounded part of them is ever held."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from activejax.base import checks
from activejax.base.shapes import Values

_MOST_HELD_ROWS, _MOST_HELD_NUMBERS = 100_000, 2**22  # of the first part, from which the scales are read
_SORTED = 0.5  # standard deviations by which a later part's mean may differ from the first's, besides chance


class Batch(NamedTuple):
    rows: Values
    conditions: Values  # or None


def is_stream(data: object) -> bool:
    """A list is an array of rows or of images, as it is to NumPy."""
    is_whole = isinstance(data, list | tuple | range | str | bytes | dict) or hasattr(data, "__array__")
    return isinstance(data, Iterable) and not is_whole


def as_batch(given: Any) -> Batch:
    """An array, or a list of one; or a pair of that and its conditions. Torch's tensors are arrays."""
    parts = given if isinstance(given, list | tuple) and given and hasattr(given[0], "__array__") else [given]
    try:
        # A copy, since a generator may fill the same array again.
        rows, *others = (np.asarray(part.detach().cpu() if hasattr(part, "detach") else part).copy() for part in parts)
    except (TypeError, ValueError):
        rows, others = np.empty((), object), []
    if (
        rows.dtype.kind not in "biuf"
        or rows.ndim == 0
        or len(others) > 1
        or any(len(one) != len(rows) for one in others)
    ):
        raise ValueError("Each batch must be an array of numbers, or a pair of that and a condition for each row.")
    return Batch(rows, others[0] if others else None)


def _joined(batches: list[Batch]) -> Batch:
    if len({(batch.rows.shape[1:], batch.conditions is None) for batch in batches}) > 1:
        raise ValueError("The batches differ in the shape of a row, or only some have conditions.")
    return Batch(*(None if parts[0] is None else np.concatenate(parts) for parts in zip(*batches, strict=True)))


def _part(batch: Batch, rows: Any) -> Batch:
    return Batch(*(None if part is None else part[rows] for part in batch))


class Stream:
    """An iterable that can be gone through again is, without end. One that runs dry leaves an even sample of itself."""

    def __init__(self, batches: Iterable[Any]) -> None:
        self._generator, self._told = np.random.default_rng(0), set[str]()
        source = iter(batches)
        self._batches: Iterator[Batch] = map(as_batch, source)
        if (one := next(self._batches, None)) is None:
            raise ValueError("The iterable gave no batches. If it is a generator that was used before, make it again.")
        self._spare, wanted = one, min(_MOST_HELD_ROWS, _MOST_HELD_NUMBERS // max(one.rows[:1].size, 1))
        self.first = self._taken(wanted)
        self.is_whole = len(self.first.rows) < wanted
        self._sample, self._seen = _part(self.first, np.arange(len(self.first.rows))), len(self.first.rows)
        if source is not batches:
            passes = itertools.takewhile(bool, (_one_pass(batches) for _ in itertools.count()))
            self._batches = itertools.chain(self._batches, itertools.chain.from_iterable(passes))  # type: ignore[arg-type]

    def _taken(self, count: int) -> Batch:
        batches, held = [self._spare], len(self._spare.rows)
        while held < count and (batch := next(self._batches, None)) is not None:
            batches.append(batch)
            held += len(batch.rows)
        whole = _joined(batches)
        self._spare = _part(whole, np.arange(min(count, held), held))
        return _part(whole, slice(count))

    def next_rows(self, count: int) -> Batch:
        """Exactly this many, so that nothing is compiled again."""
        fresh = self._taken(count)
        self._warn_if_sorted(fresh.rows)
        # Vitter's reservoir: every row that has come is equally likely to be in the sample.
        places = self._generator.integers(self._seen + np.arange(len(fresh.rows)) + 1)
        is_kept, self._seen = places < len(self._sample.rows), self._seen + len(fresh.rows)
        self._sample = Batch(
            *(_with(old, places[is_kept], new, is_kept) for old, new in zip(self._sample, fresh, strict=True))
        )
        repeated = self._generator.integers(len(self._sample.rows), size=count - len(fresh.rows))
        return _joined([fresh, _part(self._sample, repeated)])

    def without(self, batch: Batch, is_bad: np.ndarray, fault: str, cure: str) -> Batch:
        """Other rows of the batch stand in. Stopping a long run for a stray value would lose more."""
        if not is_bad.any() or is_bad.all():
            return batch
        self._warn_once(
            f"Later rows {fault}: {is_bad.sum():,} of {len(is_bad):,} here. Such rows are left out. {cure}."
        )
        return _part(batch, np.resize(np.flatnonzero(~is_bad), len(is_bad)))

    def _warn_once(self, message: str) -> None:
        if (opening := message[:20]) not in self._told:
            self._told.add(opening)
            checks.warn(message)

    def _warn_if_sorted(self, rows: np.ndarray) -> None:
        if len(rows) < 100:
            return
        first = self.first.rows[:: max(len(self.first.rows) // 4096, 1)]
        gap = np.mean(
            (rows.mean(axis=0) - first.mean(axis=0)) ** 2 / (first.var(axis=0) + 1e-2 * first.var(axis=0).mean())
        )
        if gap > _SORTED**2 / first[0].size ** 0.5 + 20 / min(len(rows), len(first)):
            self._warn_once(
                "Later batches differ from the first, so the model will favour the last ones. Shuffle the data."
            )


def _one_pass(batches: Iterable[Any]) -> Iterator[Batch] | None:
    """None if it has nothing more to give."""
    source = map(as_batch, batches)
    return None if (first := next(source, None)) is None else itertools.chain([first], source)


def _with(old: np.ndarray | None, places: np.ndarray, new: np.ndarray | None, is_kept: np.ndarray) -> np.ndarray | None:
    if old is None or new is None:
        return None
    old = old.astype(np.result_type(old, new), copy=False)
    old[places] = new[is_kept]
    return old
