"""What any swimmer, or a population of them, has in common with a plain one: exp(−t/τ), no inertia and one kind."""

import functools
from collections.abc import Callable

from activejax.base.pytree import assemble, numpy_for
from activejax.base.shapes import Values
from activejax.particles.aoup import AOUP
from activejax.particles.base import Particle


def aoup_of(tau: Values, D: Values, D_thermal: Values = 0.0, inertia: Values = 0.0) -> Particle:
    return assemble(AOUP, tau=tau, D=D, D_thermal=D_thermal, inertia=inertia)


def averaged(particle: Particle, fn: Callable[[Particle], Values]) -> Values:
    return sum(share * fn(kind) for share, kind in particle.shares_and_kinds())


def is_plain(particle: Particle) -> Values:
    """Also if only its measured correlation tells, in which case the answer may be traced."""
    return (
        particle.has_plain_form() if particle.measured_correlation is None else particle.measured_correlation.is_plain()
    )


def as_if_plain(particle: Particle) -> Particle:
    """With the same τ and D, which is all that a closed form knows of a swimmer."""
    return particle if particle.has_plain_form() else aoup_of(particle.tau, particle.D, particle.D_thermal)


def plain_equivalent(particle: Particle) -> Particle:
    """The plain swimmer that spreads alike at the shortest and at the longest times."""
    if particle.has_plain_form():
        return particle
    D = averaged(particle, lambda kind: kind.velocity_correlation().diffusivity())
    tau = D / averaged(particle, lambda kind: kind.velocity_correlation().mean_square_velocity())
    return aoup_of(tau, D, particle.D_thermal)


def memory_time(particle: Particle) -> Values:
    """The longest for which a velocity is remembered."""
    each = (kind.velocity_correlation() for _, kind in particle.shares_and_kinds())
    return functools.reduce(numpy_for(particle).maximum, (one.tau / one.decay + one.inertia for one in each))


def time_to_spread(particle: Particle, variance: Values) -> Values:
    """A time by which σ² has reached `variance`, and not by much."""
    plain = plain_equivalent(particle)
    lag = plain.tau * numpy_for(particle, variance).minimum(1, (variance / (plain.D * plain.tau)) ** 0.5)
    return variance / (2 * (plain.D + plain.D_thermal)) + lag


def time_to_move(plain: Particle, distance: Values) -> Values:
    """A time within which the r.m.s. move along an axis is at most about this, by swimming and by thermal noise."""
    swimming = time_to_spread(aoup_of(plain.tau, plain.D), distance**2)
    return swimming / (1 + 2 * plain.D_thermal * swimming / distance**2)
