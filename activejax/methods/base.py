"""What a `method` comes to."""

from typing import NamedTuple

from activejax.densities.target import Target
from activejax.laws.base import Law
from activejax.particles import Particle
from activejax.planners.base import Planner, Request


class Setup(NamedTuple):
    law: Law
    planner: Planner
    particle: Particle  # the one that the law is worked out for


class Steering:
    """What a user can pass as `method` in place of a name."""

    def set_up_run(self, target: Target | None, particle: Particle, request: Request) -> Setup:
        raise NotImplementedError
