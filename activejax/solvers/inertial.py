"""Heun's rule for particles with inertia m. The drift F gives them a momentum L, over the drag, by

    dX = F dt − dL        dL = (F − L/m) dt

That friction is integrated exactly, for an F that changes linearly within the step. So the rule is of second order
at any m, and is Heun's own at m = 0. The momentum that the noise gives is the particle's own affair.
Under the midpoint rule, F is constant within the step.
"""

from collections.abc import Sequence
from typing import NamedTuple

from activejax.base.hardware import in_memory
from activejax.base.pytree import numpy_for, pytree, replace
from activejax.base.shapes import Columns, Number, Values
from activejax.particles.integrals import free_spread, safe_ratio
from activejax.solvers.base import Drift, Solver, Stepped
from activejax.solvers.heun import Heun, felt
from activejax.solvers.midpoint import Midpoint
from activejax.storage.registry import stored


class Forced(NamedTuple):
    drift: Columns  # the last
    momentum: Columns


def responses(h: Number, inertia: Values) -> tuple[Values, Values]:
    """The share of a drift that the velocity takes up in a step: if it is constant, and if it rises from zero."""
    return -numpy_for(h, inertia).expm1(-h / inertia), safe_ratio(free_spread(h / inertia), h / inertia)


def momentum_after(memory: Forced, total: Columns, h: Number, inertia: Values) -> Columns:
    """After a step at whose end the drift is `total`."""
    whole, rising = responses(h, inertia)
    return (
        memory.momentum + whole * (inertia * memory.drift - memory.momentum) + inertia * rising * (total - memory.drift)
    )


@stored("inertial-heun")
@pytree
class InertialHeun(Solver):
    rule: Heun  # which says when the drift is taken

    is_multistep = True

    @property
    def takes_grids(self) -> bool:  # type: ignore[override]
        return self.rule.takes_grids

    def drift_times(self, s0: Values, s1: Values) -> tuple[Values, ...]:
        return self.rule.drift_times(s0, s1)

    def memory(self, x: Columns, gradient: Columns, rate: Number, weights: Number) -> Forced:
        return Forced(rate * gradient, 0 * x)

    def last_drift(self, memory: Forced) -> Columns:
        return memory.drift

    def restarted(self, old: Forced, fresh: Forced) -> Forced:
        return replace(fresh, momentum=old.momentum)

    def step(self, x: Columns, memory: Forced, increment: Columns, drifts: Sequence[Drift], weights: Number) -> Stepped:
        (drift,), h, last, is_midpoint = drifts, weights, memory.drift, isinstance(self.rule, Midpoint)

        def moved(total: Columns) -> tuple[Columns, Columns]:
            first = total if is_midpoint else last  # which may be that of another frame
            momentum = momentum_after(Forced(first, memory.momentum), total, h, drift.inertia)
            return x + (h / 2 * (first + total) + increment - (momentum - memory.momentum)), momentum

        end = moved(last)[0]
        gradient, total, pushed = felt(drift, in_memory((x + end) / 2 if is_midpoint else end), last)
        x, momentum = moved(total)
        return Stepped(x, Forced(total, momentum), gradient, pushed)
