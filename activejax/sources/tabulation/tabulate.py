"""Tabulate a log-density in the user's coordinates if a grid resolves it there, and in easier ones if not."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from activejax.base import checks
from activejax.base.grid import Grid, HostDensity
from activejax.base.progress import progress_bar
from activejax.base.pytree import float_type, replace
from activejax.densities.coordinates import Map, Mirror, outward
from activejax.densities.target import Target
from activejax.sources.charts.walls import Wall, axis_limits, find_walls
from activejax.sources.domain import Domain
from activejax.sources.exploring import walkers
from activejax.sources.exploring.draws import WeightedDraws, robust_frame
from activejax.sources.exploring.faults import check_function
from activejax.sources.functions import Problem, in_chart
from activejax.sources.keeping import original_density
from activejax.sources.patience import Deadline
from activejax.sources.tabulation import bands
from activejax.sources.tabulation.charts import charts
from activejax.sources.tabulation.importance import weighted_draws
from activejax.sources.tabulation.refinement import MOST_CELLS, Fit, refined

_GOOD, _TOLERATED = 0.008, 0.015  # total variation, point by point
_TOLERATED_SHIFT = 0.005  # KS of any marginal
_MOST_RANGE = 2e4  # the box's diagonal over the narrowest width, that one table of blurs can span


class _Attempt(NamedTuple):
    fit: Fit
    coordinates: Map | None
    shift: float  # the largest KS of a marginal
    cut: float  # the mass outside the box

    def badness(self) -> float:
        return max(self.fit.error, 6 * self.shift)


class _View(NamedTuple):
    """The density and its draws, in the coordinates that a grid is tried in."""

    density: HostDensity
    cloud: WeightedDraws
    coordinates: Map | None
    domain: Domain
    is_costly: bool

    def within(self, chart: Map, generator: Generator) -> "_View":
        cloud, density = self.cloud, in_chart(self.density, chart)
        lighter = replace(cloud, weights=cloud.weights**0.5 / np.sum(cloud.weights**0.5))
        with np.errstate(all="ignore"):
            pool = chart.inward(cloud.points[np.union1d(cloud.resampled(1024), lighter.resampled(512))].T).T
        anew = weighted_draws(density, pool[np.isfinite(pool).all(axis=1)], None, self.is_costly, generator)
        return replace(self, density=density, cloud=anew.within(None), coordinates=chart)


def tabulate(problem: Problem, generator: Generator, progress: bool) -> Target:
    function, domain, starts, is_free = problem
    dim, is_costly, deadline = len(domain.low), function.is_costly, Deadline()
    calls = {1: 20_000, 2: 50_000, 3: 100_000}[dim]  # about what a costly function gets
    with progress_bar("Tabulating", calls, progress and is_costly) as advance:

        def density(points: np.ndarray) -> np.ndarray:
            values, inside = np.full(len(points), -np.inf), np.flatnonzero(domain.holds(points))
            for part in np.array_split(inside, 1 + len(inside) // 1024) if is_costly else [inside]:
                deadline.check()
                values[part] = function.on_host(points if len(part) == len(points) else points[part])
                advance(len(part))
            return values

        count, sweeps = (32 + 32 * dim, 80) if is_costly else (1024, 100)
        known = starts if function.landmarks is None or is_costly else np.concatenate([starts, function.landmarks])
        found = walkers.starts(density, domain.box(), count, known, generator)
        found = walkers.wandered(density, found, sweeps, generator)
        cloud = weighted_draws(density, found.points, found.strides, is_costly, generator)
        check_function(function.on_host, domain, cloud)
        walls, has_curved_edge = find_walls(density, cloud, domain, generator)
        log_evidence, cloud = cloud.log_evidence(), cloud.within(None)
        is_free = is_free and not domain.periodic.all()
        best, strain = _best_attempt(_View(density, cloud, None, domain, is_costly), walls, is_free, generator)
        advance(calls)
    _warn_of_errors(best, strain, cloud, is_free)
    table = bands.table_of_weights(best.fit.weights, best.fit.grid, best.fit.has_edges)
    original = original_density(function, domain, cloud.points, has_curved_edge, best.fit.grid.spacing)
    return replace(table, own_map=best.coordinates, surrogate_log_evidence=log_evidence, original_density=original)


def _best_attempt(view: _View, walls: list[Wall], is_free: bool, generator: Generator) -> tuple[_Attempt, float]:
    """And its range of scales, over the most that a table can span."""
    domain, limits, box = view.domain, np.array(axis_limits(walls, len(view.domain.low))), view.domain.box()
    box = np.stack([np.maximum(box[0], limits[0]), np.minimum(box[1], limits[1])])
    limits = np.where(np.isfinite(limits), limits, [domain.low, domain.high])
    mirror = Mirror(*limits) if np.isfinite(limits).any() else None
    (strain, cells), plain = _needs(view.cloud), None
    if not is_free or (strain < 1 and cells < 3):
        # Long tails can leave too few cells for the core. Then a little of their mass is the lesser loss.
        tails, give_up_at = ((1e-6, 1e-4), _TOLERATED) if is_free else ((1e-6, 1e-4, 2e-3), np.inf)
        plain = _attempt(replace(view, coordinates=mirror), box, tails, give_up_at)
        if not is_free or plain.badness() < _GOOD:
            return plain, strain
    trials: list[tuple[_Attempt, functools.partial[_Attempt]]] = []
    for chart in charts(view.cloud, walls, domain.periodic)[: 1 if view.is_costly else 3]:
        if not trials or trials[0][0].badness() > 2 * _TOLERATED:
            attempt = functools.partial(_attempt, view.within(chart, generator), domain.periods(), (2e-5,))
            trials.append((attempt(0.0), attempt))  # on the first grid only
    best, attempt = min(trials, key=lambda trial: trial[0].badness())
    best = best if best.badness() < _GOOD / 2 else attempt(np.inf)
    return (plain, strain) if plain is not None and plain.badness() < 1.5 * best.badness() else (best, 0.0)


def _needs(cloud: WeightedDraws) -> tuple[float, float]:
    """Over what a plain table allows: the range of scales, and roughly the cells that are needed."""
    centre, root = robust_frame(cloud.typical(2048))
    levels = [1e-4, *np.linspace(0.02, 0.98, 25), 1 - 1e-4]
    marks = np.array([cloud.quantiles(column, levels) for column in cloud.points.T])
    spans = marks[:, -1] - marks[:, 0]
    widths = np.minimum(10 * np.diff(marks[:, 1:-1]).min(axis=1), 1 / np.linalg.norm(np.linalg.inv(root), axis=0))
    widths = np.maximum(widths, 1e-30 * spans + 1e-300)
    rounding = 500 * np.finfo(float_type()).eps * np.abs(centre) / widths  # which adds up over the steps
    strain = max(np.linalg.norm(spans) / widths.min() / _MOST_RANGE, rounding.max())
    return float(strain), float(np.prod(spans / widths) / MOST_CELLS[len(spans)])


def _attempt(view: _View, limits: np.ndarray, tails: tuple[float, ...], give_up_at: float) -> _Attempt:
    cloud, periodic, attempts, volume = view.cloud, view.domain.periodic, list[_Attempt](), np.inf
    with np.errstate(all="ignore"):
        shown = outward(view.coordinates, cloud.points.T)[0]
    for tail in tails:
        low, high = np.array([cloud.quantiles(column, [tail, 1 - tail]) for column in cloud.points.T]).T
        margin = 0.06 * (high - low) + 1e-12 * np.abs(high) + 1e-100
        low, high = np.where(periodic, limits, np.clip([low - margin, high + margin], *limits))
        if np.prod(high - low) > 0.6 ** len(low) * volume:
            continue
        volume, box = np.prod(high - low), Grid.of_cells(low, high, (1,) * len(low), periodic)
        is_inside = ((cloud.points >= low) & (cloud.points <= high)).all(axis=1)

        def distance(model: HostDensity, is_inside: np.ndarray = is_inside) -> tuple[float, float]:
            values = np.full(len(is_inside), -np.inf)
            values[is_inside] = model(cloud.points[is_inside])
            return cloud.distance(values, shown)

        density = walkers.finite_part(view.density)
        fit = refined(density, box, lambda model: distance(model)[0], view.is_costly, give_up_at)
        attempts.append(_Attempt(fit, view.coordinates, distance(fit.model)[1], float(cloud.weights[~is_inside].sum())))
        if attempts[-1].badness() < _GOOD:
            break
    return min(attempts, key=_Attempt.badness)


def _warn_of_errors(attempt: _Attempt, strain: float, cloud: WeightedDraws, is_free: bool) -> None:
    cure = "Write it in other variables, or use GaussianMixture or from_blurred_log_density."
    if not is_free and not attempt.fit.grid.wraps().all():
        cure = 'Give tighter bounds, or let particles move in other coordinates with coordinates="auto".'
    if attempt.cut > 1e-3:
        checks.warn(f"The density's tails are too long for one grid: {attempt.cut:.1%} of its mass is cut off. {cure}")
    if attempt.fit.error - attempt.cut > _TOLERATED or attempt.shift - attempt.cut > _TOLERATED_SHIFT:
        checks.warn(
            f"The density's finest feature (a narrow mode, a ridge, an edge or a pole) is not resolved on the largest "
            f"grid, {attempt.fit.grid.shape}: about {attempt.fit.error:.1%} of the mass is misplaced, which moves a "
            f"marginal by {attempt.shift:.1%}. {cure}"
        )
    elif strain > 1:
        checks.warn(f"The density's widths and place differ too much in scale for {float_type()} to resolve. {cure}")
    draws = cloud.typical(4000)
    with np.errstate(over="ignore"):
        for axis, (exact, rounded) in enumerate(zip(draws.T, draws.T.astype(float_type()), strict=True)):
            same = rounded == np.sort(rounded)[np.argmax(np.sort(rounded)[:-80] == np.sort(rounded)[80:])]
            if same.sum() > 80 and len(np.unique(exact[same])) > 20:
                checks.warn(
                    f"{float_type()} rounds {same.mean():.0%} of the samples on axis {axis} to the one value "
                    f"{rounded[same][0]:.6g}. Shift or rescale that variable, or set JAX_ENABLE_X64=1."
                )
