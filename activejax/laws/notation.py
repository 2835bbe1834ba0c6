"""The paper's symbols, as functions of the time left s. σ²(s) is the particle's own `free_variance`."""

from activejax.base.pytree import numpy_for
from activejax.base.shapes import Values
from activejax.particles import Particle


def gamma(particle: Particle, s: Values) -> Values:
    """γ = 1 − exp(−s/τ)."""
    return -numpy_for(particle, s).expm1(-s / particle.tau)


def amplitude(particle: Particle, s: Values) -> Values:
    """A = 1 + γ + 2 D_t/D. The paper has no thermal noise, so there it is 1 + γ."""
    return 1 + gamma(particle, s) + 2 * particle.D_thermal / particle.D


def spreading_rate(particle: Particle, s: Values) -> Values:
    """½ dσ²/ds = Dγ + D_t."""
    return particle.D * gamma(particle, s) + particle.D_thermal
