"""The Euler-Maruyama rule, of first order, as in the paper.

x′ = x + h·drift(x) + increment
"""

from collections.abc import Sequence

from activejax.base.pytree import Tree, pytree
from activejax.base.shapes import Columns, Number, Values
from activejax.solvers.base import Drift, Solver, Stepped
from activejax.storage.registry import stored


@stored("euler")
@pytree
class Euler(Solver):
    def drift_times(self, s0: Values, s1: Values) -> tuple[Values]:
        return (s0,)

    def step(self, x: Columns, memory: Tree, increment: Columns, drifts: Sequence[Drift], weights: Number) -> Stepped:
        (drift,), h = drifts, weights  # with pairs or a flow, Heun's rule takes over
        gradient = drift.gradient(x, 0 * x)
        return Stepped(x + (h * drift.rate * gradient + increment), memory, gradient)
