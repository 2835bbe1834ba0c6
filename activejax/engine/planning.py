"""From a law and its planner to the dynamics that run."""

from collections.abc import Callable
from typing import NamedTuple

from activejax.base.pytree import as_arrays, is_traced, replace, surely
from activejax.base.shapes import Values
from activejax.engine.dynamics import Dynamics
from activejax.engine.gradient_grids import empty_grids, filling
from activejax.engine.step_table import step_table
from activejax.engine.step_trials import refined
from activejax.laws.base import Law
from activejax.laws.chamber import Chamber
from activejax.laws.score_law import ScoreLaw
from activejax.particles import Pairs, Particle
from activejax.planners.base import Plan, Planner, Request, last_part
from activejax.planners.contacts import for_pairs
from activejax.planners.real_swimmers import adapted

Rehearsal = Callable[[Dynamics], object]  # gets dynamics of the right shapes, to compile while planning has to wait


def planned(setup: "Setup", swimmer: Particle, request: Request, rehearse: Rehearsal = id) -> Dynamics:
    """It warns of what will go badly."""
    return filled(outlined(*advised_plan(setup, request), setup.particle, swimmer, request), rehearse)


class Setup(NamedTuple):
    """What a `method` comes to."""

    law: Law
    planner: Planner
    particle: Particle  # the one that the law is worked out for
    prepare: Callable[["Setup", Particle, Request, Rehearsal], Dynamics] = planned


def advised_plan(setup: Setup, request: Request) -> tuple[Law, Plan]:
    law, plan = resolved_plan(setup, request)
    if not is_traced((setup.law, setup.particle)):
        setup.planner.advise(setup.law, setup.particle, plan, request)
    return law, plan


def resolved_plan(setup: Setup, request: Request) -> tuple[Law, Plan]:
    """The plan, and the law as that plan resolves it."""
    law, planner, particle, _ = setup
    if request.has_start and planner.has_own_duration and request.T is not None:
        plan = planner.plan(law, particle, replace(request, T=None))
        is_held = planner.can_hold and surely(plan.time_left[0] < request.T)
        plan = planner.plan(law, particle, request) if is_held else last_part(plan, request.T)
    else:
        plan = planner.plan(law, particle, request)
    law, plan = as_arrays((law, plan if request.start is None else replace(plan, start=request.start)))
    if law.target is not None and law.target.original_density is not None:  # a function of the user's, which
        law = replace(law, target=replace(law.target, original_density=None))  # would make each target compile anew
    return law.prepared(particle, plan.time_left, plan.finest), plan


def outlined(law: Law, plan: Plan, particle: Particle, swimmer: Particle, request: Request) -> Dynamics:
    """With a solver and steps that suit the swimmer, its neighbours and the force. Any grids are still empty."""
    swimmer = swimmer.made_ready(law.dim)
    plan, has_new_pairs = adapted(plan, law, swimmer, request), request.interaction is not None and plan.core is None
    plan = for_pairs(plan, law, swimmer, request) if has_new_pairs else plan
    untabled = as_arrays(Dynamics(law, particle, swimmer, plan, None, None, request.interaction, None, request.chamber))  # type: ignore[arg-type]
    if plan.needs_trial or has_new_pairs:
        untabled = replace(untabled, plan=refined(untabled, request.steps is None, has_new_pairs))
    return _tabled(untabled)


def _tabled(dynamics: Dynamics) -> Dynamics:
    law, particle, plan = dynamics.law, dynamics.particle, dynamics.plan
    grids = empty_grids(law, particle, plan) if isinstance(law, ScoreLaw) else None
    return replace(dynamics, table=step_table(law, particle, dynamics.swimmer, plan), grids=grids)


def filled(dynamics: Dynamics, rehearse: Rehearsal = id) -> Dynamics:
    if dynamics.grids is None:
        return dynamics
    grids = filling(dynamics.grids, dynamics.law, dynamics.particle, dynamics.table.coefficients[0])
    rehearse(dynamics)
    return replace(dynamics, grids=grids())


def on_plan(
    law: Law, swimmer: Particle, plan: Plan, interaction: Pairs | None = None, chamber: Chamber | None = None
) -> Dynamics:
    """For a law that knows nothing of the swimmer, on a time grid that is given."""
    swimmer, request = swimmer.made_ready(law.dim), Request(steps=len(plan.time_left) - 1, interaction=interaction)
    law.check(swimmer)
    plan = replace(adapted(plan, law, swimmer, request), needs_trial=False, core=None)
    return filled(_tabled(as_arrays(Dynamics(law, swimmer, swimmer, plan, None, None, interaction, None, chamber))))  # type: ignore[arg-type]


def on_grid(dynamics: Dynamics, time_left: Values) -> Dynamics:
    """The same run on another time grid."""
    return filled(_tabled(replace(dynamics, plan=replace(dynamics.plan, time_left=as_arrays(time_left)))))
