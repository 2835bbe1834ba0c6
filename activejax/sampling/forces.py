"""`force` and `potential`: a method's fields as functions that a user can evaluate."""

import functools
from collections.abc import Callable

from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.pytree import Scalar, as_arrays, replace, surely
from activejax.densities.target import Target, extent_of
from activejax.engine.planning import Setup
from activejax.laws.base import Law
from activejax.methods.base import Steering
from activejax.methods.choice import DEFAULT_LAW, as_force, resolve_force
from activejax.particles import Particle
from activejax.particles.equivalents import time_to_spread
from activejax.planners.base import Request, checked_request
from activejax.sampling.fields import force_at, potential_at
from activejax.sampling.simulation import Simulation, simulation_if_fitted

Field = Callable[[ArrayLike, Scalar], Array]


def force(
    target: Target | None,
    particle: Particle,
    method: str | Steering = DEFAULT_LAW,
    *,
    drive: Scalar | None = None,
    T: Scalar | None = None,
) -> Field:
    """The force Λ that steers particles as dX/dt = D·Λ + V.

    The projected and the driven law depend on their `drive` and on the duration `T`, which default as in `sample`.

    Args:
        target, particle, drive, T: as for `sample`.
        method: a force law, by name or as an object. If it is left out and `sample` would choose another, a warning
            says so.

    Returns:
        A function of points (n, dim) and the time left, giving shape (n, dim) in 1/length. For a protocol, a time
        left below 0 gives the force that holds the shape.

    Examples:
        >>> force = aj.force(aj.targets.diamond(), aj.AOUP(0.01))
        >>> force([[0.0, 1.0]], 0.5).shape
        (1, 2)
    """
    method, request = simulation_if_fitted(target, particle, method, checked_request(T=T, drive=drive))
    if isinstance(method, Simulation) and method.is_first is not None:
        return method.force
    return _field(force_at, resolve_force(target, particle, method, request), method, request)


def potential(
    target: Target | None,
    particle: Particle,
    method: str | Steering = DEFAULT_LAW,
    *,
    drive: Scalar | None = None,
    T: Scalar | None = None,
) -> Field:
    """The potential 𝒱, with Λ = −∇𝒱. Times D and a drag coefficient, it is an energy.

    Args:
        target, particle, method, drive, T: as for `force`.

    Returns:
        A function of points (n, dim) and the time left, giving shape (n,), without units.
    """
    method, request = simulation_if_fitted(target, particle, method, checked_request(T=T, drive=drive))
    if isinstance(method, Simulation) and method.is_first is not None:
        return method.potential
    setup = resolve_force(target, particle, method, request)
    as_force(setup.law).require_potential()
    return _field(potential_at, setup, method, request)


def _field(at: Callable[..., Array], setup: Setup, method: str | Steering, request: Request) -> Field:
    """A protocol's hold is planned only once a time is asked for that may lie in it."""

    def of(setup: Setup) -> Field:
        return functools.partial(
            at, *as_arrays((setup.law, setup.particle)), duration=_time_scale(setup.law, setup.particle)
        )

    own = of(setup)
    if setup.law.holds_on or not isinstance(method, Steering) or not method.plans_hold:
        return own

    def field(x: ArrayLike, time_left: Scalar) -> Array:
        if surely(checks.finite("time_left", time_left) >= 0):
            return own(x, time_left)
        return of(method.set_up_run(None, setup.particle, replace(request, may_hold=True)))(x, time_left)

    return field


def _time_scale(law: Law, particle: Particle) -> Scalar:
    return particle.tau if law.target is None else time_to_spread(particle, extent_of(law.target).hiding_variance())
