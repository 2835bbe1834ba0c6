"""Self-propulsion whose speed is set from outside, by the place and the time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from activejax.base.pytree import Tree, pytree, replace
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.laws.base import Law
from activejax.laws.propulsion import Interval, Propulsion
from activejax.particles import Particle
from activejax.particles.damping import Kernel, increment_weights
from activejax.particles.integrals import safe_sqrt
from activejax.particles.noise import Noise

_THERMAL_STREAM = 103  # apart from any that a swimmer or a wall draws from


class _PacedSwimming(NamedTuple):
    velocity: Columns  # these three as in `Swimming`, before the gain
    momentum: None
    kinds: Array | None
    gain: Array  # (1, n) in the last step
    drift: Columns  # of the potential at its end


class _WithoutThermalNoise(Propulsion):
    def weights(self, particle: Particle, kernel: Kernel) -> Tree:
        return particle.tabulated(lambda kind: increment_weights(replace(kind, D_thermal=0 * kind.D_thermal), kernel))


@pytree
class PacedSchedule(Law):
    """The `schedule` of a law whose swimmers are paced. Its weights are those of the swimming alone."""

    def propulsion(self) -> Propulsion:
        return _WithoutThermalNoise()


class Paced(Propulsion):
    """A step swims at the speed of its midpoint. So swimmers gather where they are slow, even if it outlasts τ."""

    has_gain = True

    def __init__(self, speed: Callable[[Columns, Number], PerParticle]) -> None:
        self.speed = speed

    def gain(self, state: _PacedSwimming) -> Array:
        return state.gain

    def gain_at(self, x: Columns, s: Number) -> Array:
        return self.speed(x, s)[None]

    def init(self, particle: Particle, x: Columns, s: Number, noise: Noise) -> _PacedSwimming:
        swimming = super().init(particle, x, s, noise)
        return _PacedSwimming(swimming.velocity, None, swimming.kinds, self.gain_at(x, s), jnp.zeros_like(x))

    def step(
        self, particle: Particle, state: _PacedSwimming, x: Columns, interval: Interval, noise: Noise
    ) -> tuple[_PacedSwimming, Columns]:
        h, middle = interval.s0 - interval.s1, (interval.s0 + interval.s1) / 2
        swimming, swum = super().step(particle, state, x, interval, noise)
        D_thermal = particle.for_each(state.kinds, lambda kind, _: kind.D_thermal)
        thermal = safe_sqrt(2 * D_thermal * h) * noise.stream(_THERMAL_STREAM).normal(len(x))
        gain = self.gain_at(x + (h * state.drift + self.gain_at(x, middle) * swum + thermal) / 2, middle)
        return state._replace(velocity=swimming.velocity, gain=gain), gain * swum + thermal

    def steered(self, particle: Particle, state: _PacedSwimming, x: Columns, gradient: Columns) -> _PacedSwimming:
        return state._replace(drift=gradient)

    def roughness(self, particle: Particle, state: _PacedSwimming, h: Number) -> Values:
        thermal = particle.for_each(state.kinds, lambda kind, _: 2 * kind.D_thermal * h)
        return thermal + state.gain**2 * (super().roughness(particle, state, h) - thermal).clip(0)
