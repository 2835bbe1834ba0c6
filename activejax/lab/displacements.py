"""Sums of displacements over each track, so that resampling tracks is a matter of weights."""

from typing import NamedTuple

import numpy as np

from activejax.readers.tracks import Tracks

_LONGEST = 1000  # frames in a piece
_ENOUGH = 30  # pieces to resample


class Pieces(NamedTuple):
    """Tracks, of which long ones are cut up if they are few."""

    number: np.ndarray  # (rows,)
    age: np.ndarray  # (rows,) frames since the piece began
    positions: np.ndarray

    @classmethod
    def of(cls, tracks: Tracks) -> "Pieces":
        firsts = np.flatnonzero(np.diff(tracks.track, prepend=-1))
        age = tracks.frame - tracks.frame[firsts][tracks.track]
        longest = _LONGEST if len(firsts) >= _ENOUGH else int(np.clip(len(age) / _ENOUGH, 100, _LONGEST))
        cut = np.cumsum((np.diff(tracks.track, prepend=-1) != 0) | (np.diff(age // longest, prepend=-1) != 0)) - 1
        return cls(cut, age % longest, tracks.positions)

    @property
    def size(self) -> int:
        return int(self.number[-1]) + 1

    def halved(self) -> "Pieces":
        """Piece i becomes the pieces 2i and 2i + 1."""
        lasts = np.maximum.reduceat(self.age, np.flatnonzero(np.diff(self.number, prepend=-1)))
        return self._replace(number=2 * self.number + (2 * self.age >= lasts[self.number]))

    def later(self, lag: int) -> np.ndarray:
        """For each row, the row of its own piece that many frames later, or −1."""
        keys = self.number * 4 * _LONGEST + self.age
        found = np.minimum(np.searchsorted(keys, keys + lag), len(keys) - 1)
        return np.where(keys[found] == keys + lag, found, -1)

    def steps(self, lag: int) -> tuple[np.ndarray, np.ndarray]:
        """Each displacement over this lag, and its piece."""
        later = self.later(lag)
        return self.positions[later[later >= 0]] - self.positions[later >= 0], self.number[later >= 0]

    def pairs(self, lag: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each displacement, the one that follows it, and their piece."""
        middle, last = self.later(lag), self.later(2 * lag)
        whole = (middle >= 0) & (last >= 0)
        between = self.positions[middle[whole]]
        return between - self.positions[whole], self.positions[last[whole]] - between, self.number[whole]

    def sums(self, number: np.ndarray, *values: np.ndarray | None) -> np.ndarray:
        """Over each piece, shape (values, pieces). None counts."""
        return np.array([np.bincount(number, value, self.size) for value in values], float)

    def squares(self, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums of squared displacements on one axis, and their counts, each of shape (lags, pieces)."""
        found = (self.steps(lag) for lag in lags)
        totals, counts = np.stack([self.sums(number, np.mean(step**2, axis=1), None) for step, number in found], 1)
        return totals, counts

    def resamplings(self, count: int) -> np.ndarray:
        """Weights (pieces, 1 + count): the data as they are, then bootstrap samples."""
        draws = np.random.default_rng(0).multinomial(self.size, np.full(self.size, 1 / self.size), count)
        return np.vstack([np.ones(self.size), draws]).T

    def shapes(self, lags: list[int], weights: np.ndarray) -> np.ndarray:
        """Fourth moments over the square of the second, which tell swimmers apart. Shape (3 × lags, samples)."""
        rows = []
        for lag in lags:
            first, second, number = self.pairs(lag)
            one, other, dot = np.sum(first**2, 1), np.sum(second**2, 1), np.sum(first * second, 1)
            aligned = dot**2 - one * other / first.shape[1] if first.shape[1] > 1 else dot * (one + other)
            moments = (one + other) / 2, (one**2 + other**2) / 2, one * other, aligned
            count, mean, *fourth = self.sums(number, None, *moments) @ weights
            rows += [moment * count / np.maximum(mean**2, 1e-300) for moment in fourth]
        return np.array(rows)
