"""The plan for an apparatus's frames: equal steps within each, and a hold of the last."""

import numpy as np

from activejax.base.pytree import known, pytree
from activejax.base.shapes import Values
from activejax.laws.base import Law
from activejax.particles import Particle
from activejax.planners.base import MAX_STEPS, ROUNDING, Plan, Planner, Request
from activejax.planners.starts import Start
from activejax.solvers.midpoint import Midpoint


@pytree
class FramesPlanner(Planner):
    borders: Values  # of the frames, from the duration down to 0, or below it for those that settle the shape
    longest_step: Values  # one for all, or one for each frame and one for the last as it is held
    start: Start

    has_own_duration = can_hold = True

    def plan(self, law: Law, particle: Particle, request: Request) -> Plan:
        duration, borders = float(self.borders[0]), np.asarray(self.borders, float)
        if request.paper or (request.T is not None and (1 - ROUNDING) * duration > request.T):
            raise ValueError(
                f"This protocol brings its own start, and lasts {duration:.4g}. Leave out schedule and T, or "
                "give a longer T to hold its shape."
            )
        hold = held_for(request, duration)
        longest = (
            np.resize(self.longest_step, len(borders)) if request.steps is None else (duration + hold) / request.steps
        )
        return Plan(stepped(borders, longest, hold), self.start, Midpoint())


def held_for(request: Request, duration: float) -> float:
    """By how much the request's T is longer."""
    if (T := known(request.T)) is None and request.T is not None:
        raise ValueError("The time for which a shape is held sets the steps, so T cannot be traced. Give a number.")
    return 0.0 if T is None or (1 + ROUNDING) * duration >= T else float(T) - duration


def stepped(borders: np.ndarray, longest: Values, hold: float, slack: float = ROUNDING) -> np.ndarray:
    """Falling times down to −hold, which cut each span between borders into equal steps."""
    borders = np.append(borders[borders > slack * borders[0] - hold], -hold)
    lengths = -np.diff(borders)
    counts = np.maximum(np.ceil(lengths / np.ravel(longest)[: len(lengths)] - 1e-4), 1)
    if counts.sum() > MAX_STEPS:
        raise ValueError(f"A run of {borders[0] + hold:.3g} takes over {MAX_STEPS:,} steps. Hold it for less long.")
    parts = (np.linspace(borders[i], borders[i + 1], int(count), endpoint=False) for i, count in enumerate(counts))
    return np.concatenate([*parts, borders[-1:] + 0.0])
