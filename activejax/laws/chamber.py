"""`Chamber`: where swimmers are, and how its walls and obstacles stop them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.ndimage import map_coordinates
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.grid import Grid
from activejax.base.hardware import in_memory
from activejax.base.loops import repeat
from activejax.base.pytree import Scalar, assemble, assign, numpy_for, pytree, static
from activejax.base.shapes import Columns, Flags, PerParticle, Ranges, Values
from activejax.densities.extent import wrapped
from activejax.laws.chamber_maps import PointFunction, flow_table, solid_cells
from activejax.laws.obstacles import Obstacles
from activejax.particles import Particle
from activejax.particles.equivalents import time_to_spread
from activejax.storage.registry import Saveable, stored

_MOST_STRIDES = 12  # squared, in one step beside an obstacle. A particle that would need more is lost
_STEP_IN_STRIDES, _STEP_IN_SIDES = 1.5, 1 / 64  # how far a step should take a particle, at most
_MOST_REBOUND = 4  # strides, too few to get through another solid and as far again from it


class _Place(NamedTuple):
    x: Columns
    distance: PerParticle
    normal: Columns


@stored("closed-chamber")
@pytree
class Chamber(Saveable):
    """Where swimmers are. They slide along its walls and its obstacles, and never pass through one.

    Args:
        box: a (low, high) pair for each of 1 to 3 axes.
        periodic: one flag, or one for each axis. An axis that is not periodic has walls.
        obstacles: a function of one point (dim,) that is true inside a solid; or a boolean picture over the box, with
            its top row first as in `from_image`. In 3-D that is a stack of pictures, from the lowest z up.
        flow: a function of one point that gives a velocity, which carries particles as a current or gravity does.

    Examples:
        >>> tube = aj.Chamber([(0, 8), (0, 2)], periodic=(True, False), flow=lambda x: (x[1] * (2 - x[1]), 0))
        >>> cloud = aj.forward(jax.random.key(0), [[4.0, 1.0]] * 100, aj.AOUP(1.0), 5.0, chamber=tube).positions
        >>> bool(cloud.min() >= 0), bool(cloud[:, 1].max() <= 2)
        (True, True)
    """

    low: Values
    high: Values
    periodic: tuple[bool, ...] = static()
    solids: Obstacles | None
    velocities: Values  # of the flow, (dim, x, y, z), on nodes from wall to wall; or None

    def __init__(
        self,
        box: Ranges,
        periodic: Flags = False,
        obstacles: PointFunction | ArrayLike | None = None,
        flow: PointFunction | None = None,
    ) -> None:
        low, high = checks.ranges("box", box, None)
        if not 1 <= len(low) <= 3:
            raise ValueError(
                f"A chamber has 1 to 3 axes, and this box has {len(low)}. Give a (low, high) pair for each."
            )
        wraps = tuple(checks.flags("periodic", periodic, len(low)).tolist())
        solid = None if obstacles is None else solid_cells(obstacles, low, high)
        if solid is not None and solid.all():
            raise ValueError("The obstacles fill the whole chamber. They must be true inside a solid, and only there.")
        velocities = None if flow is None else flow_table(flow, low, high, solid)
        fields = {"low": low, "high": high, "periodic": wraps, "solid": solid, "flow": velocities}
        assign(self, **vars(self.from_stored(fields)))

    def to_stored(self) -> dict[str, Any]:
        solid = None if self.solids is None else self.solids.is_solid
        return {"low": self.low, "high": self.high, "periodic": self.periodic, "solid": solid, "flow": self.velocities}

    @classmethod
    def from_stored(cls, fields: dict[str, Any], dim: int = 0, network: object = None) -> "Chamber":
        low, high, periodic, solid = (fields[name] for name in ("low", "high", "periodic", "solid"))
        solids = None
        if solid is not None and solid.any():
            solids = Obstacles.on(Grid.of_cells(low, high, solid.shape, np.array(periodic)), solid)
        return assemble(cls, low=low, high=high, periodic=periodic, solids=solids, velocities=fields["flow"])

    def __repr__(self) -> str:
        edges = " and ".join(sorted({"periodic axes" if wraps else "walls" for wraps in self.periodic}))
        more = [name for name, part in (("obstacles", self.solids), ("a flow", self.velocities)) if part is not None]
        return f"<Chamber in {self.dim}-D with {', '.join([edges, *more])}>"

    @property
    def dim(self) -> int:
        return len(self.periodic)

    def periodic_axes(self) -> Values:
        if not any(self.periodic):
            return None
        ends = numpy_for(self.low).stack([self.low, self.high - self.low])
        return ends * np.array(self.periodic, ends.dtype)[None]

    def wrapped(self, x: Values) -> Values:
        return wrapped(x, self.periodic_axes())

    def within_walls(self, x: Values) -> Values:
        xp = numpy_for(x, self.low)
        return xp.where(np.array(self.periodic)[:, None], x, xp.clip(x, self.low[:, None], self.high[:, None]))

    def _shares(self, x: Columns) -> Columns:
        return (self.wrapped(x) - self.low[:, None]) / (self.high - self.low)[:, None]

    def sensed(self, x: Values) -> tuple[PerParticle, Columns]:
        """The distance to the nearest obstacle, and the direction away from it."""
        assert self.solids is not None
        return self.solids.sensed(self._shares(x), self.high - self.low)

    def holds(self, x: Values) -> Values:
        """Which of these columns are within the walls and clear of the obstacles."""
        return (self.within_walls(x) == x).all(axis=0) & self.is_clear(x)

    def is_clear(self, x: Values) -> Values:
        """Of the obstacles."""
        return np.ones(x.shape[1], bool) if self.solids is None else self.sensed(x)[0] > -self.solids.tolerance

    def kept_clear(self, x: Values, clearance: Scalar = 0.0) -> Values:
        """The nearest place within the walls that is this far from an obstacle."""
        x = self.within_walls(x)
        if self.solids is None:
            return x
        distance, normal = self.sensed(x)
        return self.within_walls(x + (clearance - distance).clip(min=0)[None] * normal)

    def admitted(self, x: Columns) -> Columns:
        """For particles that are placed anywhere. One for which no free place is found is lost."""
        x = self.kept_clear(self.kept_clear(self.kept_clear(x)))
        return x if self.solids is None else jnp.where(self.is_clear(x)[None], x, np.nan)

    def flow_at(self, x: Columns) -> Columns:
        places = list(self._shares(x) * (np.array(self.velocities.shape[1:], x.dtype)[:, None] - 1))
        return in_memory(jnp.stack([map_coordinates(part, places, 1, "nearest") for part in self.velocities]))

    def slid(self, before: Columns, after: Columns, roughness: Values, chance: Columns) -> Columns:
        """Where a move ends that would take free particles from `before` to `after`.

        A rough path touches a surface and leaves it again within a step. With a variance of `roughness` and the uniform
        draws `chance`, that is the exact reflection of a Brownian bridge (Lépingle 1995). A smooth path just slides.
        """
        move = after - before
        spread = jnp.sqrt(move**2 - 2 * roughness * jnp.log(chance) + 1e-30)
        low, high = self.low[:, None] + (spread + move) / 2, self.high[:, None] - (spread - move) / 2
        rebounded = self.within_walls(jnp.where(after < low, low, jnp.minimum(after, high)))
        after = jnp.where(np.array(self.periodic)[:, None] | ~jnp.isfinite(after), after, rebounded)
        after = jnp.where(jnp.isfinite(move), after, np.nan)
        return after if self.solids is None else self._round_obstacles(before, after - before, roughness, chance[:1])

    def _round_obstacles(self, x: Columns, move: Columns, roughness: Values, chance: Columns) -> Columns:
        assert self.solids is not None
        stride, length, (distance, normal) = self.solids.stride, jnp.sqrt(_dot(move, move) + 1e-30), self.sensed(x)
        strides = in_memory(jnp.where(distance > length, 1, jnp.ceil(length / stride)))
        is_sound, tolerance = strides <= _MOST_STRIDES**2, self.solids.tolerance
        most = jnp.max(jnp.where(is_sound, strides, 1))

        def slide(number: Array, here: _Place) -> _Place:
            trial = self.within_walls(here.x + move / strides[None])
            depth, out = self.sensed(trial)
            trial = in_memory(self.within_walls(trial - jnp.minimum(depth, 0)[None] * out))
            there, is_past_middle = _Place(trial, *self.sensed(trial)), (depth < 0) & (_dot(out, here.normal) < 0)
            is_made = (number < strides) & (there.distance > -tolerance) & ~is_past_middle
            return jax.tree.map(
                lambda new, old: jnp.where(lax.broadcast_to_rank(is_made, new.ndim), new, old), there, here
            )

        def slides(group: Array, here: _Place) -> _Place:
            done = _MOST_STRIDES * group.astype(most.dtype)
            return repeat(lambda k, here: slide(done + k.astype(most.dtype), here), here, most - done, _MOST_STRIDES)

        x, distance, normal = repeat(slides, _Place(x, distance, normal), jnp.ceil(most / _MOST_STRIDES), _MOST_STRIDES)
        away = _dot(move, normal)
        gap = (away + jnp.sqrt(away**2 - 2 * (roughness * jnp.log(chance))[0] + 1e-30)) / 2
        lift = jnp.clip(gap - jnp.maximum(distance, away), 0, _MOST_REBOUND * stride)
        lifted = in_memory(self.within_walls(x + lift[None] * normal))
        x = jnp.where((self.sensed(lifted)[0] >= distance + lift / 2)[None], lifted, x)
        return jnp.where(is_sound[None], x, np.nan)

    def fastest_flow(self) -> Values:
        return 0.0 if self.velocities is None else (self.velocities**2).sum(axis=0).max() ** 0.5

    def longest_step(self, particle: Particle) -> float:
        """In which neither swimming nor the flow takes a particle far, beside the chamber and its thinnest solid."""
        reach = _STEP_IN_SIDES * float(np.min(self.high - self.low))
        reach = reach if self.solids is None else min(reach, _STEP_IN_STRIDES * float(self.solids.stride))
        return min(float(time_to_spread(particle, reach**2)), reach / (float(self.fastest_flow()) + 1e-30))


def _dot(first: Columns, second: Columns) -> PerParticle:
    return functools.reduce(jnp.add, first * second)


def checked_chamber(chamber: object) -> Chamber | None:
    if chamber is not None and not isinstance(chamber, Chamber):
        raise ValueError(f"chamber must be Chamber(box), not {type(chamber).__name__}.")
    return chamber
