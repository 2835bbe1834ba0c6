"""Two baselines of ordinary diffusion along the same path of blurred densities. Both hold at any τ."""

from typing import Any

import jax.numpy as jnp

from activejax.base.pytree import pytree
from activejax.base.shapes import Columns, Number
from activejax.laws.base import State
from activejax.laws.guided import Guided
from activejax.particles import Particle
from activejax.particles.base import safe_sqrt
from activejax.particles.noise import Noise


@pytree
class ProbabilityFlow(Guided):
    """dX/dt = (Dγ + D_t) S."""

    name = "ode"

    def drift(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return (particle.D * particle._gamma(s) + particle.D_thermal) * self.target._score(x, particle.variance(s))

    def kick(self, particle: Particle, inner: Any, s0: Number, s1: Number, noise: Noise) -> tuple[Any, Columns]:
        return inner, jnp.zeros_like(inner)

    def observe(self, particle: Particle, state: State, s: Number) -> tuple[Columns, Columns]:
        return state.x, jnp.zeros_like(state.x)


@pytree
class ReverseSDE(ProbabilityFlow):
    """dX = 2(Dγ + D_t) S dt + √(2(Dγ + D_t)) dW."""

    name = "reverse-sde"

    def drift(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return 2 * super().drift(particle, x, s)

    def kick(self, particle: Particle, inner: Any, s0: Number, s1: Number, noise: Noise) -> tuple[Any, Columns]:
        return inner, safe_sqrt(particle.variance(s0) - particle.variance(s1)) * noise.normal(len(inner))
