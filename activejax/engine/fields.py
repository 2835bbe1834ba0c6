"""The force and the potential of a method, as functions that a user can evaluate."""

from collections.abc import Callable

from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.compiling import LIKELY_CALLS, jit_for
from activejax.base.pytree import Scalar, as_arrays
from activejax.base.shapes import Number, PerParticle, Rows
from activejax.densities.coordinates import inward, pulled_back
from activejax.densities.target import Target
from activejax.laws.base import ForceLaw, Steering
from activejax.laws.choice import DEFAULT_LAW, resolve_law
from activejax.laws.schedule import checked_request
from activejax.particles import Particle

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

    The driven law depends on its `drive` and on the duration `T`, which default as in `sample`.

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
    return _field(_force, particle, resolve_law(target, particle, method, checked_request(T=T, drive=drive)))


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
    law = resolve_law(target, particle, method, checked_request(T=T, drive=drive))
    law.require_potential()
    return _field(_potential, particle, law)


def _field(evaluate: Callable[..., Array], particle: Particle, law: ForceLaw) -> Field:
    arguments = as_arrays((law, particle))

    def field(x: ArrayLike, time_left: Scalar) -> Array:
        time_left = as_arrays(1.0 * checks.positive("time_left", time_left, or_zero=True))
        x = checks.points(x, law.dim)
        return jit_for(LIKELY_CALLS * len(x) * law.floats_per_particle(), evaluate)(*arguments, x, time_left)

    return field


def _force(law: ForceLaw, particle: Particle, x: Rows, s: Number) -> Rows:
    return pulled_back(law.coordinates(), lambda y: law.force(particle, y, s), x.T).T


def _potential(law: ForceLaw, particle: Particle, x: Rows, s: Number) -> PerParticle:
    return law.potential(particle, inward(law.coordinates(), x.T), s)
