"""The exact active reversal, which steers the velocity.

    dX = U dt,    τ dU = (−U + 2Dγ S(X + τγU, w)) dt + √(2D) dW,    w = σ² − Dτγ²

That is stiff when a step exceeds τ. But Y = X + τγU obeys a closed equation that is not,
dY = 2Dγ² S(Y, w) dt + γ√(2D) dW, and Y = X at the end. So Y is integrated, and U follows it.
"""

from typing import Any, cast

import jax.numpy as jnp
from jax import Array

from activejax.base.linalg import HIGHEST
from activejax.base.pytree import Scalar, is_traced, pytree, replace
from activejax.base.shapes import Columns, Number, Times
from activejax.laws import schedule
from activejax.laws.base import Heun, State
from activejax.laws.guided import Guided
from activejax.laws.starts import GaussianStart
from activejax.particles import AOUP, Particle
from activejax.particles.base import free_spread, safe_sqrt
from activejax.particles.noise import Noise


def _blur(particle: Particle, s: Array) -> Array:
    u = s / particle.tau
    small = jnp.minimum(u, 0.05)
    series = small**3 * (2 / 3 - small * (1 / 2 - small * (7 / 30 - small / 12)))
    return particle.D * particle.tau * jnp.where(u < 0.05, series, 2 * free_spread(u) - jnp.expm1(-u) ** 2)


@pytree
class VelocityReversal(Guided):
    name = "velocity"

    def blur(self, particle: Particle, s: Scalar) -> Number:
        return _blur(particle, jnp.asarray(s))

    def drift(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return 2 * particle.D * particle._gamma(s) ** 2 * self.target._score(x, _blur(particle, s))

    def stiffness(self, particle: Particle, s: Times, finest: Scalar) -> Times:
        return 2 * particle.D * particle._gamma(s) ** 2 / (_blur(particle, s) + finest)

    def start(self, particle: Particle, plan: schedule.Plan, noise: Noise) -> State:
        # Y is independent of U and narrower than X by Dτγ², which gives Cov(X, U) = −Dγ.
        if not plan.euler:  # only the paper's start is not made from this method's own blur
            return super().start(particle, plan, noise)
        wide = cast(GaussianStart, plan.start)
        narrower = particle.D * particle.tau * particle._gamma(plan.time_left[0]) ** 2
        covariance = jnp.matmul(wide.factor, wide.factor.T, precision=HIGHEST)
        factor = jnp.linalg.cholesky(covariance - narrower * jnp.eye(self.dim, dtype=covariance.dtype))
        return super().start(particle, replace(plan, start=replace(wide, factor=factor)), noise)

    def kick(self, particle: Particle, inner: Any, s0: Number, s1: Number, noise: Noise) -> tuple[Any, Columns]:
        u = (s0 - s1) / particle.tau
        after, distance = particle._propel(inner, u, noise)
        unit_wiener = (distance + after - inner) / jnp.sqrt(2 * jnp.where(u > 0, u, 1))
        return after, safe_sqrt(_blur(particle, s0) - _blur(particle, s1)) * unit_wiener

    def step(self, particle: Particle, state: State, s0: Number, s1: Number, noise: Noise, heun: Heun | None) -> State:
        moved = super().step(particle, state, s0, s1, noise, heun)

        def steering(drift: Array, s: Array) -> Array:  # 2DγS, in units of √(D/τ)
            gamma = particle._gamma(s)
            return drift / (jnp.where(gamma > 0, gamma, 1) * particle._velocity(jnp.ones_like(gamma)))

        if heun is None:
            before = after = steering(self.drift(particle, state.x, s0), s0)
        else:
            before, after = steering(state.drift, s0), steering(moved.drift, s1)
        u = (s0 - s1) / particle.tau
        late = free_spread(u) / jnp.where(u > 0, u, 1)  # exact weight for steering that is linear in time
        return moved._replace(inner=moved.inner + late * after + (-jnp.expm1(-u) - late) * before)

    def observe(self, particle: Particle, state: State, s: Number) -> tuple[Columns, Columns]:
        velocity = particle._velocity(state.inner)
        return state.x - particle.tau * particle._gamma(s) * velocity, velocity

    def check(self, particle: Particle) -> None:
        if particle.name != AOUP.name or (not is_traced(particle.D_thermal) and particle.D_thermal > 0):
            raise ValueError(
                "The velocity method is the reversal of an AOUP without thermal noise. "
                'Use AOUP with D_thermal = 0, or method "reverse-sde".'
            )
