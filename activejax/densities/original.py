"""The user's own log-density, which a surrogate keeps so that its samples can be held to it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from activejax.base import checks
from activejax.base.grid import HostDensity
from activejax.base.pytree import is_traced
from activejax.base.shapes import Mask, Rows, Values
from activejax.densities.coordinates import Map, inward

_MOST_SPILLED = 0.02  # the share of particles. A table that spills more has warned of it already
_TRIES, _NEAREST, _FARTHEST = 96, 0.3, 4.0  # places to move a spilled particle to, and their distances in cells
_ROOM_FOR_SPILLED, _LEAST_ROOM = 1 / 8, 64  # under jit: the share of particles that can be moved back. More are lost


class Surrogate(Protocol):
    @property
    def own_map(self) -> Map | None: ...

    def to_user(self, y: Values) -> Values: ...

    def log_density(self, x: Values, var: float) -> Values: ...


@dataclasses.dataclass(frozen=True, eq=False)
class OriginalDensity:
    density: HostDensity  # in the user's coordinates
    is_positive: Callable[[Rows], Mask]  # the same test in JAX
    has_holes: bool  # whether the surrogate may have mass where this has none
    spill: np.ndarray | None = None  # (dim,) a table's cell, by about which it blurs an edge

    def constrained(self, target: Surrogate, positions: Values, lost: Values) -> tuple[Values, Values]:
        """Bring what a table spilled over a curved edge back inside, and mark as lost what else has no density."""
        if not self.has_holes:
            return positions, lost
        return (self._traced if is_traced(positions) else self._on_host)(target, positions, lost)

    def _moves(self) -> np.ndarray:
        """Shape (tries, dim), the shortest first."""
        assert self.spill is not None
        directions = np.random.default_rng(0).standard_normal((_TRIES, len(self.spill)))
        lengths = np.geomspace(_NEAREST, _FARTHEST, _TRIES) / np.linalg.norm(directions, axis=1)
        return lengths[:, None] * self.spill * directions

    def _on_host(self, target: Surrogate, positions: np.ndarray, lost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def is_positive(points: np.ndarray) -> np.ndarray:
            return self.density(points.astype(positions.dtype).astype(np.float64)) > -np.inf

        rows = np.flatnonzero(~lost & ~is_positive(positions))
        if len(rows) and self.spill is not None:
            outside, y = len(rows), inward(target.own_map, positions[rows].T.astype(np.float64))
            for move in self._moves():
                moved = np.asarray(target.to_user(y + move[:, None])).T
                is_in = is_positive(moved)
                positions[rows[is_in]], rows, y = moved[is_in], rows[~is_in], y[:, ~is_in]
            if (moved_back := outside - len(rows)) > _MOST_SPILLED * len(lost) + 3 * outside**0.5:
                checks.warn(
                    f"{moved_back / len(lost):.0%} of the particles ended just past an edge of your density, and were "
                    "moved back in. That is more than its table explains: use the default method and steps."
                )
        lost[rows] = True
        return positions, lost

    def _traced(self, target: Surrogate, positions: Rows, lost: Mask) -> tuple[Rows, Mask]:
        """The same moves, on arrays of a fixed size. A derivative passes through a move unchanged."""
        points, n = jax.lax.stop_gradient(positions), len(positions)
        is_outside = ~lost & ~self.is_positive(points)
        if self.spill is None:
            return positions, lost | is_outside
        rows = jnp.flatnonzero(
            is_outside, size=min(n, max(math.ceil(_ROOM_FOR_SPILLED * n), _LEAST_ROOM)), fill_value=n
        )
        spilled = points.at[rows].get(mode="fill", fill_value=np.nan)
        y = inward(target.own_map, spilled.T)

        def tried(found: Rows, move: Values) -> tuple[Rows, None]:
            moved = jnp.where(jnp.isnan(found), target.to_user(y + move[:, None]).T, np.nan)
            return jnp.where(self.is_positive(moved)[:, None], moved, found), None

        found = jax.lax.scan(tried, jnp.full_like(spilled, np.nan), self._moves().astype(points.dtype))[0]
        found = jnp.full_like(points, np.nan).at[rows].set(jax.lax.stop_gradient(found), mode="drop")
        is_back = ~jnp.isnan(found[:, 0])
        return jnp.where(is_back[:, None], found + (positions - points), positions), lost | (is_outside & ~is_back)

    def log_weights(self, target: Surrogate, positions: np.ndarray, lost: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            gaps = self.density(positions.astype(np.float64)) - np.asarray(target.log_density(positions, 0.0))
        is_good = np.isfinite(gaps) & ~lost
        return np.where(is_good, gaps - np.median(gaps[is_good] if is_good.any() else 0), -np.inf)
