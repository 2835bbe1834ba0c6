"""The exact active reversal, which steers the velocity.

    dX = U dt,    τ dU = (−U + 2Dγ S(X + τγU, w)) dt + √(2D) dW,    w = σ² − Dτγ²

That is stiff when a step exceeds τ. But Y = X + τγU obeys a closed equation that is not,
dY = 2Dγ² S(Y, w) dt + γ√(2D) dW, and Y = X at the end. So Y is integrated, and U follows it.
"""

from typing import cast

import jax.numpy as jnp

from activejax.base.linalg import product
from activejax.base.pytree import Tree, is_traced, numpy_for, pytree, replace
from activejax.base.shapes import Columns, Number, Values
from activejax.laws import schedule
from activejax.laws.base import Moved, Slope, State
from activejax.laws.guided import Guided
from activejax.laws.starts import GaussianStart
from activejax.laws.stepping import Step
from activejax.particles import AOUP, Particle
from activejax.particles.base import free_spread, safe_ratio, safe_sqrt
from activejax.particles.noise import Noise


@pytree
class VelocityReversal(Guided):
    """Its inner state is U, and the last steering 2DγS, both in units of √(D/τ)."""

    name = "velocity"

    def blur(self, particle: Particle, s: Values) -> Values:
        xp, u = numpy_for(particle, s), s / particle.tau
        small = xp.minimum(u, 0.05)
        series = small**3 * (2 / 3 - small * (1 / 2 - small * (7 / 30 - small / 12)))
        return particle.D * particle.tau * xp.where(u < 0.05, series, 2 * free_spread(u) - xp.expm1(-u) ** 2)

    diffused = blur

    def rate(self, particle: Particle, s: Values) -> Values:
        return 2 * particle.D * particle._gamma(s) ** 2

    def start(self, particle: Particle, plan: schedule.Plan, noise: Noise) -> State:
        # Y is independent of U and narrower than X by Dτγ², which gives Cov(X, U) = −Dγ.
        if plan.euler:  # only the paper's start is not made from this method's own blur
            wide = cast(GaussianStart, plan.start)
            narrower = particle.D * particle.tau * particle._gamma(plan.time_left[0]) ** 2
            covariance = product(wide.factor, wide.factor.T)
            factor = jnp.linalg.cholesky(covariance - narrower * jnp.eye(self.dim, dtype=covariance.dtype))
            plan = replace(plan, start=replace(wide, factor=factor))
        state = super().start(particle, plan, noise)
        return state._replace(inner=(state.inner, jnp.zeros_like(state.x)))

    def kick(self, particle: Particle, inner: Tree, step: Step, noise: Noise) -> tuple[Tree, Columns]:
        u = (step.s0 - step.s1) / particle.tau
        after, distance = particle._propel(inner[0], u, noise)
        unit_wiener = (distance + after - inner[0]) / jnp.sqrt(2 * jnp.where(u > 0, u, 1))
        return after, safe_sqrt(step.white) * unit_wiener

    def step(self, particle: Particle, state: State, step: Step, noise: Noise, look_up: Slope | None = None) -> Moved:
        moved, slope = super().step(particle, state, step, noise, look_up)
        before, after = state.inner[1], 2 * jnp.sqrt(particle.D * particle.tau) * particle._gamma(step.s1) * slope
        u = (step.s0 - step.s1) / particle.tau
        late = 0 if step.corrector is None else safe_ratio(free_spread(u), u)  # exact for steering linear in time
        return moved._replace(inner=(moved.inner + late * after + (-jnp.expm1(-u) - late) * before, after)), slope

    def observe(self, particle: Particle, state: State, s: Number) -> tuple[Columns, Columns]:
        velocity = particle._velocity(state.inner[0])
        return state.x - particle.tau * particle._gamma(s) * velocity, velocity

    def check(self, particle: Particle) -> None:
        if particle.name != AOUP.name or (not is_traced(particle.D_thermal) and particle.D_thermal > 0):
            raise ValueError('The velocity method reverses an AOUP without thermal noise. Use one, or "reverse-sde".')
