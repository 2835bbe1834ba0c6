"""The contract of a solver: one step of dx = drift dt + noise increment."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from activejax.base.pytree import Scalar, Tree
from activejax.base.shapes import Columns, Number, Values
from activejax.laws.base import Law
from activejax.particles import Particle
from activejax.particles.damping import Kernel


class Drift(NamedTuple):
    """The law at one time, whose drift is `rate` × `gradient`, and what else decides how a particle moves."""

    rate: Number
    gradient: Callable[[Columns, Columns], Columns]  # of the positions, and a forecast of the gradient there
    # Of pairs and a flow, with what the pairs keep for the next step. The exponential rule takes neither.
    other_drift: Callable[[Columns], tuple[Columns, Tree]] | None = None
    inertia: Values = None

    def __call__(self, x: Columns) -> Columns:
        return self.rate * self.gradient(x, 0 * x)


class Stepped(NamedTuple):
    x: Columns
    memory: Tree
    gradient: Columns  # the one that was taken at the last of the solver's times
    pushed: Tree = None  # what `other_drift` gave to keep


class Solver:
    """A subclass supplies `drift_times` and `step`. A multistep rule also supplies `memory`.

    A run begins with a step of no length, from the memory of a zero gradient. That fills the memory.
    """

    adds_move = True  # whether its step adds to x what does not depend on x, but for the drift
    is_multistep = False  # whether it extrapolates from earlier steps
    takes_grids = False  # whether it has one time a step, at its end, and steps so few that grids of the drift pay

    def drift_times(self, s0: Values, s1: Values) -> tuple[Values, ...]:
        """The times left at which a step from s0 to s1 evaluates the drift."""
        raise NotImplementedError

    def tabulate(self, law: Law, particle: Particle, s0: Values, s1: Values, finest: Scalar) -> tuple[Tree, Kernel]:
        """For all steps at once: the weights that `step` gets, and how it weighs the noise within a step."""
        return s0 - s1, Kernel.flat(s0, s1)

    def memory(self, x: Columns, gradient: Columns, rate: Number, weights: Tree) -> Tree:
        """What to remember of particles with no past, which have this gradient at the end of a step."""
        return ()

    def last_drift(self, memory: Tree) -> Columns:
        """The whole drift where it was last taken. Only a rule whose steps are watched must know it."""
        raise NotImplementedError

    def restarted(self, old: Tree, fresh: Tree) -> Tree:
        """The memory of a particle that was moved by hand, from its old one and that of a particle with no past."""
        return fresh

    def step(self, x: Columns, memory: Tree, increment: Columns, drifts: Sequence[Drift], weights: Tree) -> Stepped:
        raise NotImplementedError
