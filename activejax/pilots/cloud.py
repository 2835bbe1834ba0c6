"""A cloud of pilots that is shown one frame after another, and counted after each."""

import copy
import math
from concurrent.futures import Future

import jax
import numpy as np
from jax import Array, lax

from activejax.base.compiling import program
from activejax.base.hardware import CHUNK, programs_at_once, quickest_batch
from activejax.base.pytree import as_arrays, replace
from activejax.base.shapes import Values
from activejax.base.threads import on_all_cores
from activejax.engine.dynamics import Dynamics, Particles
from activejax.engine.planning import on_plan
from activejax.engine.step_table import Step, row_of, step_table
from activejax.laws.frames import Landscape
from activejax.particles import Pairs, Particle
from activejax.particles.noise import Noise
from activejax.particles.pairs import in_whole_systems
from activejax.pilots.ground import Ground
from activejax.planners.base import Plan
from activejax.planners.starts import Start
from activejax.solvers.midpoint import Midpoint

_LEAST_CHUNKS = 2  # one for each of two cores


def one_step(ground: Ground, particle: Particle, interaction: Pairs | None, start: Start) -> Dynamics:
    """Under a level frame."""
    level = ground.cells.padded(np.zeros((1, *ground.cells.shape)))
    law = Landscape(level, np.zeros(0), ground.cells, chamber=ground.chamber)
    return on_plan(law, particle, Plan(np.array([1.0, 0.0]), start, Midpoint()), interaction)


class PilotCloud:
    """It begins to compile as soon as it is made."""

    def __init__(self, ground: Ground, still: Dynamics, pilots: int, seed: Values) -> None:
        chunk = min(int(quickest_batch(ground.chamber.dim, True)), pilots // _LEAST_CHUNKS)
        chunk = in_whole_systems(chunk, still.interaction)
        self.ids = np.arange(chunk * math.ceil(pilots / chunk), dtype=np.uint32).reshape(-1, chunk)
        self.ground, self.still, self.seed = as_arrays(ground), still, np.asarray(seed)
        self.steps, self.chunks, self._tables = 0, list[Particles](), dict[float, Step]()
        self._placing = program(_placed, CHUNK, still, self.seed, self.ids[0])
        shapes = jax.eval_shape(_placed, still, self.seed, self.ids[0])
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        self._moving: Future = program(_moved, CHUNK, *self._shared(still.law.frames, 0.0, 1), self.ids[0], blank)  # type: ignore[attr-defined]

    def begin(self, share: float = 1.0) -> None:
        """At the start, perhaps with only a share of the pilots."""
        ids = self.ids[: math.ceil(share * len(self.ids))]
        self.chunks = [self._placing.result()(self.still, self.seed, some) for some in ids]

    def copied(self) -> "PilotCloud":
        other = copy.copy(self)
        other.chunks = list(self.chunks)
        return other

    def afresh(self, share: float) -> "PilotCloud":
        """Other particles at the start."""
        other = self.copied()
        other.seed = ~self.seed
        other.begin(share)
        return other

    def lost(self) -> float:
        return float(np.mean([~np.isfinite(np.asarray(chunk.x)).all(axis=0) for chunk in self.chunks]))

    @property
    def size(self) -> int:
        return self.ids[: len(self.chunks)].size

    def show(self, felt: Array, duration: float, steps: int) -> np.ndarray:
        """A frame with its ghost pixels, for so many steps. Gives the counts at the end."""
        shared, compiled = self._shared(felt, duration, steps), self._moving.result()

        def move(numbers: np.ndarray) -> np.ndarray:
            moved = [compiled(*shared, self.ids[number], self.chunks[number]) for number in numbers]
            for number, (chunk, _) in zip(numbers, moved, strict=True):
                self.chunks[number] = chunk
            return sum(np.asarray(counts) for _, counts in moved)  # type: ignore[return-value]

        self.steps += steps
        shares = np.array_split(np.arange(len(self.chunks)), min(programs_at_once(), len(self.chunks)))
        return sum(on_all_cores(move, shares))  # type: ignore[return-value]

    def _shared(self, felt: Values, duration: float, steps: int) -> tuple:
        h = float(np.float32(duration / steps))
        if h not in self._tables:
            plan = replace(self.still.plan, time_left=np.array([h, 0.0]))
            self._tables[h] = step_table(self.still.law, self.still.particle, self.still.swimmer, plan)
        law, plan = replace(self.still.law, frames=felt), replace(self.still.plan, start=None)
        still = replace(self.still, law=law, plan=plan, table=self._tables[h])
        return self.ground, still, self.seed, np.array([self.steps + 1, self.steps + 1 + steps], np.int32)


@jax.jit
def _placed(still: Dynamics, seed: Array, ids: Array) -> Particles:
    return still.placed(Noise(seed, ids), Noise(seed, ids))


@jax.jit
def _moved(
    ground: Ground, still: Dynamics, seed: Array, span: Array, ids: Array, cloud: Particles
) -> tuple[Particles, Array]:
    step, noise = row_of(still.table, 1), Noise(seed, ids)
    cloud = lax.fori_loop(span[0], span[1], lambda index, cloud: still.advanced(cloud, index, step, noise)[0], cloud)
    return cloud, ground.counts(cloud.x)
