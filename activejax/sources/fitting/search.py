"""The search for a density's mass, which gives the first draws that a surrogate is fitted to."""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from activejax.densities.coordinates import Affine, inward
from activejax.sources.exploring import symmetries, walkers
from activejax.sources.exploring.draws import WeightedDraws
from activejax.sources.exploring.modes import MOST_MODES, Mode, more_modes, parabola
from activejax.sources.exploring.tempering import Tilt, UnreachableError, tempered
from activejax.sources.exploring.variational import mean_field
from activejax.sources.fitting.chains import CHAINS
from activejax.sources.fitting.charted_density import ChartedDensity
from activejax.sources.fitting.mixtures import FEW_AXES, Mixture

_MOST_SEARCHES, _MOST_SUGGESTIONS = 4, 6  # bound the time. Both end early once nothing new is found
_MOST_TEMPERED = 40  # axes, above which so few walkers say little
_WEIGHTY = 0.01  # the share of the mass from which a mode is asked for its images
_CLIMBS = 48  # from each kind of suggested start
_LOGIT_WIDTH = 1.8  # the s.d. of the logit of a uniform variable
_WIDER = 5.0  # than the mass that is known, that tempering starts


class Sightings(NamedTuple):
    """Places where mass was seen. A surrogate must account for them."""

    places: np.ndarray  # (k, dim) in the user's coordinates
    log_masses: np.ndarray


class Found(NamedTuple):
    cloud: WeightedDraws
    mixture: Mixture | None  # of Laplace's Gaussians, if those cover the mass
    peaks: Sightings
    tempered: Sightings
    lump: Affine | None = None  # a rough Gaussian, if the mass is one lump in many dimensions


