"""Particles own their noise: the stationary velocity, its step, and the variance it builds up."""

from activejax.particles.active_brownian import ActiveBrownian
from activejax.particles.aoup import AOUP
from activejax.particles.base import Particle
from activejax.particles.run_and_tumble import RunAndTumble

PARTICLES: dict[str, type[Particle]] = {kind.name: kind for kind in (AOUP, RunAndTumble, ActiveBrownian)}

__all__ = ["AOUP", "PARTICLES", "ActiveBrownian", "Particle", "RunAndTumble"]
