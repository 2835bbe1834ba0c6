"""From a log-density to a checked stand-in, by the quickest way that passes: Laplace's Gaussians, walkers, then HMC."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from numpy.random import Generator
from scipy import special

from activejax.base import checks
from activejax.base.progress import progress_bar
from activejax.base.pytree import replace
from activejax.densities.coordinates import Affine, Limits, Map, chained, inward, outward
from activejax.densities.fitted import Fitted
from activejax.densities.mixture import GaussianMixture
from activejax.densities.target import Target
from activejax.sources.charts.bends import straightening
from activejax.sources.charts.marginals import opened_angles
from activejax.sources.charts.walls import beyond_walls, find_walls
from activejax.sources.domain import Domain
from activejax.sources.exploring import walkers
from activejax.sources.exploring.faults import check_function
from activejax.sources.exploring.importance import Cloud
from activejax.sources.exploring.modes import MOST_MODES, Mode, more_modes
from activejax.sources.fitting.charted_density import Space
from activejax.sources.fitting.mixtures import Mixture, fitted, fitted_to_draws, nearer
from activejax.sources.fitting.verdict import Verdict, diagnostics, judged
from activejax.sources.functions import Problem
from activejax.sources.keeping import original_density

_GOOD = 0.5  # of the badness that passes
_MOST_ROUNDS, _MOST_SEARCHES = 12, 4
_WALKERS = 512
_UNEQUAL = 100.0  # the ratio of principal widths that one blur can serve


class _Peaks(NamedTuple):
    places: np.ndarray  # in the user's coordinates
    log_masses: np.ndarray


class _Attempt(NamedTuple):
    mixture: Mixture
    cloud: Cloud
    verdict: Verdict

    def badness(self) -> float:
        return self.verdict.badness()


def fit_log_density(problem: Problem, generator: Generator, progress: bool) -> Target:
    function, domain, starts, is_free = problem
    space, dim = Space.of(function, domain), len(domain.low)
    with progress_bar("Fitting", 3, progress) as advance, np.errstate(all="ignore"):
        modes, mixture, cloud = _first_draws(space, starts, generator)
        places = space.to_user(np.reshape([mode.mean for mode in modes], (-1, dim)))
        peaks = _Peaks(places, np.array([mode.log_mass() for mode in modes]))
        if (outer := _opening(space, cloud, generator)) is not None:
            space, cloud, mixture = space.within(outer), cloud.within(outer), None
        advance(1)
        adapted = functools.partial(_adapted, peaks, generator)
        best = adapted(space, cloud, mixture, True)
        advance(1)
        if best.badness() > 1:
            cloud = _chained(space, best.cloud if best.cloud.size() > 20 * dim else cloud, generator)
            best = min(best, adapted(space, cloud, None, True), key=_Attempt.badness)
        if not is_free and (space.chart or best.mixture.chart):
            cloud = _for_user(space, best.cloud if best.badness() < 1 else cloud)
            space = replace(space, chart=None)
            best = adapted(space, cloud, None, False)
        advance(1)
        target = _target(best, space, is_free, cloud, generator, progress)
    return replace(target, original_density=original_density(function, domain, starts, has_holes=True))


def _first_draws(space: Space, starts: np.ndarray, generator: Generator) -> tuple[list[Mode], Mixture | None, Cloud]:
    """From Gaussians on the peaks if those cover the mass, and otherwise from walkers."""
    domain, modes, dim = space.domain, list[Mode](), starts.shape[1]
    box = np.where(domain.sticks < 0, Limits(domain.low, domain.high).inward(domain.box().T).T, [[-np.inf], [np.inf]])
    known, is_sound = inward(space.chart, np.concatenate([starts, space.function.landmarks]).T).T, False
    for search in range(0 if domain.periodic.any() else _MOST_SEARCHES):
        before, count, given = (len(modes), 256, known[:0]) if search else (0, 128, known)
        start = walkers.starts(space.density, box, count, given, generator)
        modes, is_highest = more_modes(space.sloped, start, modes, generator)
        shares = special.softmax(np.array([mode.log_mass() for mode in modes] or [0.0]))
        modes = [mode for mode, share in zip(modes, shares, strict=False) if share > 1e-12]
        is_sound = is_highest and len(modes) < MOST_MODES
        if not is_sound or len(modes) <= max(before, 1):  # a search that finds several, or more, is repeated
            break
    if is_sound:
        shares = special.softmax(np.array([mode.log_mass() for mode in modes]))
        mixture = Mixture(shares, np.array([mode.mean for mode in modes]), np.array([mode.root for mode in modes]))
        for _ in range(_MOST_ROUNDS if len(modes) == 1 and dim < 100 else 1):  # tempering could lose a mode
            cloud = mixture.weighed(space.density, 8192 + 256 * len(modes), generator)[0]
            if cloud.size() > 100 + 5 * dim:
                return modes, mixture, cloud
            mixture = nearer(cloud, mixture)
        normals = generator.standard_normal((len(modes), 256 // len(modes), dim))
        known = np.concatenate([known, *(mode.mean + z @ mode.root.T for mode, z in zip(modes, normals, strict=True))])
    start = walkers.starts(space.density, box, _WALKERS // 2, known, generator)
    found = walkers.wandered(space.density, start, int(np.clip(2000 / dim, 30, 70)), generator)
    if np.median(np.abs(space.to_user(found.points)).max(axis=1)) > 1e30:
        raise walkers.not_normalisable()
    return modes, None, Cloud.even(found.points, found.values)


def _for_user(space: Space, cloud: Cloud) -> Cloud:
    x, log_stretch = outward(space.chart, cloud.points.T)
    return Cloud.of(x.T, cloud.values - log_stretch, cloud.log_proposal - log_stretch)


def _opening(space: Space, cloud: Cloud, generator: Generator) -> Map | None:
    """The map that sends flat walls and the seams of periodic axes to infinity."""
    domain, typical = space.domain, cloud.typical(2048)
    check_function(space.function.on_host, domain, Cloud.even(x := space.to_user(typical), space.function.on_host(x)))
    unlimited = Domain.of(len(domain.low), domain.periods().T, periodic=domain.periodic)
    outer = beyond_walls(find_walls(space.density, cloud, unlimited, generator)[0], typical, domain.periodic)
    return chained(outer, opened_angles(typical, domain.bounds, domain.periodic) if domain.periodic.any() else None)


def _adapted(
    peaks: _Peaks, generator: Generator, space: Space, cloud: Cloud, mixture: Mixture | None, may_chart: bool
) -> _Attempt:
    """Fit, draw and weigh in turn, for as long as that helps."""
    dim, places, attempts, stalls = cloud.points.shape[1], inward(space.chart, peaks.places.T).T, list[_Attempt](), 0
    mixture = fitted_to_draws(cloud, may_chart) if mixture is None else fitted(cloud, mixture, False, False)
    count, least = max(16_384 if space.function.is_costly else 32_768, min(4 * dim**2, 2**23 // dim)), np.inf
    for _ in range(_MOST_ROUNDS):
        cloud, own = mixture.weighed(space.density, count, generator)
        # Importance weights cannot see a mode that the stand-in lacks. The search may have.
        lack = space.density(places) - cloud.log_evidence() - np.logaddexp.reduce(mixture.parts(places), axis=0)
        missed = special.expit(np.logaddexp.reduce(peaks.log_masses[lack > 5 + dim / 4]) - cloud.log_evidence())
        attempts.append(_Attempt(mixture, cloud, judged(cloud, own, space.to_user(cloud.points).T, missed)))
        badness, sizes = attempts[-1].badness(), [attempt.cloud.size() for attempt in attempts]
        is_better = badness < 0.8 * least or sizes[-1] > 2 * max(sizes[:-1], default=0)
        stalls, least = 0 if is_better else stalls + 1, min(badness, least)
        if least < _GOOD or stalls >= (1 if least < 0.7 else 2 if least < 1 else 3) or cloud.size() < 5 * dim:
            break
        mixture = fitted(cloud, mixture, may_chart, may_grow=len(attempts) > 1)
    return min(attempts, key=_Attempt.badness)


def _chained(space: Space, cloud: Cloud, generator: Generator) -> Cloud:
    """Draws by HMC. Chains reach further down a funnel's neck once it is straight, which then fixes the map better."""
    for rounds in (12, 12, 48):
        chart = straightening(cloud)
        start = generator.permutation(cloud.within(chart).typical(_WALKERS))
        points = space.within(chart).chains(start, rounds, generator)[rounds // 3 :].reshape(-1, start.shape[1])
        points = outward(chart, points.T)[0].T
        cloud = Cloud.even(points, space.density(points)).within(None)
    return cloud


def _target(best: _Attempt, space: Space, is_free: bool, draws: Cloud, generator: Generator, progress: bool) -> Fitted:
    (shares, means, roots, chart), dim, faults = best.mixture, len(space.domain.low), best.verdict.faults()
    figures, chart = diagnostics(best.cloud, best.verdict, len(shares)), chained(space.chart, chart)
    centre, covariances = shares @ means, roots @ roots.mT
    whole = np.tensordot(shares, covariances, 1) + (means - centre).T * shares @ (means - centre)
    units = np.diag(whole) ** 0.5
    root = units[:, None] * np.linalg.cholesky(whole / units / units[:, None] + 1e-14 * np.eye(dim))
    if is_free and (chart or np.linalg.cond(root) > _UNEQUAL or (np.abs(centre) > 3000 * units).any()):
        frame = Affine.of(centre, root)
        chart, means, roots = chained(chart, frame), frame.inward(means.T).T, frame.inverse @ roots
    fit: Target = GaussianMixture(means, roots @ roots.mT, shares)
    if best.verdict.misplaced > 0.6 and draws.size() > 8 * _WALKERS:
        from activejax.sources.fitting.network import learned

        fit, chart, *faults = learned(jax.random.key(generator.integers(2**31)), space, draws, is_free, progress)
        figures["components"] = 0.0
    if faults:
        checks.warn(
            f"The fit is poor: {'; '.join(faults)}. Weigh the samples by result.log_weights, give starts near its "
            "modes and the limits of its support, or change variables to make the density simpler."
        )
    return Fitted(
        fit, figures, dim, fit.has_log_density, own_map=chart, surrogate_log_evidence=figures["log_normaliser"]
    )
