"""Two baselines of ordinary diffusion along the same path of blurred densities. Both hold at any τ."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from activejax._pytree import pytree
from activejax.methods.base import Method, State
from activejax.noise import Noise
from activejax.particles import Particle
from activejax.particles.base import safe_sqrt
from activejax.targets.base import Target


@pytree
class ProbabilityFlow(Method):
    """dX/dt = (Dγ + D_t) S."""

    name = "ode"

    def _drift(self, target: Target, particle: Particle, x: Array, s: Array) -> Array:
        return (particle.D * particle._gamma(s) + particle.D_thermal) * target._score(x, particle.variance(s))

    def _kick(self, particle: Particle, inner: Any, s0: Array, s1: Array, noise: Noise) -> tuple[Any, Array]:
        return inner, jnp.zeros_like(inner)

    def _observe(self, particle: Particle, state: State, s: Array) -> tuple[Array, Array]:
        return state.x, jnp.zeros_like(state.x)


@pytree
class ReverseSDE(ProbabilityFlow):
    """dX = 2(Dγ + D_t) S dt + √(2(Dγ + D_t)) dW."""

    name = "reverse-sde"

    def _drift(self, target: Target, particle: Particle, x: Array, s: Array) -> Array:
        return 2 * super()._drift(target, particle, x, s)

    def _kick(self, particle: Particle, inner: Any, s0: Array, s1: Array, noise: Noise) -> tuple[Any, Array]:
        return inner, safe_sqrt(particle.variance(s0) - particle.variance(s1)) * noise.normal(len(inner))
