"""The plan of a run that is made again, perhaps with other steps."""

import numpy as np

from activejax.base.pytree import pytree, replace, surely
from activejax.base.shapes import Values
from activejax.base.time_grids import resampled
from activejax.laws.base import Law
from activejax.particles import Particle
from activejax.planners.base import ROUNDING, Plan, Planner, Request


@pytree
class ReusedPlanner(Planner):
    known: Plan

    has_own_duration = True

    def plan(self, law: Law, particle: Particle, request: Request) -> Plan:
        refuse_other_duration(request, self.known.time_left[0])
        times = self.known.time_left
        if request.steps is None:
            return self.known
        return replace(self.known, time_left=resampled(times, np.linspace(0, len(times) - 1, request.steps + 1)))


def refuse_other_duration(request: Request, duration: Values) -> None:
    if request.paper or (request.T is not None and not surely(abs(request.T - duration) <= ROUNDING * duration)):
        is_longer = request.T is not None and surely(duration < request.T)
        cure = (
            "To hold a shape, plan with transport or calibrate"
            if is_longer
            else "Give T to the call that makes it, or give a start too"
        )
        raise ValueError(f"This method has its own duration and start, and takes no schedule. {cure}.")
