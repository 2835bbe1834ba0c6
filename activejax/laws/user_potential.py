"""`from_potential`: a user's own potential as a method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.pytree import Scalar, as_arrays, float_type, pytree, static
from activejax.base.shapes import Columns, Mask, Number, PerParticle, Points
from activejax.densities.coordinates import inward
from activejax.densities.target import Target
from activejax.laws import schedule
from activejax.laws.base import ForceLaw, State, Steering, at_each_point
from activejax.laws.starts import DrawnStart, GivenStart, Start
from activejax.laws.stepping import Step
from activejax.particles import Particle

_STEPS = 512
# Potentials that end on a target sharpen towards the end, so a share of the steps is even in log(time left).
_LATE_SHARE, _LATEST = 0.4, 1e-6


@pytree
class Potential(Steering):
    """What `from_potential` returns."""

    _constants: list[Array]  # the traced values that the function closes over
    _T: Scalar
    _start: Start
    _fn: Callable[..., Array] = static()
    _dim: int = static()

    def __repr__(self) -> str:
        return f"<Potential in {self._dim}-D>"

    def _method(self, target: Target | None, particle: Particle) -> "OwnLaw":
        if target is not None and target.dim != self._dim:
            raise ValueError(f"The potential has dimension {self._dim} and the target {target.dim}. Pass None for it.")
        return OwnLaw(self, target)


@pytree
class OwnLaw(ForceLaw):
    given: Potential
    target: Target | None  # only names the axes and judges the outcome

    name = "potential"
    why_lost = "they diverged or left the target's region. Check that the potential confines, or raise steps"

    @property
    def dim(self) -> int:
        return self.given._dim

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        return at_each_point(lambda point: self.given._fn(point, s, *self.given._constants), x)

    def force(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return -jax.grad(lambda x: self.potential(particle, x, s).sum())(x)

    def plan(self, particle: Particle, request: schedule.Request) -> schedule.Plan:
        if request.paper or request.T is not None:
            raise ValueError("A potential has its own duration and start. Give T to from_potential, and no schedule.")
        left = np.concatenate([[0], np.geomspace(_LATEST / 100, 1, 4096)])
        clock = (1 - _LATE_SHARE) * left + _LATE_SHARE * np.log1p(left / _LATEST) / np.log1p(1 / _LATEST)
        fractions = np.interp(np.linspace(1, 0, (request.steps or _STEPS) + 1), clock, left)
        # The last step stops just short of zero, where a potential with a sharp edge is infinite.
        fractions[-1] = fractions[-2] * 0.01
        time_left = jnp.asarray(self.given._T, float_type()) * fractions.astype(float_type())
        return schedule.Plan(time_left, self.given._start, needs_trial=True)

    def gauge(self, before: State, after: State, slope: Columns, step: Step) -> Number:
        """Stiffness × step, from how much the drift changed for the distance moved. Wild particles count little."""
        moved, change = (jnp.sum(gap**2, axis=0) for gap in (after.x - before.x, slope - before.aim))
        is_finite = jnp.isfinite(change + moved)
        typical = jnp.exp(jnp.mean(jnp.log(moved + 1e-37), where=is_finite))
        squares = jnp.minimum(2 * (step.s0 - step.s1) ** 2 * change / (moved + typical), 4)
        return jnp.where(is_finite.sum() > len(moved) // 2, jnp.sqrt(jnp.mean(squares, where=is_finite)), 2)

    def lost(self, particle: Particle, x: Columns) -> Mask:
        coordinates = None if self.target is None else self.target._coordinates()
        return super().lost(particle, inward(coordinates, x))


def from_potential(fn: Callable[[Array, Array], ArrayLike], *, T: Scalar, start: Points | Target) -> Potential:
    """A `method` from a potential of your own. Particles follow dX/dt = −D ∇𝒱 + V.

    It needs no target: pass None for it. One that is passed only names the axes and tells which particles are lost.
    `sample` is differentiable in `T`, in an array `start`, and in whatever `fn` closes over.

    Args:
        fn: `fn(x, time_left)` for one point of shape (dim,), giving 𝒱 without units. JAX must be able to trace it.
        T: the duration, in the units of τ.
        start: a target with exact draws, one point (dim,), or positions (m, dim). Particle i starts at row i,
            and the rows are used again if there are more particles. Velocities start stationary.

    Examples:
        >>> well = aj.from_potential(lambda x, time_left: x @ x / 2, T=8.0, start=[0.0])
        >>> aj.force(None, aj.AOUP(1.0), well)([[3.0]], 1.0).tolist()
        [[-3.0]]
    """
    T = 1.0 * checks.positive("T", T)
    first, dim = _start(start)
    checks.scalar_function("the potential", fn, dim)
    point, time = np.zeros(dim, float_type()), np.zeros((), float_type())
    converted, constants = jax.closure_convert(lambda x, s: jnp.asarray(fn(x, s), x.dtype).reshape(()), point, time)
    return Potential(constants, T, first, converted, dim)


def _start(start: Points | Target) -> tuple[Start, int]:
    if isinstance(start, Target):
        if jax.eval_shape(as_arrays(start)._draw_one, jax.random.key(0)) is None:
            raise ValueError("start is a target without exact draws. Pass positions, such as those from sample.")
        return DrawnStart(start), start.dim
    positions = checks.parameter_array("start", checks.numbers_in(start))
    if positions.ndim not in (1, 2) or 0 in positions.shape:
        raise ValueError(f"start must be a target, a point (dim,) or positions (m, dim), not shape {positions.shape}.")
    if positions.dtype.kind != "f":
        positions = positions.astype(float_type())
    return GivenStart(positions.reshape(-1, positions.shape[-1])), positions.shape[-1]
