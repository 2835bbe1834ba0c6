"""Coordinates in which a curved ridge, such as Rosenbrock's, is straight."""

import numpy as np

from activejax.densities.coordinates import Bend, Map, chained
from activejax.sources.charts.funnels import gaussian_mismatch, non_centring
from activejax.sources.exploring.importance import Cloud

_MOST_AXES = 128
_LEAST_GAIN = 0.03  # in nats, for which an axis is made to follow another
_BUMPS_GAIN = 0.02  # by which bumps must beat a parabola


def straightening(cloud: Cloud) -> Map | None:
    """Of funnels, and then of ridges."""
    funnels = non_centring(cloud)
    return chained(funnels, _unbending(cloud.within(funnels)))


def _unbending(cloud: Cloud) -> Bend | None:
    """Each axis follows the one that tells most of it, as far as that makes no circle."""
    rows, dim = cloud.resampled(4096), cloud.points.shape[1]
    points, values = cloud.points[rows], cloud.values[rows]
    if dim > _MOST_AXES or cloud.size() < 20 * dim or (before := gaussian_mismatch(points, values)) < 0.1:
        return None
    centre, unit = points.mean(axis=0), points.std(axis=0)
    z, left = (points - centre) / unit, np.empty((2, dim, dim))
    terms = np.stack([np.ones_like(z), *Bend.terms(z)]).T
    fits = np.zeros((2, dim, terms.shape[2], dim))  # a parabola, and a line with bumps, by parent, term and child
    for parent, own in enumerate(terms):
        for kind, used in enumerate((own * (np.arange(len(own.T)) < 3), own * (np.arange(len(own.T)) != 2))):
            fits[kind, parent] = np.linalg.solve(used.T @ used + 1e-3 * np.eye(len(own.T)), used.T @ z)
            left[kind, parent] = np.var(z - used @ fits[kind, parent], axis=0)
    gains = -np.log(left + 1e-30) / 2 - np.array([0, _BUMPS_GAIN])[:, None, None]
    parents, roots, curves = list(range(dim)), np.arange(dim), np.zeros((dim, terms.shape[2] - 1))
    for kind, parent, child in zip(*np.unravel_index(np.argsort(-gains, axis=None), gains.shape), strict=True):
        if gains[kind, parent, child] > _LEAST_GAIN and parents[child] == child != roots[parent]:
            parents[child], curves[child] = int(parent), unit[child] * fits[kind, parent, 1:, child]
            roots[roots == child] = roots[parent]
    bend = Bend(centre[parents], unit[parents], curves, tuple(parents))
    return bend if gaussian_mismatch(bend.inward(points.T).T, values) < 0.6 * before else None
