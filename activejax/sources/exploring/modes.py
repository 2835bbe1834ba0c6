"""Optimise from many starts, and stand a Gaussian on each peak: Laplace's estimate of its mass and shape."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from activejax.sources.exploring.walkers import Walkers, not_normalisable

WithGradient = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # values (n,), and gradients (n, dim)
_MEMORY, _CLIMBS, _NEWTON_STEPS = 8, 80, 200  # the pairs and the steps of L-BFGS, and the most of Newton's
_DAMPINGS = np.append(0, np.geomspace(1e-9, 10, 15))  # that are tried at once, where each axis has unit curvature
_PATIENCE = 8  # Newton steps in which the mass must grow. Down a funnel's neck, only the height does
_NEWTON_WORK = 3e10  # steps × dim³, which is some ten seconds, after which no more starts are followed up
_MOST_IN_VAIN = 12  # tries that end on no peak, or on a known one
_MOST_DEEP, _DEEP = 32, (300, 1e8)  # further tries, from ends that are this far below the highest
MOST_MODES = 128  # a density with more is left to the tempering


class Mode(NamedTuple):
    mean: np.ndarray
    root: np.ndarray  # of the covariance
    inverse: np.ndarray  # of that root
    height: float  # the log-density at the mean

    def log_mass(self) -> float:
        return self.height + np.linalg.slogdet(self.root)[1] + len(self.mean) / 2 * math.log(2 * math.pi)

    def drops(self, points: np.ndarray) -> np.ndarray:
        return np.sum(((points - self.mean) @ self.inverse.T) ** 2, axis=-1) / 2

    def explains(self, x: np.ndarray, height: float) -> bool:
        drop = float(self.drops(x))
        return abs(self.height - drop - height) < min(0.01 + 0.3 * drop, 3)


def _climbed(with_gradient: WithGradient, start: Walkers) -> tuple[np.ndarray, np.ndarray]:
    """L-BFGS from all starts at once, with one evaluation for each in a round."""
    x, (values, gradients) = start.points.copy(), with_gradient(start.points)
    moves, changes = np.zeros((2, len(x), _MEMORY, x.shape[1]))  # the newest first, scaled to a product of 1
    gains = np.linalg.norm(start.strides, axis=1) / (np.linalg.norm(gradients, axis=1) + 1e-300)
    lengths, live = np.ones(len(x)), np.arange(len(x))
    for _ in range(_CLIMBS):
        heading, parts = gradients[live], []
        past = [(moves[live, age], changes[live, age]) for age in range(_MEMORY)]
        for move, change in past:
            parts.append(np.vecdot(move, heading)[:, None])
            heading -= parts[-1] * change
        heading *= gains[live, None]
        for (move, change), part in zip(past[::-1], parts[::-1], strict=True):
            heading += move * (part - np.vecdot(change, heading)[:, None])
        move = lengths[live, None] * heading
        rise, (reached, gradient) = np.vecdot(move, gradients[live]), with_gradient(x[live] + move)
        change = gradients[live] - gradient
        is_up, curve = reached > values[live] + 1e-4 * rise, np.vecdot(move, change)
        is_curved = is_up & (curve > 1e-3 * rise)
        rows, unit = live[is_curved], curve[is_curved, None, None] ** -0.5
        for kept, new in ((moves, move), (changes, change)):
            kept[rows] = np.concatenate([unit * new[is_curved, None], kept[rows, :-1]], axis=1)
        gains[rows] = (curve / np.vecdot(change, change))[is_curved]
        lengths[live] = np.where(is_curved, 1, lengths[live] * np.where(is_up, 4, 0.2))
        x[live[is_up]], values[live[is_up]], gradients[live[is_up]] = (
            (x[live] + move)[is_up],
            reached[is_up],
            gradient[is_up],
        )
        if not len(live := live[(rise > 1e-7) | (is_up & ~is_curved)]):
            break
    return x, values


class _Parabola(NamedTuple):
    """A point's value, gradient and curvature."""

    mode: Mode  # the Gaussian that has them
    is_peak: bool  # whether it does curve down
    sizes: np.ndarray  # of the curvature along the root's columns, where each axis has unit curvature
    widths: np.ndarray  # of the axes


def parabola(with_gradient: WithGradient, x: np.ndarray, widths: np.ndarray | None = None) -> _Parabola:
    """It refuses a density that is level in some direction."""
    dim, passes, widths = len(x), 1 + (widths is None), 1e-3 * np.abs(x) + 1e-4 if widths is None else widths
    for _ in range(passes):  # the first differences only tell how long the second should be
        values, gradients = with_gradient(x + np.vstack([np.diag(widths), -np.diag(widths), np.zeros(dim)]) / 300)
        curvature = np.nan_to_num(150 * (gradients[dim:-1] - gradients[:dim]) / widths[:, None], posinf=0, neginf=0)
        widths = np.clip(np.abs(np.diag(curvature)), 1e-16, 1e60) ** -0.5
    curvature = np.nan_to_num(curvature * widths * widths[:, None]).clip(-1e100, 1e100)
    signed, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    if np.abs(signed).min() < 1e-4 and np.isfinite(values).all():
        _refuse_level(with_gradient, x, values[-1], curvature, widths)
    sizes = np.maximum(np.abs(signed), 1e-14)
    root = widths[:, None] * axes * sizes**-0.5
    step = gradients[-1] @ root
    mode = Mode(x + root @ step, root, (axes * sizes**0.5).T / widths, values[-1] + step @ step / 2)
    return _Parabola(mode, bool(np.isfinite(values).all() and signed[0] > 1e-13), sizes, widths)


