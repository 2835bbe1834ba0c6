"""The force and the potential of a method, as functions that a user can evaluate."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from activejax import _checks
from activejax._pytree import Scalar, as_arrays
from activejax.methods import resolve_law
from activejax.methods.base import ForceLaw, Method
from activejax.particles import Particle
from activejax.targets.base import Target

Field = Callable[[Any, Scalar], Array]


def force(target: Target, particle: Particle, method: str | Method = "shifted") -> Field:
    """The force Λ that steers particles as dX/dt = D·Λ + V.

    Returns:
        A function of points (n, dim) and the time left, giving shape (n, dim) in 1/length.
    """
    return _field(_force, target, particle, resolve_law(target, particle, method))


def potential(target: Target, particle: Particle, method: str | Method = "shifted") -> Field:
    """The potential 𝒱, with Λ = −∇𝒱. Times D and a drag coefficient, it is an energy.

    Returns:
        A function of points (n, dim) and the time left, giving shape (n,), without units.
    """
    law = resolve_law(target, particle, method)
    target._require_log_density()
    return _field(_potential, target, particle, law)


def _field(evaluate: Callable[..., Array], target: Target, particle: Particle, law: ForceLaw) -> Field:
    arguments = as_arrays((law, law._steered_target(target), particle))

    def field(x: Any, time_left: Scalar) -> Array:
        time_left = as_arrays(1.0 * _checks.positive("time_left", time_left, or_zero=True))
        return evaluate(*arguments, _checks.points(x, target.dim), time_left)

    return field


@jax.jit
def _force(law: ForceLaw, target: Target, particle: Particle, x: Array, s: Array) -> Array:
    scale = target._axis_scale()[:, None]
    return (law._force(target, particle, x.T / scale, s) / scale).T


@jax.jit
def _potential(law: ForceLaw, target: Target, particle: Particle, x: Array, s: Array) -> Array:
    return law._potential(target, particle, x.T / target._axis_scale()[:, None], s)
