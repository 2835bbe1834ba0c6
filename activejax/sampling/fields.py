"""The force and the potential of a law, at points and times that a user gives."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.compiling import LIKELY_CALLS, jit_for
from activejax.base.pytree import Scalar, as_arrays, is_traced, surely
from activejax.base.shapes import Number, PerParticle, Rows
from activejax.densities.coordinates import Map, pulled_back
from activejax.laws.base import ForceLaw, Law, floats_per_particle
from activejax.methods.choice import as_force
from activejax.particles import Particle

_OVERSHOOT = 1e-3  # of the duration, by which a sum of steps may round to below zero time left


def force_at(law: Law, particle: Particle, x: ArrayLike, time_left: Scalar, duration: Scalar) -> Array:
    return _evaluated(_force, as_force(law), particle, x, _checked_time(law, time_left, duration))


def potential_at(law: Law, particle: Particle, x: ArrayLike, time_left: Scalar, duration: Scalar) -> Array:
    as_force(law).require_potential()
    return _evaluated(_potential, as_force(law), particle, x, _checked_time(law, time_left, duration))


def _checked_time(law: Law, time_left: Scalar, duration: Scalar) -> Scalar:
    """Just past the end, the last force holds."""
    if law.holds_on:
        return 1.0 * checks.finite("time_left", time_left)
    is_number = not is_traced(time_left) and np.ndim(time_left) == 0 and np.asarray(time_left).dtype.kind == "f"
    if is_number and time_left < 0 and not surely(-time_left >= _OVERSHOOT * duration):
        return 0.0
    return 1.0 * checks.positive("time_left", time_left, or_zero=True)


def _say_which_space(coordinates: Map | None) -> None:
    if coordinates is None or not surely(~coordinates.keeps_lengths()):
        return
    checks.warn(
        f"This target's particles move in other coordinates ({', '.join(coordinates.describe()) or 'equalised axes'}). "
        "You get their potential at your points, and its gradient in your coordinates, which would not steer particles "
        'in real space. For that, make the target with coordinates="physical", or train with equalise=False.'
    )


def _evaluated(field: Callable[..., Array], law: ForceLaw, particle: Particle, x: ArrayLike, s: Scalar) -> Array:
    _say_which_space(law.space().coordinates)
    is_point = np.shape(x) == (law.dim,)
    rows = checks.points(jnp.asarray(x)[None] if is_point else x, law.dim)
    values = jit_for(LIKELY_CALLS * len(rows) * floats_per_particle(law), field)(law, particle, rows, as_arrays(s))
    return values[0] if is_point else values


def _force(law: ForceLaw, particle: Particle, x: Rows, s: Number) -> Rows:
    return pulled_back(law.space().coordinates, lambda y: law.force(particle, y, _not_past_end(law, s)), x.T).T


def _potential(law: ForceLaw, particle: Particle, x: Rows, s: Number) -> PerParticle:
    return law.potential(particle, law.space().from_user(x.T), _not_past_end(law, s))


def _not_past_end(law: Law, s: Number) -> Number:
    return s if law.holds_on else jnp.maximum(s, 0)
