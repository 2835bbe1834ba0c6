"""From a log-density to a checked surrogate. Draw, fit and check, until the check passes."""

from collections.abc import Iterator

import jax
import numpy as np
from numpy.random import Generator
from scipy import special

from activejax.base import checks
from activejax.base.progress import progress_bar
from activejax.base.pytree import replace
from activejax.densities.coordinates import Affine, Map, chained, inward, outward
from activejax.densities.fitted import Fitted
from activejax.densities.many_gaussians import ManyGaussians
from activejax.densities.mixture import GaussianMixture
from activejax.densities.target import Target
from activejax.sources.charts.marginals import opened_angles
from activejax.sources.charts.rotations import unturning
from activejax.sources.charts.walls import beyond_walls, find_walls, whitening
from activejax.sources.domain import Domain
from activejax.sources.exploring import tempering
from activejax.sources.exploring.draws import WeightedDraws
from activejax.sources.exploring.faults import check_function
from activejax.sources.fitting.chains import CHAINS, as_one_lump, can_judge, run_chains
from activejax.sources.fitting.charted_density import ChartedDensity
from activejax.sources.fitting.fine_mixture import finer_and_finer
from activejax.sources.fitting.from_draws import surrogate_of
from activejax.sources.fitting.mixtures import FEW_AXES, Mixture, fitted, fitted_to_draws
from activejax.sources.fitting.search import Found, Sightings, searched, tempered_draws, wide_gaussian
from activejax.sources.fitting.verdict import Attempt, diagnostics, judged
from activejax.sources.functions import Problem
from activejax.sources.keeping import original_density
from activejax.sources.patience import OutOfTimeError

_GOOD, _FAIR = 0.5, 0.7  # of the badness that passes
_MOST_ROUNDS = 12  # bounds the time. The check then says what is left
_WAYS = 8  # about, for the progress bar
_UNEQUAL = 100.0  # the ratio of principal widths that one noise variance can serve
_WORTH_ADDING = 0.002  # the share of the mass
_HOPELESS = 0.6  # the total variation from which a network does better than a mixture
_MOST_GROWN = 40  # axes. In more, several Gaussians take minutes to fit to one lump, and do no better than one
_MANY = 128  # components
_MANY_WALKERS = 16_384  # several for each component of the finest mixture
_ADVICE = (
    "Weigh the samples by result.log_weights, give starts near its modes and the limits of its support, or change "
    "variables to make the density simpler."
)


