"""The projected law at the least drive that passes its check."""

from typing import NamedTuple, cast

import jax
import numpy as np
from jax import lax

from activejax.base import checks
from activejax.base.progress import Advance, progress_bar
from activejax.base.pytree import Scalar, as_arrays, held_fixed, inside_transformation, is_traced, numpy_for, replace
from activejax.base.shapes import Rows, Values
from activejax.engine.dynamics import Dynamics
from activejax.engine.pilots.checking import Misfit, final_points, misfit, reference_points
from activejax.engine.pilots.effort import Effort, default_effort
from activejax.engine.pilots.fitting import STAGES, fitted
from activejax.engine.planning import advised_plan, on_grid, resolved_plan
from activejax.laws.projected import Projected
from activejax.methods.base import Setup
from activejax.planners.base import Request
from activejax.planners.starts import GivenStart, NoisedStart

# A fit belongs to the target and the swimmer, not to a run's key.
_FIT_SEED, _CHECK_SEED, _REFERENCE_SEED = np.array([[0x243F6A88, 1], [0x13198A2E, 2], [0xA4093822, 3]], np.uint32)
_FEWEST_STEPS = 16  # with fewer there is a warning already, and no drive would help
_MOST_FITTED_STEPS = 127  # a run with more interpolates the fit
_TOLERANCE = 1.2e-3  # in χ². On a few hundred cells, it adds a tenth to the error of 50,000 samples
_TOLERANCE_FOR_NETWORKS = 1e-2  # a learned score is not quite consistent, so any two samplers differ by about this
_TOLD = 4  # tolerances, above which the user is warned
_RUNG, _TOP_RUNG, _LONGEST_CLIMB = 2**0.5, 12, 4  # the drives that are tried are powers of this factor
_WORTH_A_RUNG = 0.7  # the share of the misfit that may remain after a climb. If more does, force is not what is lacking


class _Search(NamedTuple):
    rung: Values  # of the best drive so far
    excess: Values  # its misfit, over what would pass
    next_rung: Values  # or −1 when the search is over


def projected(setup: Setup, request: Request, may_raise_drive: bool, progress: bool) -> Dynamics:
    """Fitted, checked and ready to run."""
    effort = default_effort(cast(Projected, setup.law), setup.particle, request.interaction)
    advised_plan(setup, request)
    fixed = held_fixed(setup)
    is_plain = not (is_traced((fixed, request)) or inside_transformation())
    with progress_bar("Fitting the force", STAGES + 1, is_plain and progress) as advance:
        if not effort.checked or (request.steps or _FEWEST_STEPS) < _FEWEST_STEPS or not (is_plain or may_raise_drive):
            return _for_request(_fit(setup, request, effort, advance), setup, request)
        trials = _Trials(fixed, held_fixed(request), effort, advance)
        search = trials.searched(may_raise_drive)
    if is_plain and search.excess > _TOLD:
        _warn(trials, search, may_raise_drive)
    setup = _at_rung(setup, request, search.rung) if may_raise_drive else setup
    is_kept = is_plain and not is_traced(setup)
    return _for_request(trials.kept if is_kept else _fit(setup, request, effort, id), setup, request)  # type: ignore[arg-type]


