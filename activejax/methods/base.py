"""The base class of all that can be passed as `method`."""

from activejax.densities.target import Target
from activejax.engine.planning import Setup
from activejax.particles import Particle
from activejax.planners.base import Request


class Steering:
    """What a user can pass as `method` in place of a name."""

    plans_hold = False  # whether it gives another law if the request `may_hold`

    def set_up_run(self, target: Target | None, particle: Particle, request: Request) -> Setup:
        raise NotImplementedError

    def particle_for(self, given: Particle | None) -> Particle | None:
        """The one that runs, if the user passes this."""
        return given

    def completed(self, request: Request) -> Request:
        """With the pair forces and the chamber that it brings, unless the request has its own."""
        return request
