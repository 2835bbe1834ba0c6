"""The Schrödinger bridge between two densities on a chamber's cells (Léonard, arXiv:1308.0215).

    p = f g        ∂f/∂θ = (v/2) ∇²f        ∂g/∂θ = −(v/2) ∇²g        dX/dθ = (v/2) ∇log(g/f)

θ runs from 0 to 1, and v is the variance by which a free particle would spread meanwhile. The heat steps are implicit,
so they go round obstacles and keep every tail positive. Those tails need float64, so this is all NumPy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from activejax.pilots.fields import openings
from activejax.pilots.ground import Ground

STEPS = 48  # of the path, between which its densities are interpolated
BACKGROUND = 1e-7  # of a density's peak, so that no cell is empty
_TOLERANCE = 1e-3  # of the mass, that may be misplaced at the start. Pilots mend that
_MOST_SWEEPS, _REMEMBERED = 120, 8  # of Sinkhorn's iteration, and the earlier ones that speed it up
_TINY = 1e-290  # near the least float64, so that logarithms stay finite

Heat = Callable[[np.ndarray], np.ndarray]


class Bridge(NamedTuple):
    ground: Ground
    variance: float
    forwards: list[np.ndarray]  # f after each step, and before the first
    backwards: list[np.ndarray]  # g

    def at(self, theta: float) -> tuple[np.ndarray, np.ndarray]:
        """The masses, and the potential whose gradient is dX/dθ."""
        step = min(int(theta * STEPS), STEPS - 1)
        part, f, g = theta * STEPS - step, self.forwards[step], self.backwards[step + 1]
        f = _spread(_heat_steps(self.ground, self.variance * part / STEPS), f)
        g = _spread(_heat_steps(self.ground, self.variance * (1 - part) / STEPS)[::-1], g)
        masses = f * g * self.ground.free_shares()
        return masses / masses.sum(), self.variance / 2 * (np.log(g + _TINY) - np.log(f + _TINY))


def bridge_between(ground: Ground, first: np.ndarray, last: np.ndarray, variance: float) -> Bridge:
    """By Sinkhorn's iteration, with Anderson's acceleration. Each part of the chamber keeps the mass that it has."""
    volumes, parts, heat = ground.free_shares(), ground.parts(), _heat_steps(ground, variance / STEPS)
    first, last = (masses + BACKGROUND * masses.max() * volumes for masses in (first, last))
    last *= (np.bincount(parts.ravel(), first.ravel()) / (np.bincount(parts.ravel(), last.ravel()) + _TINY))[parts]
    first_density, last_density = (masses / np.where(volumes > 0, volumes, 1) for masses in (first, last))

    def chain(field: np.ndarray, steps: list[Heat]) -> list[np.ndarray]:
        fields = [field]
        for _ in range(STEPS):
            fields.append(_spread(steps, fields[-1]))
        return fields

    log_f, tried, best, weights = np.log(first_density + _TINY), list[tuple[np.ndarray, np.ndarray]](), None, first**0.5
    for _ in range(_MOST_SWEEPS):
        forwards = chain(np.exp(log_f - log_f.max()) * (volumes > 0), heat)
        backwards = chain(last_density / (forwards[-1] + _TINY), heat[::-1])[::-1]
        begun = forwards[0] * backwards[0]
        error = np.abs(begun * volumes - first).sum() / 2
        if best is None or error < best[0]:
            best = error, Bridge(ground, variance, forwards, backwards)
        if error < _TOLERANCE:
            break
        change = np.log(first_density + _TINY) - np.log(begun + _TINY)
        tried = [*(tried[-_REMEMBERED:] if error < 2 * best[0] else []), (log_f + change, (weights * change).ravel())]
        log_f = _extrapolated(tried)
    assert best is not None
    return best[1]


def _extrapolated(tried: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The mixture of the last outcomes whose residuals cancel best."""
    outcomes, residuals = map(np.array, zip(*tried, strict=True))
    products = np.einsum("an,bn->ab", residuals, residuals)
    shares = np.linalg.solve(products + 1e-4 * products[-1, -1] * np.eye(len(tried)), np.ones(len(tried)))
    return np.einsum("a,a...->...", shares / shares.sum(), outcomes)


def _spread(steps: list[Heat], field: np.ndarray) -> np.ndarray:
    for step in steps:
        field = step(field)
    return field


def _heat_steps(ground: Ground, variance: float) -> list[Heat]:
    """One implicit step along each axis."""
    volumes, spacing = ground.free_shares(), np.asarray(ground.cells.spacing(), float)
    couplings = (
        variance / 2 / step**2 * share for step, share in zip(spacing, openings(ground.cells, volumes), strict=True)
    )
    return [_along(axis, np.where(volumes > 0, volumes, 1), coupling) for axis, coupling in enumerate(couplings)]


def _along(axis: int, volumes: np.ndarray, couplings: np.ndarray) -> Heat:
    """All lines of cells make one tridiagonal system. Sherman and Morrison's formula joins a periodic line's ends."""
    volumes, links = (np.ascontiguousarray(part.swapaxes(axis, -1)) for part in (volumes, couplings))
    seams, links = links[..., -1:].copy(), np.where(np.arange(links.shape[-1]) < links.shape[-1] - 1, links, 0).ravel()
    factors = lapack.dpttrf(volumes.ravel() + links + np.roll(links, 1), -links[:-1])[:2]

    def solved(masses: np.ndarray) -> np.ndarray:
        return lapack.dpttrs(*factors, masses.ravel(), overwrite_b=True)[0].reshape(volumes.shape)

    def across_seam(field: np.ndarray) -> np.ndarray:
        return seams * (field[..., :1] - field[..., -1:])

    response = None
    if seams.any():
        response = np.zeros(volumes.shape)
        response[..., 0], response[..., -1] = 1, -1
        response = solved(response)
        response /= 1 + across_seam(response)

    def step(field: np.ndarray) -> np.ndarray:
        field = solved(volumes * field.swapaxes(axis, -1))
        return (field if response is None else (field - response * across_seam(field)).clip(0)).swapaxes(axis, -1)

    return step
