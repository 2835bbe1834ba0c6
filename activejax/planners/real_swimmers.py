"""Change a plan for particles that have inertia, that push each other, or that are in a chamber."""

import math
from typing import cast

from activejax.base.pytree import known, replace
from activejax.base.time_grids import subdivided
from activejax.laws.base import Law
from activejax.laws.chamber import Chamber
from activejax.particles import Particle
from activejax.planners.base import Plan, Request, no_longer_than
from activejax.solvers.adams import ExponentialAdams
from activejax.solvers.heun import Heun, HeunWithinFrames
from activejax.solvers.inertial import InertialHeun

_FINER = 2  # steps of Heun's rule for one of the exponential rule, which keeps a variance within about 1%
_FINER_IN_MANY = 4  # dimensions, where that rule takes longer steps
MOST_IN_CHAMBER = 2**16  # steps. Longer ones blur what happens at a wall, but let nothing through
_FEWEST_IF_TRACED = 256  # steps in a chamber, where their length cannot be worked out


def adapted(plan: Plan, law: Law, swimmer: Particle, request: Request) -> Plan:
    """The exponential rule knows of none of those, so Heun's takes over, on shorter steps unless the user gave them."""
    is_heavy = swimmer.is_heavy() and law.propulsion().is_swimming
    rule = plan.solver.rule if isinstance(plan.solver, InertialHeun) else plan.solver
    if not is_heavy and request.interaction is None and request.chamber is None:
        return replace(plan, solver=rule)
    parts = (_FINER if law.dim <= 3 else _FINER_IN_MANY) if isinstance(rule, ExponentialAdams) else 1
    plain = known((plan.time_left, swimmer, request.chamber))
    if request.chamber is not None and plain is None:
        parts = max(parts, math.ceil(_FEWEST_IF_TRACED / (len(plan.time_left) - 1)))
    if request.steps is None and not request.paper and parts > 1:
        plan = replace(plan, time_left=subdivided(plan.time_left, parts))
    if request.chamber is not None and plain is not None and request.steps is None:
        plan = no_longer_than(plan, cast(Chamber, plain[2]).longest_step(plain[1]), MOST_IN_CHAMBER)
    rule = rule if isinstance(rule, Heun) else HeunWithinFrames() if law.has_frames else Heun()
    return replace(plan, solver=InertialHeun(rule) if is_heavy else rule)