class _Fitting:
    """The attempts so far, and the best draws that are known."""

    def __init__(self, charted: ChartedDensity, found: Found, is_free: bool, generator: Generator) -> None:
        self.is_free = is_free  # whether particles may move in other coordinates
        self.charted, self.found, self.generator, self.draws = charted, found, generator, found.cloud
        self.attempts: list[Attempt] = []
        self.is_settled = True  # whether the chains, if a lump needed any, came to rest
        self.in_lump: WeightedDraws | None = (
            None  # their draws. Among several modes, chains would have the wrong shares
        )

    def best(self) -> Attempt:
        return min(self.attempts, key=Attempt.badness)

    def ways(self) -> Iterator[Attempt]:
        """With draws from ever slower sources: the mixture itself, Markov chains, and thousands of small Gaussians."""
        found, charted, unturned = self.found, self.charted, None
        if found.lump is None or found.mixture is not None:
            yield self.adapted(self.draws, found.mixture, True)
            if self.best().cloud.effective_size() > 20 * charted.dim:
                self.draws = self.best().cloud
            unturned = self._unturning()
        if unturned is None:
            chains = run_chains(charted, self.draws, self._starts(), found.lump, self.generator)
            self.draws, self.is_settled = chains.cloud, chains.is_settled or found.lump is None
            if found.lump is not None:
                self.in_lump = chains.cloud
                yield as_one_lump(charted, chains, self.generator)
            if found.lump is not None and can_judge((best := self.best()).cloud):
                yield self.adapted(best.cloud, best.mixture, True)
            elif found.lump is None or charted.dim <= _MOST_GROWN:
                yield self.adapted(self.draws, None, True)
        if charted.dim <= FEW_AXES:
            self.draws = self._many_draws()
            for attempt in finer_and_finer(charted, self.draws, unturned, self.generator):
                yield replace(attempt, verdict=replace(attempt.verdict, missed_mass=self._missed(*attempt[:2])))

    def _starts(self) -> np.ndarray:
        """For the chains. If the best fit lacks mass that a search saw, half of them set out from there."""
        start = self.generator.permutation(self.draws.typical(CHAINS))
        if self.attempts and (best := self.best()).verdict.missed_mass > _WORTH_ADDING:
            places = [one.places[self._lacks(*best[:2], one)] for one in (self.found.peaks, self.found.tempered)]
            start[::2] = self.generator.choice(inward(self.charted.chart, np.concatenate(places).T).T, CHAINS // 2)
        return start

    def _unturning(self) -> Map | None:
        """For a density whose modes are whole orbits of a rotation."""
        places = self.found.tempered.places
        is_hopeless = self.best().verdict.misplaced > _HOPELESS
        if not (
            self.is_free and is_hopeless and len(places) and self.charted.chart is None and self.charted.dim <= FEW_AXES
        ):
            return None
        return unturning(places, self.charted.with_gradient(places)[1], self.generator)

    def adapted(self, cloud: WeightedDraws, mixture: Mixture | None, may_chart: bool) -> Attempt:
        """Fit, draw and weigh in turn, for as long as that helps."""
        charted, dim, attempts, stalls, least = self.charted, self.charted.dim, list[Attempt](), 0, np.inf
        charting, is_several = charted.with_gradient if may_chart else None, self.found.lump is None
        may_grow = is_several or dim <= _MOST_GROWN
        count = max(16_384 if charted.function.is_costly else 32_768, min(4 * dim**2, 2**23 // dim))

        def with_chains(weighed: WeightedDraws) -> WeightedDraws:
            """Weights are blind to a neck that the mixture does not reach, so alone they would let it shrink."""
            return weighed if self.in_lump is None else self.in_lump.pooled(weighed, count)

        mixture = (
            fitted_to_draws(cloud, charting) if mixture is None else fitted(with_chains(cloud), mixture, None, False)
        )
        for _ in range(_MOST_ROUNDS):
            cloud, own = mixture.weighed(charted.density, count, self.generator)
            verdict = judged(cloud, own, charted.chart, self._missed(mixture, cloud))
            verdict = replace(verdict, is_pointwise=is_several)
            attempts.append(Attempt(mixture, cloud, verdict, cloud.log_evidence()))
            badness, sizes = attempts[-1].badness(), [attempt.cloud.effective_size() for attempt in attempts]
            is_better = badness < 0.8 * least or sizes[-1] > 2 * max(sizes[:-1], default=0)
            stalls, least = 0 if is_better else stalls + 1, min(badness, least)
            if (
                least < _GOOD
                or stalls >= (1 if least < _FAIR or not may_grow else 2 if least < 1 else 3)
                or sizes[-1] < 5 * dim
            ):
                break
            mixture = fitted(with_chains(cloud), mixture, charting, may_grow and len(attempts) > 1)
        return min(attempts, key=Attempt.badness)

    def _lacks(self, mixture: Mixture, cloud: WeightedDraws, sightings: Sightings) -> np.ndarray:
        """Whether the density is far above the mixture at each."""
        y = inward(self.charted.chart, sightings.places.T).T
        excess = self.charted.density(y) - cloud.log_evidence() - np.logaddexp.reduce(mixture.parts(y), axis=0)
        return excess > 5 + self.charted.dim / 4

    def _missed(self, mixture: Mixture, cloud: WeightedDraws) -> float:
        """The share of the mass. Weights cannot see a mode that the mixture lacks, but the searches may have."""
        lacks = [self._lacks(mixture, cloud, sightings) for sightings in (self.found.peaks, self.found.tempered)]
        by_peaks, by_evidence = (
            special.expit(np.logaddexp.reduce(sightings.log_masses[rows]) - cloud.log_evidence())
            for sightings, rows in zip((self.found.peaks, self.found.tempered), lacks, strict=True)
        )
        # Tempering's evidence is noisy, and so are its shares. Mass counts as missed if both say so.
        return float(max(by_peaks, min(by_evidence, lacks[1].sum() / max(len(lacks[1]), 1))))

    def _many_draws(self) -> WeightedDraws:
        """Where a mixture's own draws carry little weight, tempering weighs the modes, and chains spread over them."""
        if (cloud := self.best().cloud).effective_size() > len(cloud.points) / 10:
            return cloud
        plain = replace(self.charted, chart=self.charted.domain.unconstraining())
        known = inward(plain.chart, self.charted.to_user(self.draws.typical(_MANY_WALKERS // 16)).T).T
        found = tempered_draws(plain, wide_gaussian(plain, known), self.generator, _MANY_WALKERS).places
        start = np.concatenate([inward(plain.chart, found[-_MANY_WALKERS:].T).T, known])
        points = plain.to_user(
            tempering.chains(plain.with_gradient, start, 8, self.generator)[0].reshape(-1, plain.dim)
        )
        points = inward(self.charted.chart, points.T).T
        return self.charted.as_draws(points)

    def without_charts(self) -> None:
        """Begin again from the best draws, in the user's own coordinates."""
        best = self.best()
        self.draws = _for_user(
            self.charted, best.cloud if best.badness() < 1 and self.found.lump is None else self.draws
        )
        self.charted, self.in_lump = replace(self.charted, chart=None), None
        self.attempts = [self.adapted(self.draws, None, False)]


def fit_log_density(problem: Problem, generator: Generator, progress: bool) -> Target:
    function, domain, starts, is_free = problem
    charted, advice = ChartedDensity.of(function, domain), _ADVICE
    with progress_bar("Fitting", _WAYS, progress) as advance, np.errstate(all="ignore"):
        found = searched(charted, starts, generator)
        if (outer := _opening(charted, found.cloud, generator)) is not None:
            charted, found = (
                charted.within(outer),
                replace(found, cloud=found.cloud.within(outer), mixture=None, lump=None),
            )
        fitting = _Fitting(charted, found, is_free, generator)
        advance(1)
        try:
            for attempt in fitting.ways():
                fitting.attempts.append(attempt)
                advance(1)
                if attempt.badness() < (_FAIR if len(attempt.mixture.shares) > _MANY else 1):
                    break
        except OutOfTimeError as error:
            if not fitting.attempts:
                raise
            advice = str(error)
        if not is_free and (
            charted.chart or (fitting.best().mixture.chart and len(fitting.best().mixture.shares) <= _MANY)
        ):
            fitting.without_charts()
        target = _target(fitting, is_free, advice, progress)
        advance(_WAYS)
    typical = fitting.charted.to_user(fitting.draws.typical(8))
    return replace(target, original_density=original_density(function, domain, typical, has_holes=True))


def _for_user(charted: ChartedDensity, cloud: WeightedDraws) -> WeightedDraws:
    x, log_stretch = outward(charted.chart, cloud.points.T)
    return WeightedDraws.of(x.T, cloud.values - log_stretch, cloud.log_proposal - log_stretch)


def _opening(charted: ChartedDensity, cloud: WeightedDraws, generator: Generator) -> Map | None:
    """The map that sends flat walls and the seams of periodic axes to infinity."""
    domain, typical = charted.domain, cloud.typical(2048)
    check_function(
        charted.function.on_host, domain, WeightedDraws.even(x := charted.to_user(typical), charted.function.on_host(x))
    )
    unlimited = Domain.of(len(domain.low), domain.periods().T, periodic=domain.periodic)
    outer = beyond_walls(find_walls(charted.density, cloud, unlimited, generator)[0], typical, domain.periodic)
    return chained(outer, opened_angles(typical, domain.bounds, domain.periodic) if domain.periodic.any() else None)


def _target(fitting: _Fitting, is_free: bool, advice: str, progress: bool) -> Fitted:
    best, charted, draws = fitting.best(), fitting.charted, fitting.draws
    (fit, chart), faults = _as_target(best.mixture, charted.chart, is_free), best.verdict.faults()
    figures = diagnostics(best)
    if len(log_masses := fitting.found.tempered.log_masses):
        figures["second_log_normaliser"] = float(np.logaddexp.reduce(log_masses))
    is_hopeless = best.verdict.is_pointwise and best.verdict.misplaced > _HOPELESS
    if is_hopeless and draws.effective_size() > 8 * CHAINS and advice is _ADVICE:
        points = draws.typical(len(draws.points))
        frame = whitening(points[::4], np.zeros(charted.dim, bool)) if is_free else None
        key, chart = jax.random.key(fitting.generator.integers(2**31)), chained(charted.chart, frame)
        fit, error = surrogate_of(inward(frame, points.T).T, key, progress)
        figures["components"] = float(len(getattr(fit, "weights", ())))
        faults = [
            f"no mixture passes its check, and a {'network' if fit.is_network else 'mixture'} is {error:.0%} off the "
            "draws of Markov chains, which cannot weigh modes"
        ]
    faults += [] if fitting.is_settled else ["the Markov chains that it was fitted to were still finding more mass"]
    if faults:
        checks.warn(f"The fit is poor: {'; '.join(faults)}. {advice}")
    evidence = figures["log_normaliser"]
    return Fitted(fit, figures, charted.dim, fit.has_log_density, own_map=chart, surrogate_log_evidence=evidence)


def _as_target(mixture: Mixture, outer: Map | None, is_free: bool) -> tuple[Target, Map | None]:
    """And the whole map to the user's coordinates."""
    shares, means, roots, inner = mixture
    if len(shares) > _MANY and is_free:  # its own chart has whitened it
        return ManyGaussians(means, roots @ roots.mT, shares), chained(outer, inner)
    if isinstance(inner, Affine) and not is_free:
        means, roots, inner = inner.outward(means.T)[0].T, inner.matrix @ roots, None
    centre, chart = shares @ means, chained(outer, inner)
    whole = np.tensordot(shares, roots @ roots.mT, 1) + (means - centre).T * shares @ (means - centre)
    units = np.diag(whole) ** 0.5
    root = units[:, None] * np.linalg.cholesky(whole / units / units[:, None] + 1e-14 * np.eye(len(units)))
    if is_free and (chart or np.linalg.cond(root) > _UNEQUAL or (np.abs(centre) > 3000 * units).any()):
        frame = Affine.of(centre, root)
        chart, means, roots = chained(chart, frame), frame.inward(means.T).T, frame.inverse @ roots
    return GaussianMixture(means, roots @ roots.mT, shares), chart
