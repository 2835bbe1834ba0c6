"""Warn where a run's chamber or its start is not what its law was worked out for."""

import jax
import numpy as np

from activejax.base import checks
from activejax.base.pytree import is_staged, replace
from activejax.base.shapes import Values
from activejax.densities.target import concrete_extent
from activejax.engine.dynamics import Dynamics
from activejax.laws.score_law import PathLaw
from activejax.laws.velocity import VelocityReversal
from activejax.pilots.checking import misfits
from activejax.pilots.ends import check_start
from activejax.pilots.reference import ending, reference_points
from activejax.planners.starts import GivenStart, first_places

_SEEDS = np.array([[0xB5470917, 9], [0x9216D5D9, 10]], np.uint32)
_PILOTS = 4096  # enough to see a share of a percent
_FEWEST_PLACES = 200  # in a start that stands for a cloud. Fewer are places that the user has picked
_ONE_PLACE = 1.3  # times the noise variance. A start that is no wider is one place under that noise
_OFF = 0.05  # in χ², which misplaces about a tenth of the mass
_MOMENT_OFF, _STANDARD_ERRORS = 0.1, 4  # a mean in standard deviations, or a relative variance; and beyond chance
_TOO_WIDE = 0.03  # a relative variance that shows in 10,000 samples
_REACH = 2.5  # standard deviations of a Gaussian start, within which a wall matters


def advise_on_chamber(dynamics: Dynamics) -> None:
    law, chamber, start = dynamics.law, dynamics.space().chamber, dynamics.plan.start
    if chamber is None or is_staged(dynamics):
        return
    if not (dynamics.chamber is None and law.target is not None and isinstance(start, GivenStart)):
        check_start(start, chamber)
    if not isinstance(law, PathLaw) or law.target is None:
        return
    extent = concrete_extent(law.target)
    reach = _REACH * float(law.noise_variance(dynamics.particle, dynamics.plan.time_left[0])) ** 0.5
    is_met = ((extent.mean - reach < chamber.low) | (extent.mean + reach > chamber.high)) & ~extent.is_periodic()
    if is_met.any() or chamber.solids is not None or chamber.velocities is not None:
        checks.warn(
            f"The {law.name} law does not allow for a chamber, so the samples may be biased. The default does, and so "
            "does transport."
        )


def advise_on_start(dynamics: Dynamics) -> None:
    """A law takes the noised target to the target. From another cloud it does so only if that is forgotten."""
    law, start = dynamics.law, dynamics.plan.start
    if is_staged(dynamics) or dynamics.chamber is not None:
        return
    if isinstance(law, VelocityReversal):
        excess = law.excess_from_fresh_start(dynamics.particle, dynamics.plan.time_left[0])
        if excess > _TOO_WIDE:
            checks.warn(
                "The velocity law counts on velocities that suit the positions, and a start gets fresh ones. "
                f"Variances will be up to {excess:.0%} too large. Give a longer T, or use the default law."
            )
            return
    if not isinstance(law, PathLaw) or law.dim > 3 or law.target.differs_by_particle:
        return
    n, target = _PILOTS, law.target
    if isinstance(start, GivenStart):
        n = min(n, len(start.positions))
        if len(np.unique(np.asarray(start.positions[:_PILOTS]), axis=0)) < _FEWEST_PLACES:
            return
        rows = np.random.default_rng(0).permutation(len(start.positions))[:_PILOTS]
        start = GivenStart(start.positions[np.resize(rows, _PILOTS)])
    space, variance = law.space(), float(law.noise_variance(dynamics.particle, dynamics.plan.time_left[0]))
    begun = np.asarray(space.from_user(first_places(start, _SEEDS[1], _PILOTS).T)).T
    if begun.var(axis=0).max() < _ONE_PLACE * variance:  # of which the user wants variations
        return
    draws = target.exact_draws(jax.random.key(0), _PILOTS) if target.coordinate_map() is None else None
    reference = np.asarray(reference_points(target, _SEEDS[0], _PILOTS) if draws is None else draws)[:n]
    on_path = reference + variance**0.5 * np.random.default_rng(0).normal(size=reference.shape)

    def is_off(points: Values, wanted: Values) -> bool:
        points, wanted = (np.asarray(space.wrapped(one[:n].T)).T for one in (points, wanted))
        return misfits(points, wanted).density.beyond_chance() > _OFF or _moments_differ(points, wanted)

    if is_off(begun, on_path):
        dynamics = replace(dynamics, plan=replace(dynamics.plan, start=start), interaction=None)
        if is_off(np.asarray(ending(dynamics, _SEEDS[1], _PILOTS).points), reference):
            checks.warn(
                f"This start is not the target under noise, which the {law.name} law counts on, so the samples will "
                "not be distributed as the target. To get there from any cloud, use transport."
            )


def _moments_differ(points: np.ndarray, wanted: np.ndarray) -> bool:
    """Counts in cells hardly see a cloud that is a fifth too wide."""
    both = (np.stack([points, wanted]) - wanted.mean(axis=0)) / (wanted.std(axis=0) + 1e-30)
    terms = np.concatenate([both, both**2], axis=2)
    errors = np.sqrt(terms.var(axis=1).sum(axis=0) / len(points))
    return bool(np.any(np.abs(np.subtract(*terms.mean(axis=1))) > np.maximum(_MOMENT_OFF, _STANDARD_ERRORS * errors)))
