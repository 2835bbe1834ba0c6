"""Self-propulsion whose speed is set from outside, by the place and the time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from activejax.base.pytree import Tree
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.laws.propulsion import Interval, Propulsion, free_step
from activejax.particles import Particle
from activejax.particles.noise import KEPT_NOISE, Noise


class _PacedSwimming(NamedTuple):
    velocity: Columns  # these three as in `Swimming`, before the gain
    momentum: None
    kinds: Array | None
    gain: Array  # (1, n) in the last step
    drift: Columns  # of the potential at its end


class Paced(Propulsion):
    """A step swims at the speed of its midpoint. So swimmers gather where they are slow, even if it outlasts τ."""

    has_gain = True

    def __init__(self, speed: Callable[[Columns, Number], PerParticle]) -> None:
        self.speed = speed

    def weights(self, particle: Particle, kernel: Tree) -> None:
        return None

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
        state, swum, thermal = free_step(particle, state, h, noise)
        velocity, swum, thermal = checkpoint_name((state.velocity, swum, thermal), KEPT_NOISE)
        gain = self.gain_at(x + (h * state.drift + self.gain_at(x, middle) * swum + thermal) / 2, middle)
        return state._replace(velocity=velocity, gain=gain), gain * swum + thermal

    def steered(
        self, particle: Particle, state: _PacedSwimming, gradient: Columns, interval: Interval
    ) -> _PacedSwimming:
        return state._replace(drift=gradient)

    def roughness(self, particle: Particle, state: _PacedSwimming, h: Number) -> Values:
        thermal = particle.for_each(state.kinds, lambda kind, _: 2 * kind.D_thermal * h)
        return thermal + state.gain**2 * (super().roughness(particle, state, h) - thermal).clip(0)
