"""The search for a density's mass, which gives the first draws that a surrogate is fitted to."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from activejax.densities.coordinates import inward
from activejax.sources.exploring import symmetries, walkers
from activejax.sources.exploring.importance import Cloud
from activejax.sources.exploring.modes import MOST_MODES, Mode, more_modes, refuse_level_ridges
from activejax.sources.exploring.variational import mean_field
from activejax.sources.fitting.charted_density import Space
from activejax.sources.fitting.mixtures import Mixture, nearer
from activejax.sources.fitting.second_estimate import Reference, Witnesses, tempered_draws

WALKERS = 512
_MOST_SEARCHES, _MOST_SUGGESTIONS, _MOST_REFITS = 4, 6, 12
_MOST_WALKED = 16  # axes. Random walkers take too long to climb out of a funnel in more
_WEIGHTY = 0.01  # the share of the mass from which a mode is asked for its images
_CLIMBS = 48  # from each kind of suggested start


class Found(NamedTuple):
    cloud: Cloud
    mixture: Mixture | None  # of Laplace's Gaussians, if those cover the mass
    peaks: Witnesses
    second: Witnesses  # from tempering
    is_rough: bool = False  # whether the cloud has only the right place and scale, and Markov chains must do the rest


def searched(space: Space, starts: np.ndarray, generator: Generator) -> Found:
    """By Gaussians on the peaks if those cover the mass. Otherwise by walkers, or variationally in many dimensions."""
    landmarks = starts[:0] if space.function.landmarks is None else space.function.landmarks
    known = inward(space.chart, np.concatenate([starts, landmarks]).T).T
    nobody = second = Witnesses(starts[:0], np.empty(0))
    try:
        modes, is_sound = ([], False) if space.domain.periodic.any() else _peaks(space, known, generator)
    except walkers.ImproperError:  # far down a funnel's neck, rounding can make a proper density look level
        if (rough := _variational(space, known[: len(starts)], generator)) is None:
            raise
        return Found(rough, None, nobody, nobody, is_rough=True)
    if is_sound:
        reference = Reference.around(space, _draws_of(modes, generator))
        second = tempered_draws(space, reference, generator)
        modes = _with_suggested(space, modes, second, reference, generator)
    places = space.to_user(np.reshape([mode.mean for mode in modes], (-1, space.dim)))
    peaks = Witnesses(places, np.array([mode.log_mass() for mode in modes]))
    if is_sound and (covered := _covered(space, modes, generator)) is not None:
        return Found(*covered, peaks, second)
    is_one_lump = (
        space.dim > _MOST_WALKED and not space.domain.periodic.any() and (len(modes) < 2 or not _are_apart(modes))
    )
    if is_one_lump and (rough := _variational(space, known[: len(starts)], generator)) is not None:
        return Found(rough, None, peaks, nobody, is_rough=True)
    known = np.concatenate([known, _draws_of(modes, generator)]) if is_sound else known
    start = walkers.starts(space.density, space.box(), WALKERS // 2, known, generator)
    found = walkers.wandered(space.density, start, int(np.clip(2000 / space.dim, 30, 70)), generator)
    if np.median(np.abs(space.to_user(found.points)).max(axis=1)) > 1e30:
        raise walkers.not_normalisable()
    second = second if is_sound else tempered_draws(space, Reference.around(space, found.points), generator)
    return Found(Cloud.even(found.points, found.values), None, peaks, second)


def _shares(modes: list[Mode]) -> np.ndarray:
    return special.softmax(np.array([mode.log_mass() for mode in modes] or [0.0]))


def _with_mass(modes: list[Mode]) -> list[Mode]:
    return [mode for mode, share in zip(modes, _shares(modes), strict=False) if share > 1e-12]


def _are_apart(modes: list[Mode]) -> bool:
    return bool(np.sort(_shares(modes))[:-1].sum() > _WEIGHTY)


def _draws_of(modes: list[Mode], generator: Generator) -> np.ndarray:
    """As many from each."""
    normals = generator.standard_normal((len(modes), 256 // len(modes), len(modes[0].mean)))
    return np.concatenate([mode.mean + z @ mode.root.T for mode, z in zip(modes, normals, strict=True)])


def _peaks(space: Space, known: np.ndarray, generator: Generator) -> tuple[list[Mode], bool]:
    """And whether they may be all: not too many, with no wall or funnel's neck above them."""
    modes: list[Mode] = []
    for search in range(_MOST_SEARCHES):
        before, count, given = (len(modes), 256, known[:0]) if search else (0, 128, known)
        start = walkers.starts(space.density, space.box(), count, given, generator)
        modes, is_highest = more_modes(space.with_gradient, start, modes, generator)
        modes = _with_mass(modes)
        is_sound = is_highest and len(modes) < MOST_MODES
        if not is_sound or len(modes) <= max(before, 1):  # a search that finds several, or more, is repeated
            break
    return modes, is_sound


