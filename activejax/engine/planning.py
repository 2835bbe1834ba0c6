"""From a law and its planner to the dynamics that run."""

import functools
from collections.abc import Callable

from activejax.base.pytree import as_arrays, is_traced, replace
from activejax.base.shapes import Values
from activejax.engine.dynamics import Dynamics
from activejax.engine.gradient_grids import gradient_grids
from activejax.engine.step_table import step_table
from activejax.engine.step_trials import refined
from activejax.laws.base import Law
from activejax.methods.base import Setup
from activejax.particles import Pairs, Particle
from activejax.planners.base import Plan, Request, last_part
from activejax.planners.real_swimmers import adapted
from activejax.planners.starts import Start

Rehearsal = Callable[[Dynamics], object]  # gets dynamics of the right shapes, to compile while planning has to wait


def planned(
    setup: Setup, swimmer: Particle, request: Request, start: Start | None = None, rehearse: Rehearsal = id
) -> Dynamics:
    """It warns of what will go badly."""
    swimmer = swimmer.made_ready(setup.law.dim)
    law, plan = advised_plan(setup, request)
    plan = plan if start is None else replace(plan, start=as_arrays(start))
    plan = fit_for(plan, law, setup.particle, swimmer, request)
    return assembled(law, setup.particle, swimmer, plan, rehearse, request.interaction)


def fit_for(plan: Plan, law: Law, particle: Particle, swimmer: Particle, request: Request) -> Plan:
    """The plan with a solver and steps that suit the swimmer, its neighbours and the force."""
    plan = as_arrays(adapted(plan, law, swimmer, request))
    if not plan.needs_trial:
        return plan
    particle, swimmer, interaction = as_arrays((particle, swimmer, request.interaction))
    untabled = Dynamics(law, particle, swimmer, plan, None, None, interaction)  # type: ignore[arg-type]
    return refined(untabled, may_add_steps=request.steps is None)


def advised_plan(setup: Setup, request: Request) -> tuple[Law, Plan]:
    law, plan = resolved_plan(setup, request)
    if not is_traced((setup.law, setup.particle)):
        setup.law.advise(setup.particle)
        setup.planner.advise(setup.law, setup.particle, plan, request)
    return law, plan


def resolved_plan(setup: Setup, request: Request) -> tuple[Law, Plan]:
    """The plan, and the law as that plan resolves it."""
    law, planner, particle = setup
    if request.has_start and planner.has_own_duration and request.T is not None:
        plan = last_part(planner.plan(law, particle, replace(request, T=None)), request.T)
    else:
        plan = planner.plan(law, particle, request)
    law, plan = as_arrays((law, plan))
    if law.target is not None and law.target.original_density is not None:  # a function of the user's, which
        law = replace(law, target=replace(law.target, original_density=None))  # would make each target compile anew
    return law if plan.finest is None else law.softened(plan.finest), plan


def assembled(
    law: Law,
    particle: Particle,
    swimmer: Particle,
    plan: Plan,
    rehearse: Rehearsal = id,
    interaction: Pairs | None = None,
) -> Dynamics:
    law, particle, swimmer, plan, interaction = as_arrays((law, particle, swimmer, plan, interaction))
    table = step_table(law, particle, swimmer, plan)
    with_grids = functools.partial(Dynamics, law, particle, swimmer, plan, table, interaction=interaction)
    return with_grids(gradient_grids(law, particle, plan, table, lambda empty: rehearse(with_grids(empty))))


def on_plan(law: Law, swimmer: Particle, plan: Plan, interaction: Pairs | None = None) -> Dynamics:
    """For a law that knows nothing of the swimmer, on a time grid that is given."""
    swimmer, request = swimmer.made_ready(law.dim), Request(steps=len(plan.time_left) - 1, interaction=interaction)
    law.check(swimmer)
    plan = replace(adapted(plan, law, swimmer, request), needs_trial=False)
    return assembled(law, swimmer, swimmer, plan, interaction=interaction)


def on_grid(dynamics: Dynamics, time_left: Values) -> Dynamics:
    """The same run on another time grid."""
    plan = replace(dynamics.plan, time_left=time_left)
    return assembled(dynamics.law, dynamics.particle, dynamics.swimmer, plan, interaction=dynamics.interaction)