def _refuse_level(
    with_gradient: WithGradient, x: np.ndarray, value: float, curvature: np.ndarray, widths: np.ndarray
) -> None:
    """Along a level ridge, no gradient has any part, however coarse the differences."""
    _, sizes, axes = np.linalg.svd(curvature)
    for direction in axes[sizes < 1e-6] * widths:
        far = max(1e5, 1e3 * (1 + np.abs(x).max()) / np.abs(direction).max())
        if (with_gradient(x + np.outer([far, -far], direction))[0] > value - 0.01).any():
            shown = direction / direction[np.abs(direction).argmax()]
            terms = [f"{shown[axis]:+.3g} on axis {axis}" for axis in np.flatnonzero(abs(direction / widths) > 0.01)]
            raise not_normalisable(f"in the direction ({', '.join(terms[:8])})")


def _peak(with_gradient: WithGradient, x: np.ndarray, value: float) -> tuple[Mode | None, int]:
    """By damped Newton steps, which finish what L-BFGS leaves along a thin ridge. And how many it took."""
    widths, masses = None, list[float]()
    while len(masses) < _NEWTON_STEPS:
        mode, is_peak, sizes, widths = parabola(with_gradient, x, widths)
        masses.append(value + np.log(widths).sum())
        if mode.height - value < 1e-4:
            return mode if is_peak else None, len(masses)
        if len(masses) > _PATIENCE and masses[-1] < masses[-1 - _PATIENCE]:
            break
        shares = sizes / (sizes + _DAMPINGS[:, None])
        trials = x + shares * (mode.inverse @ (mode.mean - x)) @ mode.root.T
        # A straight step leaves a curved ridge, so a second, with the same curvature, leads back to its crest.
        values, gradients = with_gradient(trials)
        more = trials + (sizes / (sizes + _DAMPINGS[:, None] + 1e-2)) * (gradients @ mode.root) @ mode.root.T
        more = np.vstack([more, x + np.geomspace(0.5, 1e-6, 12)[:, None] * (mode.mean - x)])
        trials, values = np.vstack([trials, more]), np.append(values, with_gradient(more)[0])
        if not values.max() > value:
            break
        x, value = trials[values.argmax()], values.max()
    return None, len(masses)


def _log_sum(modes: list[Mode], points: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce([mode.height - mode.drops(points) for mode in modes], axis=0)


def _slab(with_gradient: WithGradient, modes: list[Mode], mode: Mode, generator: Generator) -> Mode | None:
    """A wide mode under a narrow one has no peak of its own, but it shows from farther out."""
    dim, scales = len(mode.mean), np.geomspace(1.5, 3000, 48)
    points = mode.mean + scales[:, None] * generator.standard_normal((len(scales), dim)) @ mode.root.T
    values = with_gradient(points)[0]
    shells = np.where(values > _log_sum(modes, points) + 8, values + dim * np.log(scales), -np.inf)
    if shells.max() < mode.height - 15 - 3 * dim:
        return None
    slab, is_peak, *_ = parabola(with_gradient, points[shells.argmax()])
    points = slab.mean + generator.standard_normal((16, dim)) @ slab.root.T
    values = with_gradient(points)[0]
    return slab if is_peak and np.median(np.abs(values - _log_sum([*modes, slab], points))) < 2 else None


def more_modes(
    with_gradient: WithGradient, start: Walkers, known: list[Mode], generator: Generator
) -> tuple[list[Mode], bool]:
    """All that are now known, the heaviest first. And whether no wall or funnel's neck rises above them."""
    modes, in_vain, work, dim = list(known), 0, 0, start.points.shape[1]

    def follow(rows: np.ndarray, most_in_vain: int) -> None:
        nonlocal in_vain, work
        for x, height in zip(ends[rows], heights[rows], strict=True):
            if in_vain > most_in_vain or work > _NEWTON_WORK or len(modes) >= MOST_MODES:
                break
            if not any(mode.explains(x, height) for mode in modes):
                peak, steps = _peak(with_gradient, x, height)
                work += steps * dim**3
                if peak and all(mode.drops(peak.mean) > 0.1 for mode in modes):
                    modes.append(peak)
                else:
                    in_vain += 1 if modes else 4

    with np.errstate(all="ignore"):
        ends, heights = _climbed(with_gradient, start)
        # A wide mode can hold the mass from far below.
        order, gaps = np.argsort(-heights), heights.max() - np.sort(heights)[::-1]
        follow(order[gaps < 20 + 7 * dim], _MOST_IN_VAIN)
        if modes and in_vain > _MOST_IN_VAIN:  # L-BFGS stalls here, so a low end may yet lead to the highest peak
            deep = order[(gaps > _DEEP[0]) & (gaps < _DEEP[1])]
            follow(deep[:: len(deep) // _MOST_DEEP + 1], in_vain + _MOST_DEEP)
        for index in range(len(known), MOST_MODES):
            if index < len(modes) < MOST_MODES and (slab := _slab(with_gradient, modes, modes[index], generator)):
                modes.append(slab)
    return sorted(modes, key=Mode.log_mass, reverse=True), any(mode.height > heights.max() - 0.1 for mode in modes)
