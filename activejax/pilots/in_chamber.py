"""The default in a chamber: a transport from the user's start, or from a uniform cloud."""

import numpy as np

from activejax.base.pytree import is_staged, pytree, replace
from activejax.densities.target import Target
from activejax.engine.dynamics import Dynamics
from activejax.engine.planning import Rehearsal, Setup, planned
from activejax.laws.base import ForceLaw
from activejax.particles import Particle
from activejax.pilots.ends import beginning, end_on
from activejax.pilots.transporting import NAME, Task, transported
from activejax.planners.base import Planner, Request

# A plan belongs to the target, the swimmer and the chamber, not to a run's key.
_SEEDS = np.array([[0x082EFA98, 4], [0x452821E6, 5], [0xBE5466CF, 6]], np.uint32)


@pytree
class _Unplanned(ForceLaw):
    target: Target

    name = NAME


def transport_setup(target: Target, particle: Particle) -> Setup:
    return Setup(_Unplanned(target), Planner(), particle.made_ready(target.dim), _prepared)


def _prepared(setup: Setup, swimmer: Particle, request: Request, rehearse: Rehearsal = id) -> Dynamics:
    target, chamber = setup.law.target, request.chamber
    assert target is not None and chamber is not None
    if is_staged((setup[:3], request)):
        raise ValueError(
            "In a chamber the default is planned by transport, which cannot be traced. Close over the target, the "
            "swimmer and the chamber; or plan with transport first, and pass its protocol as the method."
        )
    ends, start = [end_on(target, chamber, _SEEDS[0])], beginning(request.start, chamber, _SEEDS[1])
    task = Task(chamber, setup.particle, *start, ends, interaction=request.interaction)
    journey = transported(task, [None if request.T is None else float(request.T)], _SEEDS[2], request.progress)[0]
    target = replace(target, original_density=None) if target.original_density is not None else target
    playing = Setup(journey.law(chamber, target, NAME), journey.planner(task.start), setup.particle)
    return planned(playing, swimmer, replace(request, T=None, chamber=None), rehearse)
