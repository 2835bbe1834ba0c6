"""The frames of tweezers: a transport within their limits and on their clock, which ends on its still frame."""

import numpy as np

from activejax.base.progress import Advance
from activejax.base.shapes import Values
from activejax.laws.pixels import Pixels
from activejax.pilots import journey
from activejax.pilots.transporting import Task, convoy_for, legs_for

_ON_THE_WAY, _SETTLING = 40, 24  # different frames, at most
_MOST_SETTLING = 0.5  # of T. The cloud arrives early, so that its velocities suit the still frame by the end
WORK = _ON_THE_WAY + _SETTLING + journey.SETTLING + journey.AVERAGED


def clock_times(count: int, rate: float, settling: float) -> tuple[np.ndarray, float]:
    """When the different ones of so many frames come on, and their end. And when the cloud is to arrive."""
    arrival = count - min(max(round(min(settling * rate, _MOST_SETTLING * count)), 1), count - 1)
    way = arrival * journey.frame_shares(_ON_THE_WAY)
    ticks = np.concatenate([way, np.linspace(arrival, count - 1, _SETTLING), [count]])
    return np.unique(ticks.round()) / rate, arrival / rate


def tweezed(task: Task, cells: Pixels, times: np.ndarray, arrival: float, seed: Values, advance: Advance) -> Values:
    """A frame for each span between these times, and a step that resolves the last."""
    ground, convoy = convoy_for(task, seed, cells)
    (leg,) = legs_for(task._replace(limits=task.limits._replace(max_drift=None)), ground, convoy, [arrival])
    convoy.begin()
    shown = journey.along(convoy, leg, times, lambda count: advance(count * (_ON_THE_WAY + _SETTLING) / len(times)))
    held = journey.journey_of(convoy, [leg.staying(ground, task.particle, leg.shape, times[-1])], advance)
    return np.stack([*(frame for frame, _ in shown[:-1]), held.frames[-1]]), held.steps[-1]
