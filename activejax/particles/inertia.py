"""The free motion of a particle with inertia m. Its momentum over the drag, L = mU, is a length, and

    dX = V dt + √(2 D_t) dW − dL        dL = −(L/m) dt + V dt + √(2 D_t) dW

So it makes the overdamped step less the change in L, which is the same noise under the kernel exp(−t/m).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from activejax.base.pytree import numpy_for, replace
from activejax.base.shapes import Columns, Values
from activejax.particles.base import IncrementWeights, Particle
from activejax.particles.damping import Kernel, increment_weights
from activejax.particles.integrals import quarter_turn, safe_ratio, safe_sqrt
from activejax.particles.noise import Noise

_PIECES = 16  # on which the kernel is taken as constant. They give the momentum's variance to 0.3%
_LEAST_INERTIA = 1e-7  # of τ. Less, or a traced zero, is run as this


class MomentumWeights(NamedTuple):
    kept: Values  # exp(−h/m)
    gained: IncrementWeights  # `rest` includes the part of the thermal noise that the plain step does not share
    thermal: Values  # √(2 D_t h)
    thermal_share: Values  # of that plain step, which is left in the momentum


def inertia_of(particle: Particle) -> Values:
    return numpy_for(particle).maximum(particle.velocity_correlation().inertia, _LEAST_INERTIA * particle.tau)


def momentum_weights(particle: Particle, s0: Values, s1: Values) -> MomentumWeights:
    xp, m, h = numpy_for(particle, s0), inertia_of(particle), s0 - s1
    # Pieces are dense where the kernel is large. They are counted in the time before the step's end, over m.
    inner = -2 * xp.log1p(np.linspace(1, 0, _PIECES + 1)[None, 1:] * xp.expm1(-h / m / 2)[:, None])
    ages = xp.concatenate([h[:, None] / m, inner], axis=1)
    spans = -xp.diff(ages, axis=1)
    mean = xp.exp(-ages[:, 1:]) * safe_ratio(-xp.expm1(-spans), spans)
    kernel = Kernel(s1[:, None] + m * ages, m * spans, mean, mean**2)
    gained = increment_weights(replace(particle, D_thermal=0.0), kernel)
    share = safe_ratio(-xp.expm1(-h / m), h / m)
    unshared = 2 * particle.D_thermal * xp.maximum(-m / 2 * xp.expm1(-2 * h / m) - share**2 * h, 0)
    gained = replace(gained, rest=safe_sqrt(gained.rest**2 + unshared))
    return MomentumWeights(xp.exp(-h / m), gained, safe_sqrt(2 * particle.D_thermal * h), share)


def stationary_momentum(particle: Particle, velocity: Columns, noise: Noise) -> Columns:
    """Exact in its variance, and in its covariance with the self-propulsion."""
    m = inertia_of(particle)
    follows = 1 / (1 + m * jnp.conj(particle.velocity_correlation().rate()))
    mean = follows.real * velocity + (follows.imag * quarter_turn(velocity) if len(velocity) == 2 else 0)
    variance = (m * particle.rms_thrust()) ** 2 * (follows.real - jnp.abs(follows) ** 2) + m * particle.D_thermal
    return m * particle.rms_thrust() * mean + safe_sqrt(variance) * noise.normal(len(velocity))


def heavy_step(
    particle: Particle, velocity: Columns, momentum: Columns, weights: MomentumWeights, noise: Noise
) -> tuple[Columns, Columns, Columns]:
    """The self-propulsion and the momentum after a step, and the noise increment of the position."""
    after, distance = particle.free_step(velocity, weights.gained.u, noise.stream(0))
    shared, rest = noise.stream(1).normal_pair(len(velocity))
    gained, thermal = weights.gained, weights.thermal * shared
    active = gained.before * velocity + gained.after * after + gained.free * distance
    change = (weights.kept - 1) * momentum + active + weights.thermal_share * thermal + gained.rest * rest
    return after, momentum + change, (particle.D * particle.tau) ** 0.5 * distance + thermal - change
