"""Samples of a target to steer by and to check against.

They are those of the projected law for a swimmer that has no memory to speak of, so they need no program of their own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from activejax.base.pytree import numpy_for, replace
from activejax.base.shapes import Rows, Values
from activejax.densities.target import Target, extent_of
from activejax.engine import chunks
from activejax.engine.dynamics import Dynamics
from activejax.engine.jobs import MOST_MEASURED, Job
from activejax.engine.planning import Setup, filled, outlined, resolved_plan
from activejax.engine.running import outcome_of
from activejax.laws.projected import Projected
from activejax.particles import Particle
from activejax.particles.base import BuiltInSwimmer
from activejax.particles.equivalents import aoup_of
from activejax.planners.base import Request
from activejax.planners.noise_path import NoisePathPlanner
from activejax.planners.starts import GaussianStart

# At this drive the law is the probability flow, and an even start gives samples that are far more even than chance.
# A learned score is not quite consistent, and it takes noise to mend that, so it keeps a drive of 1.
_FLOW_DRIVE = 1e4
_SHORT_RUN = 1e-3  # Dτ over the feature variance


class Ending(NamedTuple):
    points: Rows  # in the space where particles move, with NaN for the lost
    greatest_drift: Values  # r.m.s., on one axis


def reference_points(
    target: Target,
    seed: Values,
    n: int,
    steps: int | None = None,
    like: Particle | None = None,
    shaped: Callable[[Dynamics], Dynamics] = lambda dynamics: dynamics,
) -> Rows:
    """A later run shares their program, if its swimmers are `like` these and its dynamics are `shaped` so."""
    extent, drive = extent_of(target), 1.0 if target.is_network else _FLOW_DRIVE
    particle = aoup_of(_SHORT_RUN * extent.feature, 1.0)
    if isinstance(like, BuiltInSwimmer) and like.has_plain_form():
        particle = replace(like, tau=particle.tau, D=1.0, D_thermal=0.0)
    setup, request = (
        Setup(Projected.for_run(target, particle, drive, None), NoisePathPlanner(), particle),
        Request(steps),
    )
    law, plan = resolved_plan(setup, request)
    if isinstance(plan.start, GaussianStart):
        plan = replace(plan, start=replace(plan.start, is_even=1.0))
    empty = outlined(law, plan, particle, particle, request)
    dynamics = filled(empty, lambda dynamics: chunks.begin_compiling(*_work(shaped(dynamics), seed, n)))
    return ending(shaped(dynamics), seed, n).points


def ending(dynamics: Dynamics, seed: Values, n: int) -> Ending:
    outcome = outcome_of(*_work(dynamics, seed, n), False)
    points = numpy_for(outcome).where(outcome.lost[:, None], np.nan, outcome.positions)
    return Ending(points, (outcome.drift_squares.sum(axis=0).max() / (min(n, MOST_MEASURED) * dynamics.law.dim)) ** 0.5)


def _work(dynamics: Dynamics, seed: Values, n: int) -> tuple[Job, int, int]:
    """In the chunks of a user's likely run, of some ten thousand particles."""
    job = Job(dynamics, seed, seed, None, np.uint32(MOST_MEASURED), np.False_)
    return job, n, chunks.default_chunk(job, 2 * n, False)
