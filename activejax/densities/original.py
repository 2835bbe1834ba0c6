"""The user's own log-density, which a stand-in keeps so that its samples can be held to it."""

from typing import NamedTuple, Protocol

import numpy as np

from activejax.base import checks
from activejax.base.grid import HostDensity
from activejax.base.shapes import Values
from activejax.densities.coordinates import Map, inward

_MOST_SPILLED = 0.02  # the share of particles. A table that spills more has warned of it already


class StandIn(Protocol):
    @property
    def _map(self) -> Map | None: ...

    def _to_user(self, y: Values) -> Values: ...

    def log_density(self, x: Values, var: float) -> Values: ...


class Original(NamedTuple):
    density: HostDensity  # in the user's coordinates
    has_holes: bool  # whether the stand-in may have mass where this has none
    spill: np.ndarray | None = None  # (dim,) a table's cell, by about which it blurs an edge

    def held_to(self, target: StandIn, positions: np.ndarray, lost: np.ndarray) -> None:
        """In place: bring what a table spilled over a curved edge back inside, and mark what else has no density."""
        if not self.has_holes:
            return
        rows = np.flatnonzero(~lost & ~(self.density(positions.astype(np.float64)) > -np.inf))
        if len(rows) and self.spill is not None:
            outside, y = len(rows), inward(target._map, positions[rows].T.astype(np.float64))
            turns = np.random.default_rng(0).standard_normal((96, len(y)))
            for reach, turn in zip(np.geomspace(0.3, 4, len(turns)), turns, strict=True):
                moved = target._to_user(y + (reach * self.spill * turn / np.linalg.norm(turn))[:, None]).T
                is_in = self.density(moved.astype(positions.dtype).astype(np.float64)) > -np.inf
                positions[rows[is_in]], rows, y = moved[is_in], rows[~is_in], y[:, ~is_in]
            if (moved_back := outside - len(rows)) > _MOST_SPILLED * len(lost) + 3 * outside**0.5:
                checks.warn(
                    f"{moved_back / len(lost):.0%} of the particles ended just past an edge of your density, and were "
                    "moved back in. That is more than its table explains: use the default method and steps."
                )
        lost[rows] = True

    def log_weights(self, target: StandIn, positions: np.ndarray, lost: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            gaps = self.density(positions.astype(np.float64)) - np.asarray(target.log_density(positions, 0.0))
        is_good = np.isfinite(gaps) & ~lost
        return np.where(is_good, gaps - np.median(gaps[is_good] if is_good.any() else 0), -np.inf)
