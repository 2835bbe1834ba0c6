"""Change a plan for particles that have inertia, or that push each other."""

import math

from activejax.base.pytree import replace
from activejax.base.time_grids import subdivided
from activejax.laws.base import Law
from activejax.particles import Particle
from activejax.planners.base import Plan, Request
from activejax.solvers.adams import ExponentialAdams
from activejax.solvers.heun import Heun, HeunWithinFrames
from activejax.solvers.inertial import InertialHeun

_FINER = 2  # steps of Heun's rule for one of the exponential rule, which keeps a variance within about 1%
_FINER_IN_MANY = 4  # dimensions, where that rule takes longer steps
_FEWEST_WITH_PAIRS = 256  # steps to begin the trials with. A run that cannot be tried takes these


def adapted(plan: Plan, law: Law, swimmer: Particle, request: Request) -> Plan:
    """The exponential rule knows of neither, so Heun's takes over, on shorter steps unless the user gave them."""
    is_heavy = swimmer.is_heavy() and law.propulsion().is_swimming
    rule = plan.solver.rule if isinstance(plan.solver, InertialHeun) else plan.solver
    if not is_heavy and request.interaction is None:
        return replace(plan, solver=rule)
    parts = (_FINER if law.dim <= 3 else _FINER_IN_MANY) if isinstance(rule, ExponentialAdams) else 1
    if request.interaction is not None:
        parts = max(parts, math.ceil(_FEWEST_WITH_PAIRS / (len(plan.time_left) - 1)))
    if request.steps is None and not request.paper and parts > 1:
        plan = replace(plan, time_left=subdivided(plan.time_left, parts))
    rule = rule if isinstance(rule, Heun) else HeunWithinFrames() if law.has_frames else Heun()
    needs_trial = plan.needs_trial or request.interaction is not None
    return replace(plan, solver=InertialHeun(rule) if is_heavy else rule, needs_trial=needs_trial)
