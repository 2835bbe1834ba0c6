"""The plan of a run that is made again, perhaps with other steps."""

import numpy as np

from activejax.base.pytree import pytree, replace
from activejax.base.time_grids import resampled
from activejax.laws.base import Law
from activejax.particles import Particle
from activejax.planners.base import Plan, Planner, Request


@pytree
class ReusedPlanner(Planner):
    known: Plan

    has_own_duration = True

    def plan(self, law: Law, particle: Particle, request: Request) -> Plan:
        if request.paper or request.T is not None:
            raise ValueError(
                "This method has its own duration and start. Give T to the call that makes it, or give a start too."
            )
        times = self.known.time_left
        if request.steps is None:
            return self.known
        return replace(self.known, time_left=resampled(times, np.linspace(0, len(times) - 1, request.steps + 1)))
