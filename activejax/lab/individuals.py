"""What lasts for the whole of a track: a swimmer's own speed, and the way that it circles.

Chance makes tracks differ too, but it does not make the two halves of one track agree. So a spread between swimmers
is measured as the covariance of the halves.
"""

from typing import NamedTuple

import numpy as np

from activejax.lab.displacements import Pieces
from activejax.lab.msd import Circling

_FEWEST_TRACKS = 8  # from which a spread among swimmers can be told
_CLEAR = 4.5  # standard errors, by which a trait must stand out. It allows for the several lags that are tried
_LEAST_SPREAD = 0.08  # of the speeds, below which one kind describes them well
_ONE_HANDED = 0.8  # of the whole circling: if its mean has this much, all swimmers are taken to turn one way
_KINDS = 5  # of speed, in a population
_SLOWEST = 1e-3  # of the mean square speed


class _Halves(NamedTuple):
    """Each is an array over the data and their resamplings."""

    mean: np.ndarray
    product: np.ndarray  # of the means of a track's two halves

    @classmethod
    def of(cls, halves: Pieces, number: np.ndarray, values: np.ndarray, weights: np.ndarray) -> "_Halves":
        counts, totals = halves.sums(number, None, values).reshape(2, -1, 2).transpose(0, 2, 1)
        share = 1 / np.maximum(counts.sum(axis=0), 1)
        sums = counts[0] * counts[1], (totals * counts[::-1]).mean(axis=0), totals[0] * totals[1]
        norm, mean, product = (share * np.array(sums)) @ weights
        return cls(mean / np.maximum(norm, 1e-300), product / np.maximum(norm, 1e-300))


def _clear(error: float, tracks: int) -> float:
    """What it takes to stand clear of zero. Few tracks give a rough standard error."""
    return _CLEAR * (1 + 10 / tracks) ** 0.5 * error + 1e-300


def speed_variance(pieces: Pieces, weights: np.ndarray, lag: int, active_share: float) -> np.ndarray:
    """Of the square of the speed between swimmers, over its mean squared. Swimming has this share of a displacement."""
    halves = pieces.halved()
    steps, number = halves.steps(lag)
    found = _Halves.of(halves, number, np.sum(steps**2, axis=1), weights)
    return (found.product / np.maximum(found.mean, 1e-150) ** 2 - (found.mean > 0)) / active_share**2


def squared_speeds(pieces: Pieces, lag: int, variance: float, error: float) -> np.ndarray:
    """Of equally common kinds, over their mean: with the tracks' own shape, and this variance. Or of one kind."""
    if pieces.size < _FEWEST_TRACKS or variance < max(_clear(error, pieces.size), (2 * _LEAST_SPREAD) ** 2):
        return np.ones(1)
    steps, number = pieces.steps(lag)
    counts, totals = pieces.sums(number, None, np.sum(steps**2, axis=1))
    of_each_step = np.sort((totals / np.maximum(counts, 1))[number])
    levels = np.array([part.mean() for part in np.array_split(of_each_step, _KINDS)])
    levels = np.maximum(1 + (levels - levels.mean()) / levels.std() * variance**0.5, _SLOWEST)
    return levels / levels.mean()


def circling_in(pieces: Pieces, weights: np.ndarray, lags: np.ndarray) -> Circling | None:
    """At the lag that shows it most clearly, if any does."""
    if pieces.positions.shape[1] != 2 or pieces.size < _FEWEST_TRACKS:
        return None
    halves, best, clearest, sign = pieces.halved(), None, 1.0, 0.0
    for lag in lags:
        first, second, number = halves.pairs(lag)
        crossed = _Halves.of(halves, number, first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0], weights)
        squared = _Halves.of(halves, number, np.sum(first**2, axis=1), weights)
        # Unequal speeds enlarge the product of the halves, here as there.
        size = np.sqrt(np.maximum(crossed.product, 0) / np.maximum(squared.product, 1e-300)) * squared.mean
        together, apart = (one[0] / _clear(one[1:].std(), pieces.size) for one in crossed)
        if sign * together < 0 or (best is not None and max(abs(together), apart) < 1):
            break  # past half a turn
        sign = sign or (np.sign(together) if abs(together) > 1 else 0.0)
        if apart > 1 and abs(crossed.mean[0]) < _ONE_HANDED * size[0]:
            found, clarity = Circling(lag, size, 0.5 + (abs(together) > 1) * crossed.mean[0] / size[0] / 2), apart
        else:
            found, clarity = Circling(lag, np.sign(together) * crossed.mean, float(together > 0)), abs(together)
        if clarity > clearest:
            best, clearest = found, clarity
    return best
