"""Methods that follow a target's score along a path of blurs."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from activejax.base import checks
from activejax.base.pytree import Scalar, is_traced, pytree, replace
from activejax.base.shapes import Number, Times
from activejax.densities.coordinates import Map
from activejax.densities.extent import Extent
from activejax.densities.target import Target, concrete_extent
from activejax.laws import schedule
from activejax.laws.advice import advise_on_plan
from activejax.laws.base import ForceLaw, Method, State
from activejax.laws.schedule import Plan, Request
from activejax.particles import Particle


@pytree
class Guided(Method):
    target: Target

    # The blur left on an edge is the greater of these shares: of the target's finest variance, and of Dτ (at most its
    # feature variance). A law that cannot make a wall far harder than the persistence length spends no steps on one.
    edge_blur: ClassVar[tuple[float, float]] = (1.0, 4e-4)
    suits_grids: ClassVar[bool] = True  # whether a costly drift may be interpolated

    @property
    def dim(self) -> int:
        return self.target.dim

    @property
    def goal(self) -> Target:
        return self.target

    def blur(self, particle: Particle, s: Scalar) -> Number:
        """The variance by which the cloud is blurred at this time left."""
        return particle.variance(s)

    def stiffness(self, particle: Particle, s: Times, finest: Scalar) -> Times:
        """The fastest rate at which the drift pulls. Steps are even in its integral. It may not use the target."""
        return 2 * (particle.D * particle._gamma(s) + particle.D_thermal) / (particle.variance(s) + finest)

    def rates(self, particle: Particle, plan: Plan) -> Times | None:
        return None if plan.is_plain else self.stiffness(particle, plan.time_left, plan.finest)

    def plan(self, particle: Particle, request: Request) -> Plan:
        # Without its target, one compiled plan serves every kind of target.
        return schedule.plan(self.target, particle, replace(self, target=None), request)

    def advise(self, particle: Particle, plan: Plan, request: Request) -> None:
        extent = concrete_extent(self.target)
        self.advise_on_range(particle, extent)
        if not is_traced(plan):
            advise_on_plan(plan, request, particle, extent, lambda s: self.blur(particle, s))

    def advise_on_range(self, particle: Particle, extent: Extent) -> None:
        """Warn if the method does not hold for this particle and target."""

    def suited_to(self, plan: Plan) -> Self:
        if plan.euler:  # which never reaches zero blur
            return self
        return replace(self, target=self.target._softened(plan.finest))

    def coordinates(self) -> Map | None:
        return self.target._coordinates()

    def circles(self) -> Any:
        return self.target._circles()

    def floats_per_particle(self) -> int:
        return self.target._floats_per_particle()


class GuidedLaw(Guided, ForceLaw):
    tolerance: ClassVar[float] = 0.12  # the largest Dτ, over the target's feature variance, without a warning

    def require_potential(self) -> None:
        self.target._require_log_density()

    def stiffness(self, particle: Particle, s: Times, finest: Scalar) -> Times:
        return particle.D * particle._amplitude(s) / (particle.variance(s) + finest)

    def gauge(self, before: State, after: State, h: Number) -> Number:
        return jnp.mean(after.drift**2)

    def effort(self, particle: Particle, gauges: Any) -> tuple[Any, Any]:
        ratio = (gauges.mean(axis=0).max() / particle.D * particle.tau) ** 0.5
        return np.ones((), gauges.dtype), ratio

    def advise_on_range(self, particle: Particle, extent: Extent) -> None:
        alpha, limit = float(particle.D * particle.tau), self.tolerance * float(extent.feature)
        if alpha > limit:
            other = " or a calibrated protocol" if self.dim <= 3 else ""
            checks.warn(
                f"Dτ = {alpha:.3g} is too large for the {self.name} law beside the target's finest scale "
                f"(variance {float(extent.feature):.3g}), so the samples will be biased. "
                f"Lower τ to {limit / float(particle.D):.2g} or less, or use the driven law{other}, for any τ."
            )