def _with_suggested(
    space: Space, modes: list[Mode], second: Witnesses, reference: Reference, generator: Generator
) -> list[Mode]:
    """Climb from the second estimate's draws, and from what each weighty mode suggests, while that finds more."""
    asked: list[Mode] = []
    given = generator.permutation(inward(space.chart, second.places.T).T)[:_CLIMBS]
    for _ in range(_MOST_SUGGESTIONS):
        weighty = (mode for mode, share in zip(modes, _shares(modes), strict=True) if share > _WEIGHTY)
        if (mode := next((one for one in weighty if not any(one is old for old in asked)), None)) is None:
            break
        points = np.concatenate([given, _suggested(space, mode, modes, reference, generator)])
        strides = np.tile(np.linalg.norm(mode.root, axis=1), (len(points), 1))
        start = walkers.Walkers(points, space.density(points), strides)
        asked, given = [*asked, mode], given[:0]
        if len(points):
            modes = _with_mass(more_modes(space.with_gradient, start, modes, generator)[0])
    return modes


def _suggested(space: Space, mode: Mode, modes: list[Mode], reference: Reference, generator: Generator) -> np.ndarray:
    """The highest of its images, and of the places along each axis through it, that lie on no known mode."""

    def highest(points: np.ndarray, count: int) -> np.ndarray:
        points = points[np.min([known.drops(points) for known in modes], axis=0) > 2 * space.dim]
        values = walkers.finite_part(space.density)(points)
        return points[np.argsort(-values)[: min(count, (values > -np.inf).sum())]]

    images = symmetries.images(space.to_user(mode.mean[None])[0], 1024 if space.function.is_costly else 8192, generator)
    scans = symmetries.scans(mode.mean, *reference, generator)[:_CLIMBS]
    along_axes = (highest(scan, _CLIMBS // len(scans)) for scan in scans)
    return np.concatenate([highest(inward(space.chart, images.T).T, _CLIMBS), *along_axes])


def _covered(space: Space, modes: list[Mode], generator: Generator) -> tuple[Cloud, Mixture] | None:
    """Draws of Laplace's Gaussians, if enough of them carry weight."""
    mixture = Mixture(_shares(modes), np.array([mode.mean for mode in modes]), np.array([mode.root for mode in modes]))
    for _ in range(_MOST_REFITS if len(modes) == 1 and space.dim < 100 else 1):  # a refit could lose one of several
        cloud = mixture.weighed(space.density, 8192 + 256 * len(modes), generator)[0]
        if cloud.effective_size() > 100 + 5 * space.dim:
            return cloud, mixture
        mixture = nearer(cloud, mixture)
    return None


def _variational(space: Space, starts: np.ndarray, generator: Generator) -> Cloud | None:
    start = next((point for point in starts if np.isfinite(point).all()), np.zeros(space.dim))
    if (fit := mean_field(space.with_gradient, start, generator)) is None:
        return None
    refuse_level_ridges(space.with_gradient, fit[0])
    points = fit[0] + fit[1] * generator.standard_normal((WALKERS, space.dim))
    return space.as_draws(points)
