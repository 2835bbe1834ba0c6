"""The projected law, fitted, at the least drive that passes its check."""

import functools
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import lax

from activejax.base.progress import Advance, progress_bar
from activejax.base.pytree import Tree, as_arrays, float_type, held_fixed, is_staged, numpy_for, replace
from activejax.base.shapes import Rows, Values
from activejax.engine.dynamics import Dynamics
from activejax.engine.plan_cache import cached
from activejax.engine.planning import Rehearsal, Setup, advised_plan, filled, on_grid, outlined, resolved_plan
from activejax.laws.projected import Projected, drive_from_start
from activejax.particles import Particle
from activejax.pilots.effort import effort_for
from activejax.pilots.local import ROWS, fitting, with_level_local
from activejax.pilots.reference import Ending, ending, reference_points
from activejax.pilots.verdicts import WARNED, Verdict, advise, verdict_on
from activejax.planners.base import Request
from activejax.planners.starts import GivenStart, NoisedStart

# A fit belongs to the target and the swimmer, not to a run's key.
_FIT_SEED, _CHECK_SEED, _REFERENCE_SEED = np.array([[0x243F6A88, 1], [0x13198A2E, 2], [0xA4093822, 3]], np.uint32)
_FEWEST_STEPS = 16  # with fewer there is a warning already, and no drive would help
_FEWEST_REFERENCE_STEPS = 31  # a coarser reference would be the worse of the two
_FACTOR, _TOP_POWER, _LONGEST_CLIMB = 2**0.5, 12, 4  # the drives that are tried rise by powers of this factor
_WORTH_A_CLIMB = 0.7  # the share of the misfit that may remain after one. If more does, force is not what is lacking


class _Search(NamedTuple):
    power: Values  # of the best drive so far
    excess: Values  # its misfit, over what would pass
    next_power: Values  # or −1 when the search is over

    def after(self, excess: Values) -> "_Search":
        xp, power = numpy_for(self, excess), self.next_power
        is_better = (excess < _WORTH_A_CLIMB * self.excess) | (excess <= 1)
        # The misfit falls at most as the square of the drive, so this does not overshoot.
        climb = xp.clip(xp.floor(xp.log2(xp.maximum(excess, 1))), 1, _LONGEST_CLIMB).astype(np.int32)
        goes_on = (excess > 1) & (power < _TOP_POWER) & (is_better | (excess > WARNED))
        best = xp.where(is_better, power, self.power), xp.where(is_better, excess, self.excess)
        return _Search(*best, xp.where(goes_on, xp.minimum(power + climb, _TOP_POWER), np.int32(-1)))


def piloted(
    setup: Setup, swimmer: Particle, request: Request, rehearse: Rehearsal = id, is_auto: bool = False
) -> Dynamics:
    """Ready to run. Only with `is_auto` may the drive be raised."""
    if request.has_start and request.T is not None and not setup.particle.has_plain_form():
        law = cast(Projected, setup.law)
        drive = drive_from_start(setup.particle, law.drive, request.T)
        setup = replace(setup, law=Projected.for_run(law.target, setup.particle, drive, request.T))
    advised_plan(setup, request)
    target, is_hidden = cast(Projected, setup.law).target, is_staged(held_fixed((setup[:3], request)))
    # A model's new weights must need no new search. A start is on the path of the drive that the user knows.
    is_settled = request.has_start or (target.has_weights and setup.particle.has_plain_form())
    with progress_bar("Fitting the force", 3, request.progress and not is_hidden) as advance:
        trials = _Trials(*held_fixed((setup[:3], request)), advance)
        may_rise = is_auto and trials.is_checked and not is_settled
        power = trials.traced_search() if is_hidden and may_rise else 0
        if not is_hidden:
            power, dynamics = trials.search(may_rise, rehearse)
        if is_staged((setup[:3], request)):
            dynamics = _Trials(setup[:3], request, lambda _: None).fitted(power)
    return dynamics if trials.request.steps == request.steps else _on_all_steps(dynamics, setup, request)


