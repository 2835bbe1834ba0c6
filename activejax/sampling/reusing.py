"""A planned run as the method of another: for other swimmers, steps or starts, or for its model's conditions."""

from typing import cast

import jax
import numpy as np

from activejax.base import checks
from activejax.base.pytree import is_traced, replace, surely
from activejax.densities.learned import Learned
from activejax.densities.target import extent_of, steady_extent
from activejax.engine.dynamics import Dynamics
from activejax.engine.planning import Setup, planned
from activejax.laws.projected import Projected
from activejax.laws.score_law import ScoreLaw
from activejax.particles import Particle
from activejax.pilots.preparing import piloted
from activejax.planners.base import Request, last_part
from activejax.planners.noise_path import NoisePathPlanner, gaussian_start
from activejax.planners.reused import ReusedPlanner


def takes_conditions(dynamics: Dynamics) -> bool:
    law = dynamics.law
    return isinstance(law, ScoreLaw) and isinstance(law.target, Learned) and law.target.conditions is not None


def reused(dynamics: Dynamics, swimmer: Particle, request: Request, doubts: tuple[str, ...] | None) -> Setup:
    """`doubts` are the warnings of an earlier check of the law for conditions, if one was made."""
    own, particle = dynamics, dynamics.particle
    if request.guidance is not None:
        dynamics = _for_conditions(dynamics, request, doubts if surely(request.guidance == 1) else None)
    law = dynamics.law
    if isinstance(law, Projected) and request.has_start and request.T is not None:
        # Its force counts on the velocities that it has sorted by then, and they now start afresh.
        last_part(dynamics.plan, request.T)  # which refuses too long a time
        again = Projected.for_run(law.target, particle, law.drive, request.T)
        steps = request.steps or (dynamics.steps if steady_extent(law.target) is None else None)
        setup = Setup(again, NoisePathPlanner(), particle)
        dynamics = piloted(setup, particle, replace(request, steps=steps, start=None))
    is_same = jax.tree.structure(request.interaction) == jax.tree.structure(own.interaction)  # type: ignore[operator]
    setup = Setup(
        dynamics.law, ReusedPlanner(dynamics.plan if is_same else replace(dynamics.plan, core=None)), particle
    )
    may_lack_grids = request.guidance is None and own.grids is None and takes_conditions(own)
    is_ready = _asks_nothing_new(own, swimmer, request) and not may_lack_grids
    return replace(setup, prepare=lambda *_: dynamics) if is_ready else setup


def _asks_nothing_new(dynamics: Dynamics, swimmer: Particle, request: Request) -> bool:
    if request.steps or request.T is not None or request.paper or request.has_start:
        return False
    if request.interaction is not dynamics.interaction or request.chamber is not dynamics.chamber:
        return False
    if swimmer is dynamics.swimmer or is_traced((swimmer, dynamics.swimmer)):
        return swimmer is dynamics.swimmer
    (given, structure), (own, own_structure) = map(jax.tree.flatten, (swimmer, dynamics.swimmer))
    is_equal = (np.array_equal(np.asarray(one, other.dtype), other) for one, other in zip(given, own, strict=True))
    return structure == own_structure and all(is_equal)  # type: ignore[operator]


def _for_conditions(dynamics: Dynamics, request: Request, doubts: tuple[str, ...] | None) -> Dynamics:
    """On the same steps. What pilots found for one distribution does not suit the others, so it is left out."""
    law, plan, particle = cast(ScoreLaw, dynamics.law), dynamics.plan, dynamics.particle
    model = cast(Learned, law.target).for_any_condition(request.guidance).remeasured()  # type: ignore[arg-type]
    law = (
        Projected.for_run(model, particle, law.drive, law.T)
        if isinstance(law, Projected)
        else replace(law, target=model)
    )
    if not plan.start.is_given:
        variance = law.noise_variance(particle, plan.time_left[0])
        plan = replace(plan, start=gaussian_start(extent_of(model), variance))
    setup, own = (
        Setup(law, ReusedPlanner(plan), particle),
        Request(interaction=dynamics.interaction, chamber=dynamics.chamber),
    )
    for message in doubts or ():
        checks.warn(message)
    return (piloted if doubts is None and isinstance(law, Projected) else planned)(setup, dynamics.swimmer, own)
