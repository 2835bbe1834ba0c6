"""What moves particles besides the drift. Under a force law that is their own swimming, and thermal noise."""

from typing import NamedTuple

import jax.numpy as jnp

from activejax.base.pytree import Tree
from activejax.base.shapes import Columns, Number, Values
from activejax.particles import Particle
from activejax.particles.damping import Kernel, increment_weights
from activejax.particles.noise import Noise


class Interval(NamedTuple):
    """One time step, as the propulsion sees it."""

    s0: Values  # the time left at its start
    s1: Values
    weights: Tree  # from `Propulsion.weights`


class Propulsion:
    """The baselines and a projector's light replace parts of this. Its state has particles on the last axis."""

    def weights(self, particle: Particle, kernel: Kernel) -> Tree:
        """All that the noise increments need and that depends on time alone."""
        return increment_weights(particle, kernel)

    def init(self, particle: Particle, x: Columns, s: Number, noise: Noise) -> Tree:
        return particle.stationary_state(noise, len(x))

    def step(
        self, particle: Particle, state: Tree, x: Columns, interval: Interval, noise: Noise
    ) -> tuple[Tree, Columns]:
        """The next state, and the noise increment of the position."""
        return particle.damped_step(state, interval.weights, noise)

    def steered(self, particle: Particle, state: Tree, gradient: Columns, interval: Interval) -> Tree:
        """The state once the law has acted on it. A force on the position leaves it alone."""
        return state

    def position(self, particle: Particle, state: Tree, x: Columns, s: Number) -> Columns:
        """Where particles are, given the variable x that the solver integrates."""
        return x

    def integrated(self, particle: Particle, state: Tree, position: Columns, s: Number) -> Columns:
        """The inverse of `position`."""
        return position

    def velocity(self, particle: Particle, state: Tree) -> Columns:
        return particle.rms_thrust() * state

    def with_velocity(self, particle: Particle, state: Tree, velocity: Columns) -> Tree:
        return velocity / particle.rms_thrust()


class NoPropulsion(Propulsion):
    def weights(self, particle: Particle, kernel: Kernel) -> Tree:
        return None

    def init(self, particle: Particle, x: Columns, s: Number, noise: Noise) -> Tree:
        return jnp.zeros_like(x)

    def step(
        self, particle: Particle, state: Tree, x: Columns, interval: Interval, noise: Noise
    ) -> tuple[Tree, Columns]:
        return state, jnp.zeros_like(x)

    def with_velocity(self, particle: Particle, state: Tree, velocity: Columns) -> Tree:
        return state
