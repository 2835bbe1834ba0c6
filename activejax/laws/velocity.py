"""The exact active reversal, which steers the velocity (Baule 2025, Eqs. 5 and 6, with one sign corrected).

    dX = U dt        τ dU = (−U + 2Dγ S(X + τγU, w)) dt + √(2D) dW        w = σ² − Dτγ²

That is stiff when a step exceeds τ. But Y = X + τγU obeys a closed equation that is not,
dY = 2Dγ² S(Y, w) dt + γ√(2D) dW, and Y = X at the end. So Y is integrated, and U follows it.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from activejax.base.pytree import Tree, numpy_for, pytree, surely
from activejax.base.shapes import Columns, Number, Values
from activejax.laws.notation import gamma
from activejax.laws.propulsion import Interval, Propulsion
from activejax.laws.score_law import ScoreLaw
from activejax.particles import AOUP, Particle
from activejax.particles.damping import Kernel
from activejax.particles.integrals import free_spread, safe_ratio, safe_sqrt
from activejax.particles.noise import Noise

_SERIES_BELOW = 0.05  # s/τ under which the two terms of w cancel to less than float32 holds


def _variance_of_y(particle: Particle, s: Values) -> Values:
    xp, u = numpy_for(particle, s), s / particle.tau
    small = xp.minimum(u, _SERIES_BELOW)
    series = small**3 * (2 / 3 - small * (1 / 2 - small * (7 / 30 - small / 12)))
    return particle.D * particle.tau * xp.where(u < _SERIES_BELOW, series, 2 * free_spread(u) - xp.expm1(-u) ** 2)


@pytree
class VelocityReversal(ScoreLaw):
    name = "velocity"

    def noise_variance(self, particle: Particle, s: Values) -> Values:
        return _variance_of_y(particle, s)

    def rate(self, particle: Particle, s: Values) -> Values:
        return 2 * particle.D * gamma(particle, s) ** 2

    def propulsion(self) -> Propulsion:
        return _SteeredVelocity()

    def check(self, particle: Particle) -> None:
        if particle.name != AOUP.name or particle.is_heavy() or surely(particle.D_thermal > 0):
            raise ValueError(
                'The velocity method reverses an AOUP without thermal noise or inertia. Use one, or "reverse-sde".'
            )


class _Steered(NamedTuple):
    """Both are in units of √(D/τ)."""

    velocity: Columns
    steering: Columns  # 2DγS at the last step


class _SteeredVelocity(Propulsion):
    """U starts independent of Y, which gives Cov(X, U) = −Dγ."""

    def weights(self, particle: Particle, kernel: Kernel) -> Tree:
        return safe_sqrt(kernel.white_variance(functools.partial(_variance_of_y, particle)))

    def init(self, particle: Particle, x: Columns, s: Number, noise: Noise) -> _Steered:
        return _Steered(particle.stationary_state(noise, len(x)), jnp.zeros_like(x))

    def step(
        self, particle: Particle, state: _Steered, x: Columns, interval: Interval, noise: Noise
    ) -> tuple[_Steered, Columns]:
        u = (interval.s0 - interval.s1) / particle.tau
        velocity, distance = particle.free_step(state.velocity, u, noise)
        unit_wiener = (distance + velocity - state.velocity) / jnp.sqrt(2 * jnp.where(u > 0, u, 1))
        return _Steered(velocity, state.steering), interval.weights * unit_wiener

    def steered(self, particle: Particle, state: _Steered, gradient: Columns, interval: Interval) -> _Steered:
        steering = 2 * jnp.sqrt(particle.D * particle.tau) * gamma(particle, interval.s1) * gradient
        u = (interval.s0 - interval.s1) / particle.tau
        late_share = safe_ratio(free_spread(u), u)  # exact for steering that is linear in time
        gained = late_share * steering + (-jnp.expm1(-u) - late_share) * state.steering
        return _Steered(state.velocity + gained, steering)

    def position(self, particle: Particle, state: _Steered, x: Columns, s: Number) -> Columns:
        return x - particle.tau * gamma(particle, s) * self.velocity(particle, state)

    def integrated(self, particle: Particle, state: _Steered, position: Columns, s: Number) -> Columns:
        return position + particle.tau * gamma(particle, s) * self.velocity(particle, state)

    def velocity(self, particle: Particle, state: _Steered) -> Columns:
        return particle.rms_thrust() * state.velocity

    def with_velocity(self, particle: Particle, state: _Steered, velocity: Columns) -> _Steered:
        return _Steered(velocity / particle.rms_thrust(), state.steering)
