"""Particles own their noise: the stationary velocity, its step, and the variance it builds up."""

from activejax.base.discovery import classes_by_name
from activejax.particles.active_brownian import ActiveBrownian
from activejax.particles.aoup import AOUP
from activejax.particles.base import Particle, check_particle
from activejax.particles.pairs import Pairs
from activejax.particles.population import Population
from activejax.particles.run_and_tumble import RunAndTumble

PARTICLES: dict[str, type[Particle]] = classes_by_name(__name__, Particle)

__all__ = ["AOUP", "PARTICLES", "ActiveBrownian", "Pairs", "Particle", "Population", "RunAndTumble", "check_particle"]