def searched(charted: ChartedDensity, starts: np.ndarray, generator: Generator) -> Found:
    """By Gaussians on the peaks if those cover the mass. Otherwise by one rough Gaussian, or else by walkers."""
    landmarks = starts[:0] if charted.function.landmarks is None else charted.function.landmarks
    known, is_open = inward(charted.chart, np.concatenate([starts, landmarks]).T).T, not charted.domain.periodic.any()
    second, doubt = Sightings(starts[:0], np.empty(0)), None
    try:
        modes, is_sound = _peaks(charted, known, generator) if is_open else ([], False)
    except walkers.ImproperError as error:  # far down a funnel's neck, rounding can make a proper density look level
        modes, is_sound, doubt = [], False, error
    if is_sound:
        wide = wide_gaussian(charted, _draws_of(modes, generator))
        second = tempered_draws(charted, wide, generator)
        modes = _with_suggested(charted, modes, second, wide, generator)
    places = charted.to_user(np.reshape([mode.mean for mode in modes], (-1, charted.dim)))
    peaks = Sightings(places, np.array([mode.log_mass() for mode in modes]))
    if is_sound and (covered := _covered(charted, modes, generator)) is not None:
        is_lump = charted.dim > FEW_AXES and len(modes) == 1
        return Found(*covered, peaks, second, Affine.of(modes[0].mean, modes[0].root) if is_lump else None)
    if doubt is not None or (charted.dim > FEW_AXES and is_open):
        lump = _lump(charted, known[: len(starts)], modes, generator)
        if lump is not None:
            return Found(lump[0], None, peaks, second, lump[1])
    if doubt is not None:
        raise doubt
    known = np.concatenate([known, _draws_of(modes, generator)]) if is_sound else known
    start = walkers.starts(charted.density, charted.box(), CHAINS // 2, known, generator)
    found = walkers.wandered(charted.density, start, int(np.clip(2000 / charted.dim, 30, 70)), generator)
    if np.median(np.abs(charted.to_user(found.points)).max(axis=1)) > 1e30:
        raise walkers.not_normalisable()
    second = second if is_sound else tempered_draws(charted, wide_gaussian(charted, found.points), generator)
    return Found(WeightedDraws.even(found.points, found.values), None, peaks, second)


def wide_gaussian(charted: ChartedDensity, points: np.ndarray) -> np.ndarray:
    """Its centre and its widths. It spans these draws and the origin, or on a limited axis the whole range."""
    low, middle, high = np.quantile(points, [0.16, 0.5, 0.84], axis=0)
    box, is_logit = charted.box(), np.isfinite(charted.domain.low + charted.domain.high) | (charted.domain.sticks >= 0)
    widths = np.hypot(np.where(is_logit, _LOGIT_WIDTH, _WIDER * (high - low) / 2), middle / 2)
    is_boxed = np.isfinite(box).all(axis=0)
    centre = np.where(is_boxed, box.mean(axis=0), np.where(is_logit, 0, middle / 2))
    return np.stack([centre, np.where(is_boxed, np.ptp(box, axis=0) / 4, widths) + 1e-100])


def tempered_draws(charted: ChartedDensity, wide: np.ndarray, generator: Generator, count: int = CHAINS) -> Sightings:
    """They share no start with the climbing. Their masses add up to the evidence. There are none if it fails."""
    (centre, widths), constant = wide, np.log(wide[1]).sum() + charted.dim / 2 * math.log(2 * math.pi)

    def log_weight(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = charted.with_gradient(centre + widths * z.T)
        return values + np.sum(z**2, axis=0) / 2 + constant, (widths * gradients).T + z

    with contextlib.suppress(UnreachableError, np.linalg.LinAlgError):
        if charted.dim <= _MOST_TEMPERED:
            z = generator.standard_normal((charted.dim, count // 4 if charted.function.is_costly else count))
            z, log_evidence = tempered(Tilt(np.negative, log_weight), z, generator, lambda _: None)
            return Sightings(
                charted.to_user(centre + widths * z.T), np.full(len(z.T), log_evidence - math.log(len(z.T)))
            )
    return Sightings(np.empty((0, charted.dim)), np.empty(0))


def _shares(modes: list[Mode]) -> np.ndarray:
    return special.softmax(np.array([mode.log_mass() for mode in modes] or [0.0]))


def _with_mass(modes: list[Mode]) -> list[Mode]:
    return [mode for mode, share in zip(modes, _shares(modes), strict=False) if share > 1e-12]


def _draws_of(modes: list[Mode], generator: Generator) -> np.ndarray:
    """As many from each."""
    normals = generator.standard_normal((len(modes), 256 // len(modes), len(modes[0].mean)))
    return np.concatenate([mode.mean + z @ mode.root.T for mode, z in zip(modes, normals, strict=True)])


def _peaks(charted: ChartedDensity, known: np.ndarray, generator: Generator) -> tuple[list[Mode], bool]:
    """And whether they may be all: not too many, with no wall or funnel's neck above them."""
    modes: list[Mode] = []
    for search in range(_MOST_SEARCHES):
        before, count, given = (len(modes), 256, known[:0]) if search else (0, 128, known)
        start = walkers.starts(charted.density, charted.box(), count, given, generator)
        modes, is_highest = more_modes(charted.with_gradient, start, modes, generator)
        modes = _with_mass(modes)
        is_sound = is_highest and len(modes) < MOST_MODES
        if not is_sound or len(modes) <= max(before, 1):  # a search that finds several, or more, is repeated
            break
    return modes, is_sound


def _with_suggested(
    charted: ChartedDensity, modes: list[Mode], second: Sightings, wide: np.ndarray, generator: Generator
) -> list[Mode]:
    """Climb from the second estimate's draws, and from what each weighty mode suggests, while that finds more."""
    asked: list[Mode] = []
    given = generator.permutation(inward(charted.chart, second.places.T).T)[:_CLIMBS]
    for _ in range(_MOST_SUGGESTIONS):
        weighty = (mode for mode, share in zip(modes, _shares(modes), strict=True) if share > _WEIGHTY)
        if (mode := next((one for one in weighty if not any(one is old for old in asked)), None)) is None:
            break
        points = np.concatenate([given, _suggested(charted, mode, modes, wide, generator)])
        strides = np.tile(np.linalg.norm(mode.root, axis=1), (len(points), 1))
        start = walkers.Walkers(points, charted.density(points), strides)
        asked, given = [*asked, mode], given[:0]
        if len(points):
            modes = _with_mass(more_modes(charted.with_gradient, start, modes, generator)[0])
    return modes


def _suggested(
    charted: ChartedDensity, mode: Mode, modes: list[Mode], wide: np.ndarray, generator: Generator
) -> np.ndarray:
    """The highest of its images, and of the places along each axis through it, that lie on no known mode."""

    def highest(points: np.ndarray, count: int) -> np.ndarray:
        points = points[np.min([known.drops(points) for known in modes], axis=0) > 2 * charted.dim]
        values = walkers.finite_part(charted.density)(points)
        return points[np.argsort(-values)[: min(count, (values > -np.inf).sum())]]

    images = symmetries.images(
        charted.to_user(mode.mean[None])[0], 1024 if charted.function.is_costly else 8192, generator
    )
    scans = symmetries.scans(mode.mean, wide[0], wide[1], _CLIMBS, generator)
    along_axes = (highest(scan, _CLIMBS // len(scans)) for scan in scans)
    return np.concatenate([highest(inward(charted.chart, images.T).T, _CLIMBS), *along_axes])


def _covered(charted: ChartedDensity, modes: list[Mode], generator: Generator) -> tuple[WeightedDraws, Mixture] | None:
    """Draws of Laplace's Gaussians, if enough of them carry weight."""
    mixture = Mixture(_shares(modes), np.array([mode.mean for mode in modes]), np.array([mode.root for mode in modes]))
    cloud = mixture.weighed(charted.density, 8192 + 256 * len(modes), generator)[0]
    return (cloud, mixture) if cloud.effective_size() > 100 + 5 * charted.dim else None


def _lump(
    charted: ChartedDensity, starts: np.ndarray, modes: list[Mode], generator: Generator
) -> tuple[WeightedDraws, Affine] | None:
    """Draws of Laplace's Gaussian or of a variational one, whichever has the higher bound on the evidence.

    None if a second peak has mass beside that.
    """
    z, options = (
        generator.standard_normal((charted.dim, CHAINS)),
        [Affine.of(mode.mean, mode.root) for mode in modes[:1]],
    )
    start = next((point for point in starts if np.isfinite(point).all()), np.zeros(charted.dim))
    if (fit := mean_field(charted.with_gradient, start, generator)) is not None:
        options.append(Affine.of(fit[0], np.diag(fit[1])))
        if not modes:
            parabola(charted.with_gradient, fit[0])  # which refuses a level ridge
    entropy, masses = charted.dim / 2 * math.log(2 * math.pi * math.e), [mode.log_mass() for mode in modes]
    bounds = [walkers.finite_part(charted.within(one).density)(z.T).mean() + entropy for one in options]
    if not np.isfinite(bounds).any() or np.logaddexp.reduce(masses[1:]) > max(*bounds, *masses, -np.inf) + math.log(
        _WEIGHTY
    ):
        return None
    best = options[np.argmax(bounds)]
    return charted.as_draws(best.outward(z)[0].T), best
