"""What moves particles besides the drift. Under a force law that is their own swimming, and thermal noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from activejax.base.pytree import Tree, replace
from activejax.base.shapes import Columns, Number, Values
from activejax.particles import Particle
from activejax.particles.damping import Kernel, increment_weights
from activejax.particles.inertia import heavy_step, inertia_of, momentum_weights, stationary_momentum
from activejax.particles.noise import Noise

_KIND_STREAM, _MOMENTUM_STREAM = 100, 101  # apart from any that a swimmer draws from


class Swimming(NamedTuple):
    velocity: Columns  # the self-propulsion, over the r.m.s. thrust of the particle's own kind
    momentum: Columns | None = None  # over the drag, that the noise has given a particle with inertia
    kinds: Array | None = None  # (n,), in a population


class Interval(NamedTuple):
    """One time step, as the propulsion sees it."""

    s0: Values  # the time left at its start
    s1: Values
    weights: Tree  # from `Propulsion.weights`


class Propulsion:
    """The baselines and a projector's light replace parts of this. Its state has particles on the last axis."""

    is_swimming = True
    has_gain = False  # whether a factor on the self-propulsion depends on the place and the time

    def weights(self, particle: Particle, kernel: Kernel) -> Tree:
        """All that the noise increments need and that depends on time alone."""

        def of(kind: Particle) -> Tree:
            if kind.is_heavy():
                return momentum_weights(kind, kernel.borders[:, 0], kernel.borders[:, -1])
            return increment_weights(kind, kernel)

        return particle.tabulated(of)

    def init(self, particle: Particle, x: Columns, s: Number, noise: Noise) -> Tree:
        def of(kind: Particle, _: None) -> tuple[Columns, Columns | None]:
            velocity = kind.stationary_state(noise, len(x))
            if kind.is_heavy():
                return velocity, stationary_momentum(kind, velocity, noise.stream(_MOMENTUM_STREAM))
            return velocity, 0 * velocity if particle.is_heavy() else None

        kinds = particle.drawn_kinds(noise.stream(_KIND_STREAM))
        return Swimming(*particle.for_each(kinds, of), kinds)

    def step(
        self, particle: Particle, state: Tree, x: Columns, interval: Interval, noise: Noise
    ) -> tuple[Tree, Columns]:
        """The next state, and the noise increment of the position."""

        def of(kind: Particle, weights: Tree) -> tuple[Columns, Columns | None, Columns]:
            if kind.is_heavy():
                return heavy_step(kind, state.velocity, state.momentum, weights, noise)
            velocity, increment = kind.damped_step(state.velocity, weights, noise)
            return velocity, state.momentum, increment

        velocity, momentum, increment = particle.for_each(state.kinds, of, interval.weights)
        return Swimming(velocity, momentum, state.kinds), increment

    def inertia(self, particle: Particle, state: Tree) -> Values:
        """Of each particle, or None if none has any."""
        return particle.for_each(state.kinds, lambda kind, _: inertia_of(kind)) if particle.is_heavy() else None

    def gain(self, state: Tree) -> Values:
        """The factor on the self-propulsion in the last step."""
        return 1.0

    def gain_at(self, x: Columns, s: Number) -> Values:
        return 1.0

    def roughness(self, particle: Particle, state: Tree, h: Number) -> Values:
        """The variance of a Brownian step whose middle strays as far from the straight line as this step's does."""
        return particle.for_each(
            state.kinds, lambda kind, _: (4 * kind.free_variance(h / 2) - kind.free_variance(h)).clip(0)
        )

    def steered(self, particle: Particle, state: Tree, x: Columns, gradient: Columns) -> Tree:
        """The state once the law has acted, and the step has ended at x. A force on the position leaves it alone."""
        return state

    def sensed(self, state: Tree, x: Columns) -> Columns:
        """All that the law's gradient depends on."""
        return x

    def position(self, particle: Particle, state: Tree, x: Columns, s: Number) -> Columns:
        """Where particles are, given the variable x that the solver integrates."""
        return x

    def integrated(self, particle: Particle, state: Tree, position: Columns, s: Number) -> Columns:
        """The inverse of `position`."""
        return position

    def velocity(self, particle: Particle, state: Tree) -> Columns:
        return _thrust(particle, state) * state.velocity

    def with_velocity(self, particle: Particle, state: Tree, velocity: Columns) -> Tree:
        return replace(state, velocity=velocity / _thrust(particle, state))


def _thrust(particle: Particle, state: Swimming) -> Values:
    return particle.for_each(state.kinds, lambda kind, _: kind.rms_thrust())


class NoPropulsion(Propulsion):
    is_swimming = False

    def weights(self, particle: Particle, kernel: Kernel) -> Tree:
        return None

    def init(self, particle: Particle, x: Columns, s: Number, noise: Noise) -> Tree:
        return Swimming(jnp.zeros_like(x))

    def step(
        self, particle: Particle, state: Tree, x: Columns, interval: Interval, noise: Noise
    ) -> tuple[Tree, Columns]:
        return state, jnp.zeros_like(x)

    def inertia(self, particle: Particle, state: Tree) -> None:
        return None

    def velocity(self, particle: Particle, state: Tree) -> Columns:
        return state.velocity

    def with_velocity(self, particle: Particle, state: Tree, velocity: Columns) -> Tree:
        return state
