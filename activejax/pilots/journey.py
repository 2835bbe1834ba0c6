"""Frames that take a cloud from shape to shape, let it settle, and then hold it."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from activejax.base.progress import Advance
from activejax.base.shapes import Values
from activejax.densities.target import Target
from activejax.laws.chamber import Chamber
from activejax.laws.frames import Landscape
from activejax.laws.pixels import Pixels
from activejax.particles import Particle
from activejax.particles.equivalents import memory_time
from activejax.pilots.convoy import Convoy
from activejax.pilots.route import Leg
from activejax.planners.frames import FramesPlanner
from activejax.planners.starts import Start
from activejax.storage.registry import stored

FRAMES = 96  # of a leg
_LATE_SHARE, _LATE = 0.4, 0.02  # of those, that are even in the log of the time left plus this share of the leg
_LATEST = 0.15  # of the time in which swimmers cross a feature, if that is less
SETTLING, _SETTLING_MEMORIES = 16, 3  # frames, and the time in which velocities come to suit a shape that stays
AVERAGED, _SKIPPED = 48, 8  # further frames, whose mean is the still one, but for the first few
_HOLDING_FRAME = 0.25  # of the time in which swimmers cross a feature: the length of those


@stored("journey")
class Journey(NamedTuple):
    pixels: Pixels
    borders: Values  # the time left at which each frame comes on. It is below 0 for those that settle the shape
    frames: Values  # D·𝒱. The last is the still one
    steps: Values  # that resolve each frame

    def law(self, chamber: Chamber, target: Target | None, label: str) -> Landscape:
        return Landscape(self.pixels.padded(self.frames), self.borders[1:], self.pixels, target, chamber, label)

    def planner(self, start: Start) -> FramesPlanner:
        return FramesPlanner(self.borders, self.steps, start)


Shown = list[tuple[np.ndarray, float]]  # frames, each with its step


def frame_shares(frames: int, late: float = _LATE) -> np.ndarray:
    """Of a leg, at which frames come on. They come quicker towards its end, where errors are no longer forgotten."""
    left = np.linspace(0, 1, 4096) ** 2
    clock = (1 - _LATE_SHARE) * left + _LATE_SHARE * np.log1p(left / late) / math.log1p(1 / late)
    return 1 - np.interp(np.linspace(1, 0, frames + 1), clock, left)


def frame_times(leg: Leg) -> np.ndarray:
    return leg.began + leg.duration * frame_shares(FRAMES, min(_LATE, _LATEST * leg.crossing_time() / leg.duration))


def along(convoy: Convoy, leg: Leg, times: np.ndarray, advance: Advance) -> Shown:
    shown = Shown()
    for span in itertools.pairwise(times):
        shown.append(convoy.shown(leg, *span))
        advance(1)
    return shown


def settling_time(particle: Particle) -> float:
    return _SETTLING_MEMORIES * float(memory_time(particle))


def settling_times(convoy: Convoy, leg: Leg, since: float, first: float) -> np.ndarray:
    """Of frames that grow from the `first` length to that of the holding ones."""
    last = _HOLDING_FRAME * leg.crossing_time()
    lengths = np.geomspace(min(first, last), last, SETTLING)
    more = math.ceil(np.clip((settling_time(convoy.cloud.still.swimmer) - lengths.sum()) / last, 0, 4 * SETTLING))
    return since + np.cumulative_sum(np.append(lengths, [last] * more), include_initial=True)


def still_frame(convoy: Convoy, leg: Leg, since: float, advance: Advance) -> Shown:
    times = since + _HOLDING_FRAME * leg.crossing_time() * np.arange(AVERAGED + 1)
    frames, steps = zip(*along(convoy, leg, times, advance)[_SKIPPED:], strict=True)
    return [(np.mean(frames, axis=0), float(np.median(steps)))]


def journey_of(convoy: Convoy, legs: list[Leg], advance: Advance) -> Journey:
    """From where the pilots are. A leg without a bridge only holds its shape."""
    times, shown, last = np.array([legs[0].began]), Shown(), legs[-1]
    for leg in legs:
        if leg.bridge is not None:
            shown += along(convoy, leg, own := frame_times(leg), advance)
            times = np.append(times, own[1:])
    T, first = times[-1], convoy.last_length or _LATE * last.crossing_time()
    settling = settling_times(convoy, last, T, first)
    shown += along(convoy, last, settling, lambda count: advance(count * SETTLING / (len(settling) - 1)))
    frames, steps = map(np.array, zip(*shown, *still_frame(convoy, last, settling[-1], advance), strict=True))
    return Journey(convoy.cells, T - np.append(times, settling[1:]), frames, steps)