class _Trials:
    def __init__(self, setup: Setup, request: Request, effort: Effort, advance: Advance) -> None:
        self.setup, self.request, self.effort, self.advance = setup, request, effort, advance
        self.target = cast(Projected, setup.law).target
        self.tolerance = _TOLERANCE_FOR_NETWORKS if self.target.is_network else _TOLERANCE
        self.reference = reference_points(self.target, setup.particle, request, _REFERENCE_SEED, effort.checked)
        self.kept: Dynamics | None = None
        self.kept_misfit: Misfit | None = None

    def searched(self, may_raise_drive: bool) -> _Search:
        search = _Search(np.int32(0), np.float32(np.inf).astype(self.reference.dtype), np.int32(0))
        if is_traced((self.setup, self.request, self.reference)):
            return lax.while_loop(lambda search: search.next_rung >= 0, self._tried, search)
        search = self._tried(search)
        while may_raise_drive and search.next_rung >= 0:
            self.advance(-STAGES - 1)
            search = self._tried(search)
        return search

    def _tried(self, search: _Search) -> _Search:
        rung = search.next_rung
        setup = self.setup if self.request.drive is not None else _at_rung(self.setup, self.request, rung)
        dynamics = _fit(setup, self.request, self.effort, self.advance, self.reference)
        found = misfit(final_points(dynamics, _CHECK_SEED, self.effort.checked), self.reference)
        found = found if is_traced(found) else jax.device_get(found)
        xp = numpy_for(found)
        excess = xp.nan_to_num(found.size / (self.tolerance + found.allowance), nan=1e9)
        self.advance(1)
        is_better = (excess < _WORTH_A_RUNG * search.excess) | (excess <= 1)
        if not is_traced(excess) and is_better:
            self.kept, self.kept_misfit = dynamics, found
        # The misfit falls at most as the square of the drive, so this does not overshoot.
        climb = xp.clip(xp.floor(xp.log2(xp.maximum(excess, 1))), 1, _LONGEST_CLIMB).astype(np.int32)
        goes_on = (excess > 1) & (rung < _TOP_RUNG) & (is_better | (excess > _TOLD))
        best_rung, best_excess = xp.where(is_better, rung, search.rung), xp.where(is_better, excess, search.excess)
        return _Search(best_rung, best_excess, xp.where(goes_on, xp.minimum(rung + climb, _TOP_RUNG), np.int32(-1)))


def _at_rung(setup: Setup, request: Request, rung: Values) -> Setup:
    drive: Scalar = _RUNG ** rung.astype(float) if is_traced(rung) else _RUNG ** int(rung)
    return replace(setup, law=Projected.for_run(cast(Projected, setup.law).target, setup.particle, drive, request.T))


def _fit(setup: Setup, request: Request, effort: Effort, advance: Advance, reference: Rows | None = None) -> Dynamics:
    request = replace(request, steps=_MOST_FITTED_STEPS) if _is_interpolated(request) else request
    law, plan = resolved_plan(setup, request)
    law, particle = cast(Projected, law), as_arrays(setup.particle)
    if request.has_start:  # then the run may be short, and the pilots must begin on the path all the same
        if reference is None:
            count = effort.checked or effort.pilots
            reference = reference_points(law.target, particle, request, _REFERENCE_SEED, count)
        plan = replace(plan, start=NoisedStart(GivenStart(reference), law.noise_variance(particle, law.T)))
    return fitted(law, particle, plan, request, effort, _FIT_SEED, advance)


def _is_interpolated(request: Request) -> bool:
    """Pair forces need their short steps in the fit too."""
    return (request.steps or 0) > _MOST_FITTED_STEPS and request.interaction is None


def _for_request(dynamics: Dynamics, setup: Setup, request: Request) -> Dynamics:
    return on_grid(dynamics, resolved_plan(setup, request)[1].time_left) if _is_interpolated(request) else dynamics


def _warn(trials: _Trials, search: _Search, has_raised_drive: bool) -> None:
    assert trials.kept_misfit is not None
    error = 0.4 * float(np.nan_to_num(trials.kept_misfit.size, nan=4)) ** 0.5
    if not has_raised_drive:
        cure = 'Raise drive, or let method="auto" choose it'
    elif trials.request.interaction is not None:
        cure = "Take smaller systems, or a weaker interaction"
    else:
        cure = 'Use method="driven", or more steps' if trials.setup.particle.is_plain() else "Try more steps"
    checks.warn(
        f"The projected law misplaces about {min(error, 1):.0%} of the mass on fresh pilots, so the samples will be "
        f"biased. {cure}."
    )
