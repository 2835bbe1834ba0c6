"""The exact active reversal, which steers the velocity.

    dX = U dt,    τ dU = (−U + 2Dγ S(X + τγU, w)) dt + √(2D) dW,    w = σ² − Dτγ²

That is stiff when a step exceeds τ. But Y = X + τγU obeys a closed equation that is not,
dY = 2Dγ² S(Y, w) dt + γ√(2D) dW, and Y = X at the end. So Y is integrated, and U follows it.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from activejax import schedule
from activejax._linalg import HIGHEST
from activejax._pytree import Scalar, is_traced, pytree, replace
from activejax.methods.base import Method, State
from activejax.noise import Noise
from activejax.particles import AOUP, Particle
from activejax.particles.base import free_spread, safe_sqrt
from activejax.targets.base import Target


def _blur(particle: Particle, s: Array) -> Array:
    u = s / particle.tau
    small = jnp.minimum(u, 0.05)
    series = small**3 * (2 / 3 - small * (1 / 2 - small * (7 / 30 - small / 12)))
    return particle.D * particle.tau * jnp.where(u < 0.05, series, 2 * free_spread(u) - jnp.expm1(-u) ** 2)


@pytree
class VelocityReversal(Method):
    name = "velocity"

    def _drift(self, target: Target, particle: Particle, x: Array, s: Array) -> Array:
        return 2 * particle.D * particle._gamma(s) ** 2 * target._score(x, _blur(particle, s))

    def _stiffness(self, particle: Particle, s: Array, finest: Scalar) -> Array:
        return 2 * particle.D * particle._gamma(s) ** 2 / (_blur(particle, s) + finest)

    def _start(self, target: Target, particle: Particle, plan: schedule.Plan, noise: Noise) -> State:
        # Y is independent of U and narrower than X by Dτγ², which gives Cov(X, U) = −Dγ.
        narrower = particle.D * particle.tau * particle._gamma(plan.time_left[0]) ** 2
        covariance = jnp.matmul(plan.start_factor, plan.start_factor.T, precision=HIGHEST)
        factor = jnp.linalg.cholesky(covariance - narrower * jnp.eye(target.dim, dtype=covariance.dtype))
        return super()._start(target, particle, replace(plan, start_factor=factor), noise)

    def _kick(self, particle: Particle, inner: Any, s0: Array, s1: Array, noise: Noise) -> tuple[Any, Array]:
        u = (s0 - s1) / particle.tau
        after, distance = particle._propel(inner, u, noise)
        unit_wiener = (distance + after - inner) / jnp.sqrt(2 * jnp.where(u > 0, u, 1))
        return after, safe_sqrt(_blur(particle, s0) - _blur(particle, s1)) * unit_wiener

    def _step(
        self, target: Target, particle: Particle, state: State, s0: Array, s1: Array, noise: Noise, euler: bool
    ) -> State:
        moved = super()._step(target, particle, state, s0, s1, noise, euler)

        def steering(drift: Array, s: Array) -> Array:  # 2DγS, in units of √(D/τ)
            gamma = particle._gamma(s)
            return drift / (jnp.where(gamma > 0, gamma, 1) * particle._velocity(jnp.ones_like(gamma)))

        if euler:
            before = after = steering(self._drift(target, particle, state.x, s0), s0)
        else:
            before, after = steering(state.drift, s0), steering(moved.drift, s1)
        u = (s0 - s1) / particle.tau
        late = free_spread(u) / jnp.where(u > 0, u, 1)  # exact weight for steering that is linear in time
        return moved._replace(inner=moved.inner + late * after + (-jnp.expm1(-u) - late) * before)

    def _observe(self, particle: Particle, state: State, s: Array) -> tuple[Array, Array]:
        velocity = particle._velocity(state.inner)
        return state.x - particle.tau * particle._gamma(s) * velocity, velocity

    def _check(self, target: Target, particle: Particle) -> None:
        if particle.name != AOUP.name or (not is_traced(particle.D_thermal) and particle.D_thermal > 0):
            raise ValueError(
                "The velocity method is the reversal of an AOUP without thermal noise. "
                'Use AOUP with D_thermal = 0, or method "reverse-sde".'
            )
