"""Draws of p·exp(f) from the score of p alone, by tempered sequential Monte Carlo (Del Moral et al. 2006).

Samples of p are weighed by exp(Δβ·f), resampled, and moved by Hamiltonian Monte Carlo, until β is 1. The weights are
exact, so separate modes get their mass. A move needs only the change in log p, which is the score's integral along it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from activejax.base.progress import Advance
from activejax.sources.exploring.modes import WithGradient

Field = Callable[[np.ndarray], np.ndarray]  # of columns (dim, n)
_KEPT_SHARE = 0.8  # of the effective sample size, in one stage
_MOST_STAGES = 200
_LEAPS = 4  # in one move
_MOVES, _LAST_MOVES = 2, 3  # in each stage, and between the clouds that are handed back
_CLOUDS = 3
_ACCEPTANCE = 0.75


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


class Tempered(NamedTuple):
    x: np.ndarray  # columns, a few times as many as there were samples of p
    log_normaliser: float  # the log of the mean of exp(f) under p


def tempered(tilt: Tilt, x: np.ndarray, generator: np.random.Generator, advance: Advance) -> Tempered:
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
        walkers, step = _moved(walkers, tilt, beta, step, _MOVES, generator)
        advance(gain)
        if beta > 1 - 1e-12:
            clouds = []
            for _ in range(_CLOUDS):
                walkers, step = _moved(walkers, tilt, 1.0, step, _LAST_MOVES, generator)
                clouds.append(walkers.x)
            return Tempered(np.hstack(clouds), log_normaliser)
    raise UnreachableError("The tilted target cannot be reached: log_weight is too sharp, or has no bound. Soften it.")


def chains(with_gradient: WithGradient, points: np.ndarray, rounds: int, generator: np.random.Generator) -> np.ndarray:
    """The same moves on a density itself, for one that JAX cannot trace: rows after each round, (rounds, n, dim)."""
    tilt = Tilt(np.zeros_like, lambda x: tuple(part.T for part in with_gradient(x.T)))  # type: ignore[arg-type,return-value]
    walkers, step, history = _Walkers.at(points.T, tilt), points.shape[1] ** -0.25, []
    for _ in range(rounds):
        walkers, step = _moved(walkers, tilt, 1.0, step, _MOVES, generator)
        history.append(walkers.x.T)
    return np.array(history)


def _next_gain(values: np.ndarray, most: float) -> float:
    values = values[np.isfinite(values)]

    def surplus(log_gain: float) -> float:
        return 1 / np.sum(special.softmax(np.exp(log_gain) * values) ** 2) / len(values) - _KEPT_SHARE

    if surplus(-80) < 0:  # some are as good as impossible, and any gain is rid of them
        return np.exp(-80)
    return most if surplus(np.log(most)) >= 0 else float(np.exp(optimize.brentq(surplus, -80, np.log(most), xtol=0.01)))


def _moved(
    walkers: _Walkers, tilt: Tilt, beta: float, step: float, moves: int, generator: np.random.Generator
) -> tuple[_Walkers, float]:
    """The mean square of the force is the mean curvature, so whitening by it suits axes of any scale."""
    force, n = walkers.force(beta), len(walkers.value)
    curvatures, axes = np.linalg.eigh(force @ force.T / n)
    widest = np.trace(np.atleast_2d(np.cov(walkers.x)))
    root = (axes * np.maximum(curvatures, 1 / widest) ** -0.5).astype(force.dtype)
    for _ in range(moves):
        steps = (step * np.exp(generator.uniform(-1, 0.3, n))).astype(force.dtype)  # which suits modes of unequal width
        momentum, moved = generator.standard_normal(force.shape, force.dtype), walkers
        gain = np.sum(momentum**2, axis=0) / 2
        with np.errstate(all="ignore"):
            for leap in range(_LEAPS):
                momentum += (0.5 if leap == 0 else 1) * steps * (root.T @ moved.force(beta))
                before, moved = moved, _Walkers.at(moved.x + steps * (root @ momentum), tilt)
                gain += np.sum((before.score + moved.score) * (moved.x - before.x), axis=0) / 2
            momentum += steps / 2 * (root.T @ moved.force(beta))
            gain += beta * (moved.value - walkers.value) - np.sum(momentum**2, axis=0) / 2
        is_taken = np.log(generator.uniform(size=n)) < gain
        walkers = _Walkers(*(np.where(is_taken, new, old) for new, old in zip(moved, walkers, strict=True)))
        step = min(step * float(np.exp(1.5 * (is_taken.mean() - _ACCEPTANCE))), 1.2)
    return walkers, step
