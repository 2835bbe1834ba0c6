"""The contract of a law: particles follow dX/dt = drift(X, s) + V + √(2 D_t) η, where s is the time left."""

from collections.abc import Callable
from typing import Self

import jax
from jax import Array

from activejax.base.pytree import Tree, numpy_for, pytree
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.densities.target import Target, check_target
from activejax.laws.propulsion import Propulsion
from activejax.laws.space import Space
from activejax.particles import Particle


class Law:
    """A subclass supplies `drift`. All else has a default."""

    name: str
    target: Target | None  # what the particles should end up as, if that is known
    score_calls: float | None = 0  # in one drift on average, or None if only the user knows. A JVP counts as two
    has_frames = False  # whether its drift jumps from one step to the next
    holds_on = False  # whether it has a drift of its own at a time left below 0
    may_hide_walls = False  # whether its force may have parts so thin that a step passes over them
    couples_rows = False  # whether one particle's drift may depend on the others
    why_lost = "they diverged or left the target's region, most likely as the steps are too long. Raise steps"

    @property
    def dim(self) -> int:
        return check_target(self.target).dim

    def drift(self, particle: Particle, x: Columns, s: Number) -> Columns:
        raise NotImplementedError

    def propulsion(self) -> Propulsion:
        return Propulsion()

    def space(self) -> Space:
        return Space()

    def calls_host(self) -> bool:
        return bool(getattr(self.target, "host_batch", None))

    def check(self, particle: Particle) -> None:
        """Refuse what this law cannot do."""

    def prepared(self, particle: Particle, time_left: Values, finest: Values) -> Self:
        """With all that it works out before a run on this time grid, which resolves this variance."""
        return self

    # The same drift as rate(s) × gradient(x, coefficients(s)), so that what depends on time alone is done once.

    def schedule(self) -> "Law":
        """A light object with this law's functions of time alone."""
        return _Unscheduled()

    def rate(self, particle: Particle, s: Values) -> Values:
        return numpy_for(s).ones_like(s)

    def coefficients(self, particle: Particle, s: Values) -> Tree:
        return s

    def precompute(self, coefficients: Tree) -> Tree:
        """The coefficients of one time, with the work done that needs the target but no particles."""
        return coefficients

    def gradient(self, particle: Particle, x: Columns, coefficients: Tree) -> Columns:
        return self.drift(particle, x, coefficients)

    def evaluation_point(self, x: Columns, coefficients: Tree, forecast: Columns) -> Columns:
        """Where the gradient is taken for particles at x, given the solver's forecast of it."""
        return x


@pytree
class _Unscheduled(Law):
    pass


class ForceLaw(Law):
    """A force on the position alone: the drift is D·Λ, with Λ = −∇𝒱."""

    def force(self, particle: Particle, x: Columns, s: Number) -> Columns:
        raise NotImplementedError

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        raise NotImplementedError

    def require_potential(self) -> None:
        """Refuse if the force is not a gradient."""

    def drift(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return particle.D * self.force(particle, x, s)


def at_each_point(fn: Callable[[Array], Array], x: Columns) -> Array:
    """Apply a function of one point (dim,) to the columns of x, keeping particles on the last axis."""
    return jax.vmap(fn, in_axes=1, out_axes=-1)(x)


def floats_per_particle(law: Law) -> int:
    """The width of the largest array in a drift."""
    return law.dim if law.target is None else law.target.floats_per_particle()
