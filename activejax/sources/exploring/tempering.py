"""Draws of p·exp(f) from the score of p alone, by tempered sequential Monte Carlo (Del Moral et al. 2006).

Samples of p are weighed by exp(Δβ·f), resampled, and moved by Hamiltonian Monte Carlo, until β is 1. The weights are
exact, so separate modes get their mass. A move needs only the change in log p, which is the score's integral along it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import optimize, special

from activejax.base.progress import Advance
from activejax.sources.exploring.modes import WithGradient

Field = Callable[[np.ndarray], np.ndarray]  # of columns (dim, n)
_KEPT_SHARE = 0.8  # of the effective sample size, in one stage
_MOST_STAGES = 200  # a cooling that needs more would never end
_LEAPS = 4  # in one move
_MOVES, _LAST_MOVES = 2, 3  # in each stage, and between the clouds that are handed back
_CLOUDS = 3  # that are handed back: more draws, for a few more moves
_ACCEPTANCE = 0.75  # a little above Hamiltonian Monte Carlo's best of 0.65, which is safer
_TURN, _MOST_LEAPS = 2.0, 16  # a move this long forgets its start, where the density has unit width
_SLOW, _LONG_TAILED = 0.4, 4.0  # an axis gets jumps from this correlation after four rounds, or this kurtosis
_MOST_JUMPS = 32  # in a round
_LEVELS = special.ndtr(np.linspace(-3, 3, 33))  # the quantiles that they are drawn between


class UnreachableError(ValueError):
    """No path of temperatures leads from p to the product."""


class Tilt(NamedTuple):
    score: Field
    log_weight: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # with its gradient


class _Walkers(NamedTuple):
    x: np.ndarray
    score: np.ndarray
    value: np.ndarray  # of f
    gradient: np.ndarray

    @classmethod
    def at(cls, x: np.ndarray, tilt: Tilt) -> "_Walkers":
        value, gradient = tilt.log_weight(x)
        value = np.where(np.isnan(value), -np.inf, value)
        return cls(x, tilt.score(x), value, np.where(np.isfinite(gradient), gradient, 0))

    def force(self, beta: float) -> np.ndarray:
        return self.score + beta * self.gradient

    def where(self, is_taken: np.ndarray, moved: "_Walkers") -> "_Walkers":
        return _Walkers(*(np.where(is_taken, new, old) for new, old in zip(moved, self, strict=True)))


class Tempered(NamedTuple):
    x: np.ndarray  # columns, a few times as many as there were samples of p
    log_normaliser: float  # the log of the mean of exp(f) under p


def tempered(tilt: Tilt, x: np.ndarray, generator: Generator, advance: Advance) -> Tempered:
    """From samples of p. `advance` is told of each gain in β."""
    walkers, beta, step, log_normaliser = _Walkers.at(x, tilt), 0.0, len(x) ** -0.25, 0.0
    if np.isposinf(walkers.value).any():
        raise UnreachableError("log_weight is +inf at some samples of the target. It must be finite, or -inf.")
    if np.isfinite(walkers.value).sum() < 20:
        raise UnreachableError(
            "log_weight is -inf or NaN at nearly all samples of the target. Soften it, so that it leads in."
        )
    for _ in range(_MOST_STAGES):
        gain = _next_gain(walkers.value, 1 - beta)
        log_normaliser += np.logaddexp.reduce(gain * walkers.value) - np.log(x.shape[1])
        places = (np.arange(x.shape[1]) + generator.uniform()) / x.shape[1]
        chosen = np.searchsorted(np.cumsum(special.softmax(gain * walkers.value))[:-1], places)
        walkers, beta = _Walkers(*(field[..., chosen] for field in walkers)), beta + gain
        walkers, step = _moved(walkers, tilt, beta, _metric(walkers, beta), step, _MOVES, _LEAPS, generator)
        advance(gain)
        if beta > 1 - 1e-12:
            clouds = []
            for _ in range(_CLOUDS):
                walkers, step = _moved(walkers, tilt, 1.0, _metric(walkers, 1.0), step, _LAST_MOVES, _LEAPS, generator)
                clouds.append(walkers.x)
            return Tempered(np.hstack(clouds), log_normaliser)
    raise UnreachableError("The tilted target cannot be reached: log_weight is too sharp, or has no bound. Soften it.")


def chains(
    with_gradient: WithGradient, points: np.ndarray, rounds: int, generator: Generator
) -> tuple[np.ndarray, ...]:
    """The same moves on a density itself: the rows (rounds, n, dim) after each round, their values and gradients."""
    tilt = Tilt(np.zeros_like, lambda x: tuple(part.T for part in with_gradient(x.T)))  # type: ignore[arg-type,return-value]
    walkers, step, history = _Walkers.at(np.ascontiguousarray(points.T), tilt), len(points.T) ** -0.25, list[_Walkers]()
    for count in range(rounds):
        if count < 3:  # a metric that went on following the chains would bias them
            root = _metric(walkers, 1.0)
        leaps = int(np.clip(_TURN / step, _LEAPS, _MOST_LEAPS))
        walkers, step = _moved(walkers, tilt, 1.0, root, step, 1, leaps, generator)
        if count >= 4:
            walkers = _jumped(walkers, tilt, np.hstack([one.x for one in history[-4:]]), generator)
        history.append(walkers)
    return tuple(np.array([getattr(one, name).T for one in history]) for name in ("x", "value", "gradient"))


def _jumped(walkers: _Walkers, tilt: Tilt, recent: np.ndarray, generator: Generator) -> _Walkers:
    """Independence Metropolis on one axis at a time crosses barriers, and reaches down long tails."""
    n, z = len(walkers.value), recent - recent.mean(axis=1, keepdims=True)
    z /= z.std(axis=1, keepdims=True) + 1e-300
    needs = np.maximum(np.mean(z[:, :n] * z[:, -n:], axis=1) / _SLOW, np.mean((z * z) ** 2, axis=1) / _LONG_TAILED)
    for axis in np.argsort(-needs)[: min(np.sum(needs > 1), _MOST_JUMPS)]:
        marks, old, x = np.quantile(recent[axis], _LEVELS), walkers.x[axis], walkers.x.copy()
        marks = np.concatenate(
            [[2 * marks[0] - marks[len(marks) // 2]], marks, [2 * marks[-1] - marks[len(marks) // 2]]]
        )
        widths, bins = np.diff(marks), generator.integers(len(marks) - 1, size=n)
        x[axis] = marks[bins] + widths[bins] * generator.uniform(size=n)
        moved, odds = _Walkers.at(x, tilt), widths[bins] / widths[np.searchsorted(marks[1:-1], old)]
        is_taken = np.log(generator.uniform(size=n) / odds) < moved.value - walkers.value
        walkers = walkers.where(is_taken & (old >= marks[0]) & (old <= marks[-1]), moved)
    return walkers


def _next_gain(values: np.ndarray, most: float) -> float:
    values = values[np.isfinite(values)]

    def surplus(log_gain: float) -> float:
        return 1 / np.sum(special.softmax(np.exp(log_gain) * values) ** 2) / len(values) - _KEPT_SHARE

    if surplus(-80) < 0:  # some are as good as impossible, and any gain is rid of them
        return np.exp(-80)
    return most if surplus(np.log(most)) >= 0 else float(np.exp(optimize.brentq(surplus, -80, np.log(most), xtol=0.01)))


def _metric(walkers: _Walkers, beta: float) -> np.ndarray:
    """The mean square of the force is the mean curvature, so whitening by it suits axes of any scale.

    It is a root (dim, dim), or one number for each axis if the walkers are too few for more.
    """
    force, least = walkers.force(beta), 1 / (walkers.x.var(axis=1).sum() + 1e-300)
    sizes = np.sum(force**2 / (np.median(force**2, axis=1, keepdims=True) + least), axis=0) + 1e-300
    force = force * np.minimum(4 * np.median(sizes) / sizes, 1) ** 0.5  # those deep in a neck must not decide it
    if len(sizes) < 3 * len(force):
        return np.maximum(np.mean(force**2, axis=1), least) ** -0.5
    curvatures, axes = np.linalg.eigh(force @ force.T / len(sizes))
    return (axes * np.maximum(curvatures, least) ** -0.5).astype(walkers.x.dtype)


def _moved(
    walkers: _Walkers,
    tilt: Tilt,
    beta: float,
    root: np.ndarray,
    step: float,
    moves: int,
    leaps: int,
    generator: Generator,
) -> tuple[_Walkers, float]:
    def times(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return matrix @ columns if matrix.ndim == 2 else matrix[:, None] * columns

    n, dtype = len(walkers.value), walkers.x.dtype
    for _ in range(moves):
        steps = (step * np.exp(generator.uniform(-1, 0.3, n))).astype(dtype)  # which suits modes of unequal width
        momentum, moved = generator.standard_normal(walkers.x.shape, dtype), walkers
        gain = np.sum(momentum**2, axis=0) / 2
        with np.errstate(all="ignore"):
            for leap in range(leaps):
                momentum += (0.5 if leap == 0 else 1) * steps * times(root.T, moved.force(beta))
                before, moved = moved, _Walkers.at(moved.x + steps * times(root, momentum), tilt)
                gain += np.sum((before.score + moved.score) * (moved.x - before.x), axis=0) / 2
            momentum += steps / 2 * times(root.T, moved.force(beta))
            gain += beta * (moved.value - walkers.value) - np.sum(momentum**2, axis=0) / 2
        walkers = walkers.where(is_taken := np.log(generator.uniform(size=n)) < gain, moved)
        step = min(step * float(np.exp(1.5 * (is_taken.mean() - _ACCEPTANCE))), 1.2)
    return walkers, step
