"""The contract between a method and the engine."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from activejax.base.fusion import in_memory
from activejax.base.pytree import Scalar, Tree
from activejax.base.shapes import Columns, Mask, Number, PerParticle, Values
from activejax.densities.coordinates import Map, outward
from activejax.densities.extent import wrapped
from activejax.densities.target import Target, check_target
from activejax.laws.schedule import Plan, Request
from activejax.laws.stepping import Step, unstiff_steps
from activejax.particles import Particle
from activejax.particles.noise import Noise

Slope = Callable[[Columns], Columns]


class State(NamedTuple):
    x: Columns
    aim: Columns
    inner: Tree  # what the method's noise remembers
    older: Columns | None = None  # the aim before that, under the exponential rule


Moved = tuple[State, Columns]  # the next state, and the slope that was taken


class Motion:
    """Particles follow dx = drift·dt + kick. A subclass supplies the drift, and the kick if not the particle's.

    Time runs backwards here: `s` is the time left.
    """

    name: str
    target: Target | None  # what the particles should end up as, if that is known
    score_calls = 0  # in one slope. A JVP counts as two
    why_lost = "they diverged or left the target's region, most likely as the steps are too long. Raise steps"

    @property
    def dim(self) -> int:
        return check_target(self.target).dim

    def drift(self, particle: Particle, x: Columns, s: Number) -> Columns:
        raise NotImplementedError

    def for_run(self, particle: Particle, request: Request) -> Self:
        """The method with all settled that depends on the particle and on what the user fixed."""
        if request.drive is not None:
            raise ValueError(f"Only the driven law has a drive, and the method is {self.name}. Leave out one of them.")
        return self

    def plan(self, particle: Particle, request: Request) -> Plan:
        raise NotImplementedError

    def check(self, particle: Particle) -> None:
        """Refuse what this method cannot do."""

    def advise(self, particle: Particle, plan: Plan, request: Request) -> None:
        """Warn of what it would do badly. The plan may be traced."""

    def suited_to(self, plan: Plan) -> Self:
        """The form of this method to integrate on the plan's grid."""
        return self

    def steps(self, particle: Particle, plan: Plan) -> Step:
        return unstiff_steps(plan.time_left, plan.euler)

    def bare(self) -> "Motion":
        """What takes the same steps, given their table. Methods that share it share a compiled program."""
        return self

    def ready(self, terms: Tree) -> Tree:
        """A step's terms, with any further work done that needs no particles."""
        return terms

    def slope(self, particle: Particle, x: Columns, terms: Tree) -> Columns:
        """The drift over the step's rate."""
        return self.drift(particle, x, terms)

    def probed(self, x: Columns, state: State, step: Step) -> Columns:
        """Where the slope is taken for particles at x."""
        return x

    def start(self, particle: Particle, plan: Plan, noise: Noise) -> State:
        x = plan.start.place(noise.stream(0))
        return State(x, jnp.zeros_like(x), particle._stationary(noise.stream(1), self.dim))

    def kick(self, particle: Particle, inner: Tree, step: Step, noise: Noise) -> tuple[Tree, Columns]:
        if step.kick is None:
            return particle._step(inner, step.s0 - step.s1, noise)
        return particle._damped_step(inner, step.kick, noise)

    def step(self, particle: Particle, state: State, step: Step, noise: Noise, look_up: Slope | None = None) -> Moved:
        """By the rule in `stepping`."""
        inner, kick = self.kick(particle, state.inner, step, noise)
        if state.older is None:
            move, forecast = step.weight * state.aim, state.aim
        else:
            trend = state.aim - state.older
            move = step.weight * (state.aim - state.x) + step.trend_weight * trend
            forecast = state.aim + step.growth * trend
        guess = in_memory(state.x + (move + kick))
        probe = self.probed(guess, state, step)
        slope = in_memory(self.slope(particle, probe, step.terms) if look_up is None else look_up(probe))
        aim = step.rate * slope if state.older is None else guess + step.width * slope
        x = guess if step.corrector is None else guess + step.corrector * (aim - forecast)
        return State(x, aim, inner, None if state.older is None else state.aim), slope

    def gauge(self, before: State, after: State, slope: Columns, step: Step) -> Number | None:
        """A figure of the whole cloud to keep from each step, if the method wants one."""
        return None

    def effort(self, particle: Particle, gauges: Values) -> tuple[Scalar | None, Scalar | None]:
        """The drive, and the greatest r.m.s. force over the thrust, from gauges (chunks, steps), if known."""
        return None, None

    def observe(self, particle: Particle, state: State, s: Number) -> tuple[Columns, Columns]:
        """Positions and self-propulsion velocities."""
        return state.x, particle._velocity(state.inner)

    def lost(self, particle: Particle, x: Columns) -> Mask:
        """Not finite, or farther from the target's box than its own width and a few persistence lengths."""
        if self.target is None:
            return ~jnp.isfinite(x).all(axis=0)
        extent = self.target._extent()
        x = wrapped(x, extent.circles)
        margin = jnp.max(extent.high - extent.low) + 3 * jnp.sqrt(particle.D * particle.tau)
        return ~jnp.all((x > extent.low[:, None] - margin) & (x < extent.high[:, None] + margin), axis=0)

    def coordinates(self) -> Map | None:
        return None

    def circles(self) -> Values:
        """The periodic axes, as in an `Extent`."""
        return None

    def box(self) -> Values:
        """The corners (2, dim) of the chamber, if there is one."""
        return None

    def to_user(self, x: Columns) -> Columns:
        return outward(self.coordinates(), wrapped(x, self.circles()))[0]

    def floats_per_particle(self) -> int:
        """The width of the largest array in a step, by which chunks are sized for the cache."""
        return self.dim


class ForceLaw(Motion):
    """A force on the position alone: dx/dt = D·Λ + V. A subclass supplies Λ and its potential."""

    def force(self, particle: Particle, x: Columns, s: Number) -> Columns:
        raise NotImplementedError

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        raise NotImplementedError

    def require_potential(self) -> None:
        """Refuse if the force is not a gradient."""

    def drift(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return particle.D * self.force(particle, x, s)


class Steering:
    """What a user can pass as `method` in place of a name."""

    def _method(self, target: Target | None, particle: Particle) -> Motion:
        raise NotImplementedError


def at_each_point(fn: Callable[[Array], Array], x: Columns) -> Array:
    """Apply a function of one point (dim,) to the columns of x, keeping particles on the last axis."""
    return jax.vmap(fn, in_axes=1, out_axes=-1)(x)
