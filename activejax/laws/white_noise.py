"""Two baselines of ordinary diffusion along the same path of blurred densities. Both hold at any τ."""

import jax.numpy as jnp

from activejax.base.pytree import Tree, pytree
from activejax.base.shapes import Columns, Number, Values
from activejax.laws.base import State
from activejax.laws.guided import Guided
from activejax.laws.stepping import Step
from activejax.particles import Particle
from activejax.particles.base import safe_sqrt
from activejax.particles.noise import Noise


@pytree
class ProbabilityFlow(Guided):
    """dX/dt = (Dγ + D_t) S."""

    name = "ode"

    def rate(self, particle: Particle, s: Values) -> Values:
        return particle.D * particle._gamma(s) + particle.D_thermal

    def kick(self, particle: Particle, inner: Tree, step: Step, noise: Noise) -> tuple[Tree, Columns]:
        return inner, jnp.zeros_like(inner)

    def observe(self, particle: Particle, state: State, s: Number) -> tuple[Columns, Columns]:
        return state.x, jnp.zeros_like(state.x)


@pytree
class ReverseSDE(ProbabilityFlow):
    """dX = 2(Dγ + D_t) S dt + √(2(Dγ + D_t)) dW."""

    name = "reverse-sde"

    def rate(self, particle: Particle, s: Values) -> Values:
        return 2 * super().rate(particle, s)

    def diffused(self, particle: Particle, s: Values) -> Values:
        return particle._variance(s)

    def kick(self, particle: Particle, inner: Tree, step: Step, noise: Noise) -> tuple[Tree, Columns]:
        return inner, safe_sqrt(step.white) * noise.normal(len(inner))
