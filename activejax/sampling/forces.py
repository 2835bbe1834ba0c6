"""`force` and `potential`: a method's fields as functions that a user can evaluate."""

import functools
from collections.abc import Callable

from jax import Array
from numpy.typing import ArrayLike

from activejax.base.pytree import Scalar, as_arrays
from activejax.densities.target import Target, extent_of
from activejax.laws.base import Law
from activejax.methods.base import Steering
from activejax.methods.choice import DEFAULT_LAW, as_force, resolve_force
from activejax.particles import Particle
from activejax.particles.equivalents import time_to_spread
from activejax.planners.base import checked_request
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
        A function of points (n, dim) and the time left, giving shape (n, dim) in 1/length.

    Examples:
        >>> force = aj.force(aj.targets.diamond(), aj.AOUP(0.01))
        >>> force([[0.0, 1.0]], 0.5).shape
        (1, 2)
    """
    method, request = simulation_if_fitted(target, particle, method, checked_request(T=T, drive=drive))
    if isinstance(method, Simulation) and method.is_first is not None:
        return method.force
    law, _, particle, _ = resolve_force(target, particle, method, request)
    return functools.partial(force_at, *as_arrays((law, particle)), duration=_time_scale(law, particle))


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
    law, _, particle, _ = resolve_force(target, particle, method, request)
    as_force(law).require_potential()
    return functools.partial(potential_at, *as_arrays((law, particle)), duration=_time_scale(law, particle))


def _time_scale(law: Law, particle: Particle) -> Scalar:
    return particle.tau if law.target is None else time_to_spread(particle, extent_of(law.target).hiding_variance())
