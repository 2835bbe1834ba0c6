"""`from_potential`: a user's own potential as a method."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.pytree import Scalar, float_type, pytree, replace, static
from activejax.base.shapes import Columns, Number, PerParticle, Points, Values
from activejax.densities.target import Target
from activejax.engine.planning import Setup
from activejax.laws.base import ForceLaw, Law, at_each_point
from activejax.laws.pace import Paced, PacedSchedule
from activejax.laws.propulsion import Propulsion
from activejax.laws.space import Space
from activejax.methods.base import Steering
from activejax.particles import Particle
from activejax.planners.base import Request
from activejax.planners.own_duration import OwnDurationPlanner
from activejax.planners.starts import given_start


@pytree
class PotentialLaw(ForceLaw):
    constants: list[Array]  # the traced values that the function closes over
    fn: Callable[..., Array] = static()
    axes: int = static()
    speed_constants: list[Array]
    speed: Callable[..., Array] | None = static()
    periodic_axes: Values
    target: Target | None = None  # only names the axes and judges the outcome

    name = "potential"
    score_calls = None
    may_hide_walls = True
    why_lost = "they diverged or left the target's region. Check that the potential confines, or raise steps"

    @property
    def dim(self) -> int:
        return self.axes

    def space(self) -> Space:
        return Space(periodic_axes=self.periodic_axes)

    def propulsion(self) -> Propulsion:
        return Propulsion() if self.speed is None else Paced(self._gain)

    def schedule(self) -> Law:
        return super().schedule() if self.speed is None else PacedSchedule()

    def _gain(self, x: Columns, s: Number) -> PerParticle:
        speed = cast(Callable[..., Array], self.speed)
        return at_each_point(lambda point: speed(point, s, *self.speed_constants), self.space().wrapped(x))

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        return at_each_point(lambda point: self.fn(point, s, *self.constants), self.space().wrapped(x))

    def force(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return -jax.grad(lambda x: self.potential(particle, x, s).sum())(x)


@pytree
class Potential(Steering):
    """What `from_potential` returns."""

    _law: PotentialLaw
    _planner: OwnDurationPlanner

    def __repr__(self) -> str:
        return f"<Potential in {self._law.dim}-D>"

    def set_up_run(self, target: Target | None, particle: Particle, request: Request) -> Setup:
        if target is not None and target.dim != (dim := self._law.dim):
            raise ValueError(f"The potential has dimension {dim} and the target {target.dim}. Pass None for it.")
        if self._law.speed is not None and particle.is_heavy():
            raise ValueError("speed is for swimmers without inertia. Leave out one of the two.")
        own = self._law.periodic_axes if request.chamber is None else request.chamber.periodic_axes()
        law = replace(self._law, target=target, periodic_axes=_periodic_axes(target) if own is None else own)
        return Setup(law, self._planner, particle)


def _periodic_axes(target: object) -> Values:
    if not isinstance(target, Target):
        return None
    return Space(target.coordinate_map(), target.periodic_axes()).users_periodic_axes()


def from_potential(
    fn: Callable[[Array, Array], ArrayLike],
    *,
    T: Scalar,
    start: Points | Target,
    speed: Callable[[Array, Array], ArrayLike] | None = None,
) -> Potential:
    """A `method` from a potential of your own. Particles follow dX/dt = −D ∇𝒱 + V.

    It needs no target: pass None for it. One that is passed names the axes and tells which particles are lost.
    If it or `start` is a periodic target, so is space.
    `sample` is differentiable in `T`, in an array `start`, and in whatever `fn` and `speed` close over.

    Args:
        fn: `fn(x, time_left)` for one point of shape (dim,), giving 𝒱 without units. JAX must be able to trace it.
        T: the duration, in the units of τ.
        start: a target with exact draws, one point (dim,), or positions (m, dim). Particle i starts at row i,
            and the rows are used again if there are more particles. Velocities start stationary.
        speed: `speed(x, time_left)`, a factor on the self-propulsion V, as light sets it. Thermal noise stays as it is.

    Examples:
        >>> well = aj.from_potential(lambda x, time_left: x @ x / 2, T=8.0, start=[0.0])
        >>> aj.force(None, aj.AOUP(1.0), well)([[3.0]], 1.0).tolist()
        [[-3.0]]
    """
    T = 1.0 * checks.positive("T", T)
    first, dim = given_start(start)
    speed_constants, pace = ([], None) if speed is None else _converted("speed", speed, dim)
    law = PotentialLaw(*_converted("the potential", fn, dim), dim, speed_constants, pace, _periodic_axes(start))
    return Potential(law, OwnDurationPlanner(T, first))


def _converted(
    what: str, fn: Callable[[Array, Array], ArrayLike], dim: int
) -> tuple[list[Array], Callable[..., Array]]:
    checks.scalar_function(what, fn, dim)
    point, time = np.zeros(dim, float_type()), np.zeros((), float_type())
    converted, constants = jax.closure_convert(lambda x, s: jnp.asarray(fn(x, s), x.dtype).reshape(()), point, time)
    return constants, converted
