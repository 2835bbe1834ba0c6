"""Plan a transport: refuse what cannot be done, choose the times, steer pilots, and try the frames on fresh ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from activejax.base import checks
from activejax.base.progress import progress_bar
from activejax.base.shapes import Rows, Values
from activejax.engine.planning import Setup, outlined, resolved_plan
from activejax.laws.chamber import Chamber
from activejax.laws.pixels import Pixels
from activejax.particles import Pairs, Particle
from activejax.particles.equivalents import time_to_spread
from activejax.pilots import journey
from activejax.pilots.cloud import PilotCloud, one_step
from activejax.pilots.convoy import Convoy, Limits
from activejax.pilots.distance import check_way, least_distance, speed_limit
from activejax.pilots.ends import End
from activejax.pilots.ground import Ground, cells_for, ground_for
from activejax.pilots.journey import Journey
from activejax.pilots.route import Leg, Shape, leg_to
from activejax.pilots.trial_run import Figures, is_poor, measured, misplaced
from activejax.planners.base import Request
from activejax.planners.frames import FramesPlanner
from activejax.planners.starts import GivenStart, Start

NAME = "transport"
PILOTS, _PILOTS_WITH_PAIRS = 2**18, 2**16  # the first add about 7% to the noise of 50,000 samples
_FEWEST_RELAXATIONS = 4  # of a feature's variance, in the duration that is chosen where there is no limit
_TRIED_SHARE, _MOST_TRIES, _TRIED_RATIO = 0.25, 8, 1.3  # in the search for the soonest T
_NEAR_ENOUGH = 0.015  # the mass that is misplaced then
_WORTH_WAITING = 0.85  # the share of it that a longer T may leave


class Task(NamedTuple):
    chamber: Chamber
    particle: Particle
    start: Start
    start_points: Rows
    ends: list[End]
    limits: Limits = Limits()
    interaction: Pairs | None = None


def convoy_for(task: Task, seed: Values, cells: Pixels | None = None) -> tuple[Ground, Convoy]:
    feature, has_edges = min(end.feature for end in task.ends), any(end.has_edges for end in task.ends)
    ground = ground_for(task.chamber, cells or cells_for(task.chamber, feature, has_edges))
    still = one_step(ground, task.particle, task.interaction, task.start)
    cloud = PilotCloud(ground, still, PILOTS if task.interaction is None else _PILOTS_WITH_PAIRS, seed)
    step = task.chamber.longest_step(task.particle)
    if task.interaction is not None:  # contacts are most common in the shapes
        planner = FramesPlanner(np.array([64 * step, 0]), step, GivenStart(task.ends[-1].points[: 2**14]))
        request, particle = Request(interaction=task.interaction), task.particle
        tried = outlined(*resolved_plan(Setup(still.law, planner, particle), request), particle, particle, request)
        step = float(np.median(-np.diff(tried.plan.time_left)))
    return ground, Convoy(cloud, task.limits, step)


def legs_for(task: Task, ground: Ground, convoy: Convoy, durations: list[float | None]) -> list[Leg]:
    """A duration of None is chosen: as short as the limit on the force allows, or else one that needs little force."""
    shapes = [Shape(ground.masses(end.points), end.feature, end.has_edges) for end in task.ends]
    firsts, cap = [ground.masses(task.start_points), *(shape.masses for shape in shapes[:-1])], task.limits.max_drift
    distances, limits = [], []
    for first, shape, duration in zip(firsts, shapes, durations, strict=True):
        check_way(ground, first, shape.masses)
        distances.append(distance := least_distance(ground, first, shape.masses))
        limits.append(least := 0.0 if cap is None else speed_limit(ground, task.particle, cap, distance))
        if duration is not None and duration < least:
            raise ValueError(
                f"T = {duration:.3g} is too short: particles must travel {distance:.3g} (r.m.s.), so the speed "
                f"limit at a max_drift of {cap:.3g} is T = {least:.3g}. Pass None for T, to get the soonest that works."
            )
    legs, is_searched = list[Leg](), cap is not None and None in durations
    if is_searched:
        convoy.begin(_TRIED_SHARE)
    for first, shape, duration, distance, least in zip(firsts, shapes, durations, distances, limits, strict=True):
        began = legs[-1].began + legs[-1].duration if legs else 0.0

        def lasting(duration: float) -> Leg:
            return leg_to(ground, task.particle, first, shape, (began, began + duration), distance)  # noqa: B023

        if duration is None and cap is not None:
            guess = max(2 * distance / cap, float(time_to_spread(task.particle, shape.feature)), _TRIED_RATIO * least)
            legs.append(_soonest(convoy, lasting, guess, least))
        else:
            gentle = time_to_spread(task.particle, distance**2 + _FEWEST_RELAXATIONS * shape.feature)
            legs.append(lasting(duration or float(gentle)))
        if is_searched and len(legs) < len(shapes):
            journey.along(convoy, legs[-1], journey.frame_times(legs[-1]), lambda _: None)
    return legs


def _soonest(convoy: Convoy, lasting: Callable[[float], Leg], duration: float, least: float) -> Leg:
    """Down from this duration while the shape is reached; or up until it is, or until time no longer helps."""

    def tried(duration: float) -> tuple[float, Leg]:
        leg, copy = lasting(duration), convoy.copied()
        journey.along(copy, leg, journey.frame_times(leg), lambda _: None)
        return misplaced(leg, copy.found), leg

    error, leg = tried(duration)
    ratio = 1 / _TRIED_RATIO if error <= _NEAR_ENOUGH else _TRIED_RATIO
    for _ in range(_MOST_TRIES):
        if ratio * leg.duration < least or (ratio > 1 and error <= _NEAR_ENOUGH):
            break
        other = tried(ratio * leg.duration)
        if other[0] > max(_NEAR_ENOUGH, _WORTH_WAITING * error * (ratio > 1)):
            break
        error, leg = other
    return leg


def transported(task: Task, durations: list[float | None], seed: Values, progress: bool) -> tuple[Journey, Figures]:
    """It warns if fresh particles miss a shape."""
    total = len(durations) * journey.FRAMES + journey.SETTLING + journey.AVERAGED
    with progress_bar("Planning the transport", 1.1 * total, progress) as advance:
        ground, convoy = convoy_for(task, seed)
        legs = legs_for(task, ground, convoy, durations)
        convoy.begin()
        found = journey.journey_of(convoy, legs, advance)
        figures = measured(convoy.cloud, found, legs, task.ends)
        advance(0.1 * total)
    worst = max(figures, key=lambda one: one["total_variation"] / one["floor"])
    _warn_if_poor(task, worst, figures[-1])
    return found, figures[-1]


def _warn_if_poor(task: Task, worst: Figures, last: Figures) -> None:
    misses, slips = is_poor(worst["total_variation"], worst["floor"]), is_poor(last["held"], last["floor"])
    if not (misses or slips or last["lost"]):
        return
    if not slips or worst["total_variation"] > 2 * last["held"]:
        cure = "Give a longer T"
    elif task.limits.max_drift is not None:
        cure = "Raise max_drift, or enlarge or smooth the shape"
    else:
        cure = "Enlarge or smooth the shape, or take a smaller chamber" + " or fewer particles" * bool(task.interaction)
    checks.warn(
        f"The transport is poor: fresh particles have a total variation of {worst['total_variation']:.3f} from the "
        f"target, and {last['held']:.3f} when held, where exact draws have {worst['floor']:.3f}"
        + (f", and {last['lost']:.2%} were lost" if last["lost"] else "")
        + f". {cure}."
    )