class _Trials:
    def __init__(self, parts: tuple, request: Request, advance: Advance) -> None:
        """Pair forces need their short steps in the fit too. Any other long run interpolates it."""
        self.setup, self.target, self.advance = Setup(*parts), parts[0].target, advance
        self.effort = effort_for(self.target, request.interaction)
        is_long = self.effort.pilots and (request.steps or 0) >= ROWS and request.interaction is None
        self.request = replace(request, steps=ROWS - 1) if is_long else request
        self.is_checked = self.effort.checked > 0 and (request.steps or _FEWEST_STEPS) >= _FEWEST_STEPS
        self._reference: Rows | None = None

    def reference(self) -> Rows:
        if self._reference is None:
            steps = self.request.steps and int(np.clip(self.request.steps, _FEWEST_REFERENCE_STEPS, ROWS - 1))
            particle, n = self.setup.particle, self.effort.references
            shaped = functools.partial(with_level_local, effort=self.effort)
            make = functools.partial(reference_points, self.target, _REFERENCE_SEED, n, steps, particle, shaped)
            self._reference = cached(self.target, (n, steps, str(jax.tree.structure(particle))), make)
            self.advance(1)
        return self._reference

    def fitted(self, power: Values, rehearse: Rehearsal = id) -> Dynamics:
        setup, particle = self.setup, self.setup.particle
        is_brief = self.request.interaction is not None and not self.request.has_start
        if is_brief or not (isinstance(power, int) and power == 0):
            drive = cast(Projected, setup.law).drive * _FACTOR ** (
                power if isinstance(power, int) else power.astype(float_type())
            )
            setup = replace(setup, law=Projected.for_run(self.target, particle, drive, self.request.T, is_brief))
        empty = outlined(*resolved_plan(setup, self.request), particle, particle, self.request)
        if not self.effort.pilots:
            rehearse(empty)
            return filled(empty)
        finish = fitting(empty, self.effort, _FIT_SEED, self.request.has_start)
        reference = self.reference()
        rehearse(with_level_local(empty, self.effort))
        return finish(reference)

    def _ending(self, dynamics: Dynamics) -> Ending:
        """A run from a given start may be short, so its pilots begin on the path."""
        if self.request.has_start:
            variance = cast(Projected, dynamics.law).noise_variance(dynamics.particle, dynamics.plan.time_left[0])
            start = as_arrays(NoisedStart(GivenStart(self.reference()), variance))
            dynamics = replace(dynamics, plan=replace(dynamics.plan, start=start))
        return ending(dynamics, _CHECK_SEED, self.effort.checked)

    def search(self, may_rise: bool, rehearse: Rehearsal) -> tuple[int, Dynamics]:
        """The power of the drive and its dynamics, with a warning if they are poor."""
        search, tried = _Search(0, np.inf, 0), dict[int, tuple[Dynamics, Verdict | None]]()
        while search.next_power >= 0 and (may_rise or not tried):
            self.advance(-2 * bool(tried))
            dynamics, verdict = self.fitted(int(search.next_power), rehearse), None
            self.advance(1)
            if self.is_checked:
                verdict = verdict_on(self._ending(dynamics), self.reference(), self.target.is_network)
            self.advance(1)
            tried[int(search.next_power)] = dynamics, verdict
            search = search.after(0 if verdict is None else verdict.excess())
            tried = {power: kept for power, kept in tried.items() if power == search.power}
        dynamics, verdict = tried[int(search.power)]
        if (self.request.steps or _FEWEST_STEPS) >= _FEWEST_STEPS:
            advise(dynamics, verdict, may_rise)
        return int(search.power), dynamics

    def traced_search(self) -> Values:
        reference, is_network, infinity = self.reference(), self.target.is_network, np.array(np.inf, np.float32)

        def excess_of(*clouds: Tree) -> np.float32:
            found, reference = jax.device_get(clouds)
            return np.float32(verdict_on(found, reference, is_network).excess())

        def tried(search: _Search) -> _Search:
            found = self._ending(self.fitted(search.next_power))
            return search.after(jax.pure_callback(excess_of, infinity, found, reference, vmap_method="sequential"))

        first = _Search(np.int32(0), infinity, np.int32(0))
        return lax.while_loop(lambda search: search.next_power >= 0, tried, first).power


def _on_all_steps(dynamics: Dynamics, setup: Setup, request: Request) -> Dynamics:
    plan = setup.planner.plan(dynamics.law, dynamics.particle, request)
    return on_grid(dynamics, plan.time_left)
