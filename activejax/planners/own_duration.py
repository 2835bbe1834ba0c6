"""The plan for a user's potential, which comes with a duration and a start."""

import jax.numpy as jnp
import numpy as np

from activejax.base.pytree import Scalar, float_type, pytree
from activejax.laws.base import Law
from activejax.particles import Particle
from activejax.planners.base import Plan, Planner, Request
from activejax.planners.starts import Start
from activejax.solvers.heun import Heun

_FIRST_TRIAL_STEPS = 512  # the trial adds what is missing
# Potentials that end on a target sharpen towards the end, so a share of the steps is even in log(time left).
_LATE_SHARE, _MOST_LATE, _LATEST = 0.4, 1024, 1e-6
_STOP_SHORT = 0.01  # of the last step: a potential with a sharp edge is infinite at the very end


@pytree
class OwnDurationPlanner(Planner):
    T: Scalar
    start: Start

    has_own_duration = True

    def plan(self, law: Law, particle: Particle, request: Request) -> Plan:
        if request.paper or request.T is not None:
            raise ValueError("A potential has its own duration and start. Give T to from_potential, and no schedule.")
        steps, left = request.steps or _FIRST_TRIAL_STEPS, np.concatenate([[0], np.geomspace(_LATEST / 100, 1, 4096)])
        late = min(_LATE_SHARE, _MOST_LATE / steps)
        clock = (1 - late) * left + late * np.log1p(left / _LATEST) / np.log1p(1 / _LATEST)
        fractions = np.interp(np.linspace(1, 0, steps + 1), clock, left)
        fractions[-1] = _STOP_SHORT * fractions[-2]
        time_left = jnp.asarray(self.T, float_type()) * fractions.astype(float_type())
        return Plan(time_left, self.start, Heun(), needs_trial=True)
