"""Coordinates that make each axis simple by itself: Gaussian marginals, and angles that are cut open."""

import numpy as np
from scipy import interpolate, special

from activejax.densities.coordinates import Angles, Limits, Map, Stretch, Then
from activejax.sources.exploring.draws import WeightedDraws

_REACH, _KNOTS = 7.0, 2048  # of the Gaussian that a map covers
_MATCHED = 3.0  # the normal score up to which 16,000 draws know their quantiles


def gaussianising(cloud: WeightedDraws, is_chosen: np.ndarray | bool = True) -> Stretch | None:
    """From a smooth curve through the quantiles of each chosen axis that is plainly not Gaussian."""
    size, even = cloud.effective_size(), np.linspace(-_REACH, _REACH, _KNOTS)
    scores = np.linspace(1, -1, 1025) * special.ndtri(min(3 / size, 0.1))
    fields = [(0.0, 0.0, even, 0 * even)] * cloud.points.shape[1]
    for axis in np.flatnonzero(np.broadcast_to(is_chosen, len(fields))):
        column = cloud.points[:, axis]
        marks = cloud.quantiles(column, special.ndtr(scores))
        centre, unit = marks[512], 2 * np.ptp(np.interp([-0.7, 0.7], scores, marks)) + 1e-300
        misfit = np.average((2.8 * (marks - centre) / unit - scores) ** 2, weights=np.exp(-(scores**2) / 2))
        if not misfit > 3e-4 + 20 / size or len(np.unique(marks)) < 30:
            continue
        # The asinh draws long tails in. Knots are even along the curve, so that gaps between modes get some.
        bent = np.arcsinh((marks - centre) / unit)
        length = scores / np.ptp(scores) + bent / np.ptp(bent)
        knots = np.linspace(length[0], length[-1], int(np.clip(size ** (1 / 3), 6, 32)))
        u, first = np.unique(np.interp(knots, length, bent), return_index=True)
        y = np.interp(knots, length, scores)[first]
        low, high = interpolate.make_interp_spline(y, u, k=1)([-_REACH, _REACH])
        curve = interpolate.PchipInterpolator([-_REACH, *y, _REACH], np.clip([low, *u, high], u[0] - 9, u[-1] + 9))
        values = centre + unit * np.sinh(curve(even))
        fields[axis] = even[0], even[1] - even[0], values, np.log(np.gradient(values, even) + 1e-300)
    stretch = Stretch(*map(np.array, zip(*fields, strict=True)))
    return stretch if stretch.step.any() else None


def matching(made: np.ndarray, wanted: np.ndarray) -> Stretch:
    """A slight, smooth correction of each axis, which carries the quantiles of some draws to those of others."""
    scores, even = np.linspace(-_MATCHED, _MATCHED, 61), np.linspace(-_REACH, _REACH, _KNOTS // 8)
    ours, theirs = (np.quantile(points, special.ndtr(scores), axis=0).T for points in (made, wanted))
    fields = []
    for marks, goals in zip(ours, theirs, strict=True):
        y = marks.mean() + even * np.ptp(marks) / (2 * _MATCHED)
        curve = np.polynomial.Polynomial.fit(marks, goals - marks, 4, w=np.exp(-(scores**2) / 4))
        values = y + curve(y.clip(marks[0], marks[-1]))
        values = values if (np.diff(values) > 0.3 * np.diff(y)).all() else y
        fields.append((y[0], y[1] - y[0], values, np.log(np.gradient(values, y))))
    return Stretch(*map(np.array, zip(*fields, strict=True)))


def opened_angles(points: np.ndarray, bounds: np.ndarray, periodic: np.ndarray) -> Map:
    """Each angle is measured from the one that it follows most closely, if any, and cut where it is seldom found."""
    dim, start, period = len(periodic), *np.where(periodic, [bounds[0], np.ptp(bounds, axis=0)], 0)
    turns = np.exp(2j * np.pi * np.column_stack([points / np.where(periodic, period, np.inf), np.zeros(len(points))]))
    ties = np.abs(turns.T @ turns.conj()) / len(points) + np.abs((turns**2).T @ turns.conj() ** 2) / (2 * len(points))
    ties[:, :-1] = np.where(np.isclose(period[:, None], period).T[[*range(dim), 0]], ties[:, :-1] - 0.05, -1)
    shear, placed, waiting = np.eye(dim + 1), [dim], np.flatnonzero(periodic).tolist()
    while waiting:  # Prim's spanning tree, rooted in a fixed direction
        row, column = np.unravel_index(ties[np.ix_(waiting, placed)].argmax(), (len(waiting), len(placed)))
        shear[waiting[row], placed[column]] = -1
        placed.append(waiting.pop(row))
    shear, middles = shear[:dim, :dim], np.zeros(dim)
    for axis in np.flatnonzero(periodic):
        counts = np.histogram(points @ shear[axis] / period[axis] % 1, 24, (0, 1))[0]
        crowding = np.convolve(np.tile(counts, 3), 0.6 ** np.abs(np.arange(-12, 13)), "same")[24:48]
        middles[axis] = ((crowding.argmin() + 0.5) / 24 + 0.5) * period[axis]
    half = np.where(periodic, period / 2, np.inf)
    return Then(Angles(np.stack([start, period]), middles, shear, np.linalg.inv(shear)), Limits(-half, half))
