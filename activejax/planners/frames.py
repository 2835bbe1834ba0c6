"""The plan for an apparatus's frames: equal steps within each, and a hold of the last."""

import numpy as np

from activejax.base.pytree import Scalar, pytree
from activejax.base.shapes import Values
from activejax.laws.base import Law
from activejax.particles import Particle
from activejax.planners.base import ROUNDING, Plan, Planner, Request
from activejax.planners.starts import Start
from activejax.solvers.heun import HeunWithinFrames


@pytree
class FramesPlanner(Planner):
    borders: Values  # of the frames, from the duration down to 0
    longest_step: Scalar
    start: Start

    has_own_duration = True

    def plan(self, law: Law, particle: Particle, request: Request) -> Plan:
        duration = float(self.borders[0])
        if request.paper or (request.T is not None and (1 - ROUNDING) * duration > request.T):
            raise ValueError(
                f"This protocol brings its own start, and lasts {duration:.4g}. Leave out schedule and T, or "
                "give a longer T to hold its last frame."
            )
        hold = 0.0 if request.T is None else max(float(request.T - duration), 0.0)
        step = float(self.longest_step) if request.steps is None else (duration + hold) / request.steps
        return Plan(stepped(np.append(self.borders, [-hold] * (hold > 0)), step), self.start, HeunWithinFrames())


def stepped(borders: np.ndarray, longest: float) -> np.ndarray:
    """Falling times that cut each span between borders into equal steps. Times below 0 hold the last frame."""
    counts = np.maximum(np.ceil(-np.diff(borders) / longest - ROUNDING), 1).astype(int)
    parts = (np.linspace(borders[i], borders[i + 1], count, endpoint=False) for i, count in enumerate(counts))
    return np.concatenate([*parts, borders[-1:]])
