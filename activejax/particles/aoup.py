"""The active Ornstein-Uhlenbeck particle."""

import jax.numpy as jnp
from jax import Array

from activejax._pytree import pytree
from activejax.noise import Noise
from activejax.particles.base import Particle, bridge, safe_sqrt


@pytree
class AOUP(Particle):
    """A particle with a Gaussian velocity: τ dV = −V dt + √(2D) dW. Its steps are exact at any length.

    Args:
        tau: persistence time, the decay time of ⟨V(0)·V(t)⟩.
        D: active diffusivity, in length²/time, with lengths in the target's units.
        D_thermal: diffusivity of added white noise, in the same units.
    """

    name = "aoup"

    def _stationary(self, noise: Noise, dim: int) -> Array:
        return noise.normal(dim)

    def _propel(self, state: Array, u: Array, noise: Noise) -> tuple[Array, Array]:
        turn, rest = jnp.split(noise.normal(2 * len(state)), 2)
        after = jnp.exp(-u) * state + safe_sqrt(-jnp.expm1(-2 * u)) * turn
        return after, bridge(state, after, u, rest)
