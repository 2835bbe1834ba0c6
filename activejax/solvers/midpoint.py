"""The midpoint rule, for a drift that jumps from frame to frame. A step lies within one, and feels no other.

    x′ = x + h·drift(x + (h·last + increment)/2) + increment

The last step's drift only finds the midpoint, which gives second order for one evaluation.
"""

from collections.abc import Sequence

from activejax.base.hardware import in_memory
from activejax.base.pytree import pytree
from activejax.base.shapes import Columns, Number
from activejax.solvers.base import Drift, Stepped
from activejax.solvers.heun import HeunWithinFrames, felt
from activejax.storage.registry import stored


@stored("midpoint")
@pytree
class Midpoint(HeunWithinFrames):
    def step(
        self, x: Columns, memory: Columns, increment: Columns, drifts: Sequence[Drift], weights: Number
    ) -> Stepped:
        (drift,), h, last = drifts, weights, memory
        gradient, total, pushed = felt(drift, in_memory(x + (h * last + increment) / 2), last)
        return Stepped(x + (h * total + increment), total, gradient, pushed)
