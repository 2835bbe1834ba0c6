"""Heun's rule, for a drift whose stiffness is not known.

    predicted = x + h·last + increment        x′ = predicted + (h/2) (drift(predicted) − last)

The drift at the predicted point serves as `last` in the next step, which gives second order for one evaluation.
"""

from collections.abc import Sequence

from activejax.base.hardware import in_memory
from activejax.base.pytree import Tree, pytree
from activejax.base.shapes import Columns, Number, Values
from activejax.solvers.base import Drift, Solver, Stepped
from activejax.storage.registry import stored


@stored("heun")
@pytree
class Heun(Solver):
    is_multistep = takes_grids = True

    def drift_times(self, s0: Values, s1: Values) -> tuple[Values]:
        return (s1,)

    def memory(self, x: Columns, gradient: Columns, rate: Number, weights: Number) -> Columns:
        return rate * gradient

    def last_drift(self, memory: Columns) -> Columns:
        return memory

    def step(
        self, x: Columns, memory: Columns, increment: Columns, drifts: Sequence[Drift], weights: Number
    ) -> Stepped:
        (drift,), h, last = drifts, weights, memory
        predicted = in_memory(x + (h * last + increment))
        gradient, total, pushed = felt(drift, predicted, last)
        return Stepped(predicted + h / 2 * (total - last), total, gradient, pushed)


def felt(drift: Drift, x: Columns, last: Columns) -> tuple[Columns, Columns, Tree]:
    """The law's gradient, the whole drift, and what the pairs keep."""
    gradient = drift.gradient(x, last / drift.rate)
    others, pushed = (0, None) if drift.other_drift is None else drift.other_drift(x)
    return gradient, drift.rate * gradient + others, pushed


@stored("heun-within-frames")
@pytree
class HeunWithinFrames(Heun):
    """For a drift that jumps from frame to frame. A step lies within one, and must not feel the next."""

    takes_grids = False

    def drift_times(self, s0: Values, s1: Values) -> tuple[Values]:
        return ((s0 + s1) / 2,)
