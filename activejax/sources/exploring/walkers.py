"""Random walkers, which find mass at any scale and place, and need no gradient."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from activejax.base.grid import HostDensity

_FARTHEST = 1e18  # its square still fits in a float32


class Walkers(NamedTuple):
    """Points on the modes that the search reached."""

    points: np.ndarray  # (n, dim)
    values: np.ndarray  # (n,) their log-densities
    strides: np.ndarray  # (n, dim) about the width of the mode around each

    def are_weighty(self, depth: float = 9.0) -> np.ndarray:
        dim = self.points.shape[1]
        log_masses = self.values + np.log(self.strides).sum(axis=1)  # rough, and on the low side
        return log_masses >= np.quantile(log_masses, 0.98, method="higher") - depth - 2 * max(dim - 3, 0) ** 0.5


def _refuse_bad_values(values: np.ndarray, points: np.ndarray) -> None:
    for bad, cause, cure in (
        (np.isnan(values), "is NaN", "Check the function there, or give its support."),
        (np.isposinf(values), "cannot be normalised: it is +inf", "Check its sign, or give bounds."),
    ):
        if bad.any():
            raise ValueError(f"The log-density {cause} at x = {points[np.argmax(bad)].round(6).tolist()}. {cure}")


class ImproperError(ValueError):
    """The density seems to have no finite integral."""


def not_normalisable(where: str = "in every direction") -> ImproperError:
    cure = "Check dim and its sign (it is minus an energy), or give bounds."
    return ImproperError(f"The log-density cannot be normalised: it does not fall off {where}. {cure}")


def finite_part(density: HostDensity) -> HostDensity:
    """NaN is how many functions say that a point is outside their support, and +inf is a pole's own point."""
    return lambda points: np.nan_to_num(density(points), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)


def _scattered(box: np.ndarray, count: int, generator: Generator) -> tuple[np.ndarray, np.ndarray]:
    """Points at every scale, and those scales. Half are at the ones that people mostly use."""
    dim, is_closed = box.shape[1], np.isfinite(box)
    decades = generator.uniform(-10, 10, (count, dim))
    decades[1::2] = 1 + decades[1::2] / 5
    decades[: 3 * count // 4] = decades[: 3 * count // 4, :1]  # the rest have a scale for each axis
    low, high = np.where(is_closed, box, 0)
    scales, unit = np.where(is_closed.all(axis=0), high - low, 10.0**decades), generator.uniform(size=(count, dim))
    return np.where(is_closed[0], low + scales * unit, high + scales * (unit * (2 - is_closed[1]) - 1)), scales


def starts(density: HostDensity, box: np.ndarray, walkers: int, known: np.ndarray, generator: Generator) -> Walkers:
    """Known points; the best of each small group, which climb to near modes; and random ones, for far modes."""
    known_values = finite_part(density)(known)
    known, known_values = known[known_values > -np.inf], known_values[known_values > -np.inf]
    for _ in range(32):
        points, scales = _scattered(box, (192 if walkers > 500 else 48) * walkers, generator)
        raw = density(points)
        values = np.where(np.isfinite(raw), raw, -np.inf)
        if len(known) and (values == -np.inf).all():
            points, values = (np.resize(part, whole.shape) for part, whole in ((known, points), (known_values, values)))
        if (values > -np.inf).any():
            break
    else:
        _refuse_bad_values(raw[1::2], points[1::2])
        raise ValueError("The log-density is -inf wherever it was tried. Give starts, or bounds that fit closely.")
    groups = np.argsort(scales[:, 0]).reshape(walkers // 2, -1)
    best = groups[np.arange(len(groups)), values[groups].argmax(axis=1)]
    rows = np.concatenate([best, generator.choice(np.flatnonzero(values > -np.inf), walkers // 2)])
    rows = generator.permutation(np.resize(rows[values[rows] > -np.inf], walkers))
    fields = (points[rows], known), (values[rows], known_values), (0.1 * scales[rows], 1e-4 * np.abs(known) + 1e-6)
    return Walkers(*map(np.concatenate, fields))


def wandered(density: HostDensity, start: Walkers, sweeps: int, generator: Generator) -> Walkers:
    """They climb, and then wander on their modes. Those on a mode without mass are left out."""
    (points, values, strides), (count, dim) = start, start.points.shape
    steps = sweeps * (dim + 1)
    evaluate, weighty = finite_part(density), np.arange(count)
    for step in range(steps):
        axis = step % (dim + 1)
        if step % 8 == 0:
            weighty = np.flatnonzero(Walkers(points, values, strides).are_weighty(30))
        if step in (steps // 2, 2 * steps // 3):  # half of those that are still nowhere join the others
            lost = np.setdiff1d(np.arange(count), weighty)[::2]
            taken = generator.choice(weighty, len(lost))
            points[lost], values[lost], strides[lost] = points[taken], values[taken], strides[taken]
        if axis < dim:  # one axis at a time, so that each finds its own scale
            proposals = points.copy()
            proposals[:, axis] += strides[:, axis] * generator.standard_normal(count)
        else:  # differences between walkers point along a ridge, however thin
            first, second = points[weighty[generator.integers(len(weighty), size=(2, count))]]
            proposals = points + (first - second) * np.minimum(10 ** generator.uniform(-2, 0.5, (count, 1)), 1)
        proposed = np.where((np.abs(proposals) < _FARTHEST).all(axis=1), evaluate(proposals), -np.inf)
        accepted = proposed >= values - generator.exponential(size=count)
        points, values = np.where(accepted[:, None], proposals, points), np.where(accepted, proposed, values)
        if axis < dim:
            strides[:, axis] *= np.where(accepted, 1.6, 0.625) ** (1 if step < 0.75 * steps else 0.3)
    found = Walkers(points, values, strides)
    found = Walkers(*(field[found.are_weighty()] for field in found))
    if values.max() > 1e30 or _goes_on_for_ever(evaluate, found.points, found.values):
        raise not_normalisable()
    return found


def _goes_on_for_ever(density: HostDensity, points: np.ndarray, values: np.ndarray) -> bool:
    """Whether the walkers ran off, or far shells hold no less mass than near ones, or a ridge stays level."""
    centre = np.median(points, axis=0)
    if np.median(np.abs(points).max(axis=1)) > 1e13:
        return True
    gains = [density(centre + far * (points - centre)) + len(centre) * np.log(far) - values for far in (1e4, 1e8)]
    units = points.std(axis=0) + 1e-300
    _, lengths, axes = np.linalg.svd((points - points.mean(axis=0)) / units, full_matrices=False)
    along = 8 * lengths[0] / len(points) ** 0.5 * axes[0] * units
    drops = [np.median(values - density(points + side * along)) for side in (-1, 1)]
    return min(map(np.median, gains)) > -0.5 or (len(points) > 20 and along.any() and max(drops) < 1)
