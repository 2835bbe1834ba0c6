"""The contract between a sampling method and the integrator."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from activejax import _checks, schedule
from activejax._linalg import HIGHEST
from activejax._pytree import Scalar
from activejax.noise import Noise
from activejax.particles import Particle
from activejax.targets.base import Target
from activejax.targets.extent import Extent


class State(NamedTuple):
    """Particles are columns: every array has shape (dim, n)."""

    x: Array
    drift: Array  # kept from the last step's predictor
    inner: Any  # what the method's noise remembers


class Method:
    """Particles follow dx = drift·dt + kick. A subclass supplies the drift, and the kick if not the particle's.

    Time runs backwards here: `s` is the time left.
    """

    name: ClassVar[str]

    def _drift(self, target: Target, particle: Particle, x: Array, s: Array) -> Array:
        raise NotImplementedError

    def _stiffness(self, particle: Particle, s: Array, finest: Scalar) -> Array:
        """The fastest rate at which the drift pulls. Steps are spaced evenly in its integral."""
        return 2 * (particle.D * particle._gamma(s) + particle.D_thermal) / (particle.variance(s) + finest)

    def _kick(self, particle: Particle, inner: Any, s0: Array, s1: Array, noise: Noise) -> tuple[Any, Array]:
        return particle._step(inner, s0 - s1, noise)

    def _observe(self, particle: Particle, state: State, s: Array) -> tuple[Array, Array]:
        """Positions and self-propulsion velocities."""
        return state.x, particle._velocity(state.inner)

    def _lost(self, target: Target, particle: Particle, x: Array) -> Array:
        """Not finite, or farther from the target's box than its own width and a few persistence lengths."""
        extent = target._extent()
        margin = jnp.max(extent.high - extent.low) + 3 * jnp.sqrt(particle.D * particle.tau)
        return ~jnp.all((x > extent.low[:, None] - margin) & (x < extent.high[:, None] + margin), axis=0)

    def _why_lost(self) -> str:
        return "they diverged or left the target's region, most likely as the steps are too long. Raise steps"

    def _check(self, target: Target, particle: Particle) -> None:
        """Refuse what this method cannot do."""

    def _advise(self, target: Target, particle: Particle, extent: Extent) -> None:
        """Warn of what it would do badly."""

    def _steered_target(self, target: Target) -> Target:
        """The target whose score the method follows."""
        return target

    def _plan(self, target: Target, particle: Particle, request: schedule.Request) -> schedule.Plan:
        return schedule.plan(target, particle, self, request)

    def _start(self, target: Target, particle: Particle, plan: schedule.Plan, noise: Noise) -> State:
        normal = noise.stream(0).normal(target.dim)
        x = plan.start_mean[:, None] + jnp.matmul(plan.start_factor, normal, precision=HIGHEST)
        return State(x, jnp.zeros_like(x), particle._stationary(noise.stream(1), target.dim))

    def _step(
        self, target: Target, particle: Particle, state: State, s0: Array, s1: Array, noise: Noise, euler: bool
    ) -> State:
        inner, kick = self._kick(particle, state.inner, s0, s1, noise)
        h = s0 - s1
        if euler:
            return State(state.x + (h * self._drift(target, particle, state.x, s0) + kick), state.drift, inner)
        # Heun's rule, reusing the predictor's drift in the next step: second order for one force call.
        guess = state.x + (h * state.drift + kick)
        drift = self._drift(target, particle, guess, s1)
        return State(guess + h / 2 * (drift - state.drift), drift, inner)


class ForceLaw(Method):
    """A force on the position alone: dx/dt = D·Λ + V. A subclass supplies Λ and its potential."""

    _tolerance: ClassVar[float] = 0.12  # the largest Dτ, over the target's feature variance, without a warning

    def _force(self, target: Target, particle: Particle, x: Array, s: Array) -> Array:
        raise NotImplementedError

    def _potential(self, target: Target, particle: Particle, x: Array, s: Array) -> Array:
        raise NotImplementedError

    def _drift(self, target: Target, particle: Particle, x: Array, s: Array) -> Array:
        return particle.D * self._force(target, particle, x, s)

    def _stiffness(self, particle: Particle, s: Array, finest: Scalar) -> Array:
        return particle.D * particle._amplitude(s) / (particle.variance(s) + finest)

    def _advise(self, target: Target, particle: Particle, extent: Extent) -> None:
        alpha, limit = float(particle.D * particle.tau), self._tolerance * float(extent.feature)
        if alpha > limit:
            better = "calibrate a protocol (activejax calibrate)" if target.dim <= 3 else 'use method "velocity"'
            _checks.warn(
                f"Dτ = {alpha:.3g} is too large for the {self.name} law beside the target's finest scale "
                f"(variance {float(extent.feature):.3g}), so the samples will be biased. "
                f"Lower τ to {limit / float(particle.D):.2g} or less, or {better}, which holds at any τ."
            )


def at_each_point(fn: Callable[[Array], Array], x: Array) -> Array:
    """Apply a function of one point (dim,) to the columns of x, keeping particles on the last axis."""
    return jax.vmap(fn, in_axes=1, out_axes=-1)(x)
