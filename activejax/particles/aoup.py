"""The active Ornstein-Uhlenbeck particle."""

from activejax.base.pytree import numpy_for, pytree
from activejax.base.shapes import Columns, Number
from activejax.particles.base import BuiltInSwimmer, IncrementWeights
from activejax.particles.integrals import bridge, safe_sqrt
from activejax.particles.noise import Noise
from activejax.storage.registry import stored


@stored("aoup")
@pytree
class AOUP(BuiltInSwimmer):
    """A particle with a Gaussian velocity: τ dV = −V dt + √(2D) dW. Its steps are exact at any length.

    Args:
        tau: persistence time, the decay time of ⟨V(0)·V(t)⟩.
        D: active diffusivity, in length²/time, with lengths in the target's units.
        D_thermal: diffusivity of added white noise, in the same units.
        inertia: the mass over the drag, which is a time.

    Examples:
        >>> float(aj.AOUP(tau=1.0, D=2.0).variance(100.0))
        396.0
    """

    name = "aoup"

    def stationary_state(self, noise: Noise, dim: int) -> Columns:
        return noise.normal(dim)

    def free_step(self, state: Columns, u: Number, noise: Noise) -> tuple[Columns, Columns]:
        xp = numpy_for(state)
        turn, rest = xp.split(noise.normal(2 * len(state)), 2)
        after = xp.exp(-u) * state + safe_sqrt(-xp.expm1(-2 * u)) * turn
        return after, bridge(state, after, u, rest)

    def damped_step(self, state: Columns, weights: IncrementWeights, noise: Noise) -> tuple[Columns, Columns]:
        turn, rest = noise.normal_pair(len(state))
        increment = weights.mean * state + weights.along * turn + weights.across * rest
        return weights.fade * state + weights.fresh * turn, increment
