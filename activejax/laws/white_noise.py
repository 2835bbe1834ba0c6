"""Two baselines of ordinary diffusion along the same path (Song et al. 2021, arXiv:2011.13456). Both hold at any τ.

ode:            dX = (Dγ + D_t) S dt
reverse-sde:    dX = 2 (Dγ + D_t) S dt + √(2 (Dγ + D_t)) dW
"""

from activejax.base.pytree import Tree, pytree
from activejax.base.shapes import Columns, Values
from activejax.laws.notation import spreading_rate
from activejax.laws.propulsion import Interval, NoPropulsion, Propulsion
from activejax.laws.score_law import ScoreLaw
from activejax.particles import Particle
from activejax.particles.damping import Kernel
from activejax.particles.equivalents import as_if_plain
from activejax.particles.integrals import safe_sqrt
from activejax.particles.noise import Noise
from activejax.storage.registry import stored


@stored("ode-law")
@pytree
class ProbabilityFlow(ScoreLaw):
    name = "ode"

    def rate(self, particle: Particle, s: Values) -> Values:
        return spreading_rate(particle, s)

    def propulsion(self) -> Propulsion:
        return NoPropulsion()


@stored("reverse-sde-law")
@pytree
class ReverseSDE(ScoreLaw):
    name = "reverse-sde"

    def rate(self, particle: Particle, s: Values) -> Values:
        return 2 * spreading_rate(particle, s)

    def propulsion(self) -> Propulsion:
        return _WhiteNoise()


class _WhiteNoise(NoPropulsion):
    def weights(self, particle: Particle, kernel: Kernel) -> Tree:
        return safe_sqrt(kernel.white_variance(as_if_plain(particle).free_variance))

    def step(
        self, particle: Particle, state: Tree, x: Columns, interval: Interval, noise: Noise
    ) -> tuple[Tree, Columns]:
        return state, interval.weights * noise.normal(len(x))
