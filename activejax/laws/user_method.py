"""`Method`: the base class of a user's own force law."""

import jax
from jax import Array

from activejax.base import checks
from activejax.base.pytree import pytree, register_by_attributes, replace
from activejax.base.shapes import Columns, Number, PerParticle, Rows, Values
from activejax.densities.extent import Extent
from activejax.densities.target import Target, check_target
from activejax.laws import schedule
from activejax.laws.base import ForceLaw, Steering
from activejax.laws.guided import Guided, GuidedLaw
from activejax.laws.user_potential import OwnLaw
from activejax.particles import Particle

_STEPS = 256  # at first. Without a known stiffness, they are tried and then cut finer


class Method(Steering):
    """A force law of your own: particles follow dX/dt = D·Λ + V. Subclass it, and write `force` or `potential` in JAX.

    An instance is the `method` of `sample`, `force`, `potential` and `export`. Particles start as for the built-in
    laws, from the target blurred by `particle.variance(T)`.
    """

    def __init_subclass__(cls) -> None:
        register_by_attributes(cls)

    def force(self, target: Target, particle: Particle, x: Rows, time_left: Number) -> Rows:
        """Λ, shape (n, dim), in 1/length. By default, minus the potential's gradient.

        Args:
            target: what to steer to, in the coordinates where particles move.
            particle: the swimmer.
            x: positions (n, dim).
            time_left: until the end of the run.
        """
        return -jax.grad(lambda x: self.potential(target, particle, x, time_left).sum())(x)

    def potential(self, target: Target, particle: Particle, x: Rows, time_left: Number) -> Array:
        """𝒱, shape (n,), without units.

        Args:
            target, particle, x, time_left: as for `force`.
        """
        raise ValueError(f"{type(self).__name__} has no potential. Define potential(target, particle, x, time_left).")

    def _method(self, target: Target | None, particle: Particle) -> "CustomLaw":
        return CustomLaw(check_target(target), self)


@pytree
class _Unmapped(Target):
    whole: Target

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.whole.dim

    def _log_density(self, x: Columns, var: Number) -> PerParticle:
        self.whole._require_log_density()
        return self.whole._log_density(x, var)

    def _score(self, x: Columns, var: Number) -> Columns:
        return self.whole._score(x, var)

    def _extent(self) -> Extent:
        return self.whole._extent()


@pytree
class CustomLaw(Guided, ForceLaw):
    law: Method

    suits_grids = False
    steps, slope, drift, score_calls = ForceLaw.steps, ForceLaw.slope, ForceLaw.drift, ForceLaw.score_calls
    gauge = OwnLaw.gauge

    @property
    def name(self) -> str:  # type: ignore[override]
        return type(self.law).__name__

    def rate(self, particle: Particle, s: Values) -> Values:
        """Of the built-in laws, by which the steps are spaced."""
        return GuidedLaw.rate(self, particle, s)  # type: ignore[arg-type]

    def plan(self, particle: Particle, request: schedule.Request) -> schedule.Plan:
        steps = request.steps if request.paper else request.steps or _STEPS
        plan = schedule.plan(self.target, particle, replace(self, target=None, law=None), request._replace(steps=steps))
        return replace(plan, needs_trial=not plan.euler)

    def _seen(self) -> Target:
        return self.target if self.target._coordinates() is None else _Unmapped(self.target)

    def force(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return checks.returned(f"{self.name}.force", self.law.force(self._seen(), particle, x.T, s), x.T.shape).T

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        values = self.law.potential(self._seen(), particle, x.T, s)
        return checks.returned(f"{self.name}.potential", values, x.shape[1:])
