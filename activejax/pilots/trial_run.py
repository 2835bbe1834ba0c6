"""What a journey's frames do to particles that took no part in finding them."""

import math

import numpy as np

from activejax.base.pytree import as_arrays
from activejax.pilots.cloud import PilotCloud
from activejax.pilots.ends import End
from activejax.pilots.journey import Journey
from activejax.pilots.route import Leg

Figures = dict[str, float]
_SHARE = 1 / 8  # of the pilots' number
_BIN = 0.8  # in widths of a feature
_BIN_AT_EDGES = 0.5  # finer, since the error then lies along a line
_PER_BIN = 60  # particles, at least, in a typical one


def measured(cloud: PilotCloud, journey: Journey, legs: list[Leg], ends: list[End]) -> list[Figures]:
    """For each leg. The last has the error after the shape has been held for as long again as it took."""
    cloud, T = cloud.afresh(_SHARE), float(journey.borders[0])
    hold = max(legs[-1].duration, -2 * float(journey.borders[-1]))
    borders, seen = np.append(journey.borders, -hold), {}
    for frame, step, s0, s1 in zip(journey.frames, journey.steps, borders[:-1], borders[1:], strict=True):
        seen[T - s1] = cloud.show(
            as_arrays(journey.pixels.padded(frame[None])), s0 - s1, math.ceil((s0 - s1) / step - 1e-4)
        )

    def figures(leg: Leg, end: End) -> Figures:
        cells = _bin_size(leg, _BIN_AT_EDGES if end.has_edges else _BIN, cloud.size)
        arrived = seen[min(seen, key=lambda time: abs(time - leg.began - leg.duration))]
        exact = cloud.size * leg.ground.masses(end.points[: cloud.size])
        error, held, floor = (_variation(one / cloud.size, leg, cells) for one in (arrived, seen[T + hold], exact))
        found = {"total_variation": error, "floor": floor, "held": held, "lost": cloud.lost()}
        return found | {"cell": cells * float(leg.ground.cells.spacing().max()), "n": float(cloud.size)}

    return list(map(figures, legs, ends))


def is_poor(error: float, floor: float) -> bool:
    return error > 1.5 * floor + 0.015


def misplaced(leg: Leg, counts: np.ndarray) -> float:
    """The total variation from the leg's shape, less what chance would give."""
    n = counts.sum()
    cells = _bin_size(leg, _BIN, n)
    chance = np.sum(np.sqrt(_binned(leg.shape.masses, cells) / (2 * np.pi * n)))
    return float(max(_variation(counts / n, leg, cells) ** 2 - chance**2, 0) ** 0.5)


def _bin_size(leg: Leg, widths: float, n: float) -> int:
    """In cells."""
    masses, cell = leg.shape.masses, float(leg.ground.cells.spacing().max())
    return max(
        round(widths * leg.shape.feature**0.5 / cell),
        math.ceil((_PER_BIN / n / np.sum(masses**2)) ** (1 / masses.ndim)),
    )


def _variation(shares: np.ndarray, leg: Leg, cells: int) -> float:
    return float(np.abs(_binned(shares - leg.shape.masses, cells)).sum() + max(1 - shares.sum(), 0)) / 2


def _binned(masses: np.ndarray, cells: int) -> np.ndarray:
    for axis, size in enumerate(masses.shape):
        masses = np.add.reduceat(masses, np.arange(0, size, cells), axis)
    return masses
