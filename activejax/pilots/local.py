"""Give the projected law its local potential."""

import math
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base.compiling import mapped, rehearsed
from activejax.base.hardware import CHUNK
from activejax.base.pytree import Tree, as_arrays, float_type, numpy_for, pytree, replace
from activejax.base.shapes import Columns, Rows, Values
from activejax.base.time_grids import padded_rows
from activejax.engine.dynamics import Dynamics
from activejax.engine.gradient_grids import at_full_size, empty_grids, filling
from activejax.engine.planning import filled
from activejax.engine.scan import scanned
from activejax.engine.step_table import row_of
from activejax.laws.base import Law
from activejax.laws.local_potential import LocalPotential
from activejax.laws.projected import Projected
from activejax.particles import Particle
from activejax.particles.noise import Noise
from activejax.pilots.course import GHOSTS, Course, course_for
from activejax.pilots.effort import Effort
from activejax.pilots.steering import Steerer
from activejax.planners.starts import GaussianStart, GivenStart, NoisedStart

ROWS = 128  # the pilots' table is padded to a multiple of this
_SEED_STEP = np.array([[0x9E3779B1, 0]], np.uint32)  # from one cloud to the next


@pytree
class _LookedUp(Law):
    """The law of pilots that find all their drift in grids. It has no target, so one program serves every target."""

    name, target = "pilots", None


@pytree
class _LocalAlone(Law):
    local: LocalPotential

    target = None

    def gradient(self, particle: Particle, x: Columns, coefficients: Tree) -> Columns:
        return row_of(self.local, coefficients).gradient(x)


def with_level_local(dynamics: Dynamics, effort: Effort) -> Dynamics:
    """With the shapes that it has once it is fitted."""
    if not effort.pilots:
        return dynamics
    ones = np.ones((dynamics.steps + 1, dynamics.law.dim), float_type())
    values = np.zeros((len(ones), *[effort.cells + GHOSTS] * dynamics.law.dim), float_type())
    return _with(dynamics, LocalPotential(values, -ones, ones, ones))


def fitting(empty: Dynamics, effort: Effort, seed: Values, is_on_path: bool = False) -> Callable[[Rows], Dynamics]:
    """Begins to compile. Given samples of the target, the result gives the dynamics with their grids filled.

    With `is_on_path`, the pilots begin as those samples under noise, and not at the plan's start.
    """
    law, seeds = (
        cast(Projected, empty.law),
        seed[None] + np.arange(effort.clouds, dtype=np.uint32)[:, None] * _SEED_STEP,
    )
    rows, is_looked_up = ROWS * math.ceil((empty.steps + 1) / ROWS), law.dim <= 2 and empty.interaction is None
    grids = empty.grids or (empty_grids(law, empty.particle, empty.plan, is_forced=True) if is_looked_up else None)
    last_row = grids.last_row if grids and is_looked_up else np.int32(empty.steps)
    course = course_for(empty, effort.cells, effort.pilots, rows, last_row)

    def for_pilots(dynamics: Dynamics, reference: Values) -> Dynamics:
        start, table = dynamics.plan.start, dynamics.table
        if is_on_path:
            start = NoisedStart(GivenStart(reference), course.stages.variance[0])
        elif isinstance(start, GaussianStart) and start.periodic_axes is None:
            start = replace(start, periodic_axes=np.zeros((2, law.dim)))
        if is_looked_up:
            dynamics = replace(dynamics, law=_LookedUp(), grids=at_full_size(dynamics.grids, rows))  # type: ignore[arg-type]
            table = replace(table, coefficients=(None,))
        plan = replace(dynamics.plan, start=start, time_left=padded_rows(dynamics.plan.time_left, rows))
        return as_arrays(replace(dynamics, plan=plan, table=padded_rows(table, rows)))

    stand_in = for_pilots(replace(empty, grids=grids), np.zeros((effort.references, law.dim)))
    rehearsed(_steered, CHUNK, (stand_in, course), seeds[0])

    def fitted(reference: Rows) -> Dynamics:
        dynamics = filled(replace(empty, grids=grids))
        shared = for_pilots(dynamics, reference), course.towards(reference)
        clouds = mapped(_steered, CHUNK, shared, seeds, shared[0].law.calls_host())()
        local = _held(jax.tree.map(lambda leaf: leaf.mean(axis=0), clouds), last_row, empty.table.rates[-1])
        if empty.grids is None:
            return _with(empty, local)
        numbers, alone = np.arange(empty.steps + 1, dtype=np.int32), _LocalAlone(padded_rows(local, rows))
        return replace(_with(empty, local), grids=filling(dynamics.grids, alone, None, numbers)())  # type: ignore[arg-type]

    return fitted


@jax.jit
def _steered(shared: tuple[Dynamics, Course], seed: Array) -> LocalPotential:
    dynamics, course = shared
    noise = Noise(seed, jnp.arange(course.pilots, dtype=np.uint32))
    first, observers = dynamics.placed(noise, noise), {"local": Steerer(course)}
    return scanned(dynamics, first, noise, observers, "little", course.last_row).records["local"]


def _held(local: LocalPotential, last_row: Values, rates: Values) -> LocalPotential:
    """After the last row that was steered, the cloud's details are too fine for the cells, and the drift is held."""
    xp, rows = numpy_for(local), np.arange(len(rates))
    rates, last_row = xp.asarray(rates), xp.asarray(last_row)
    steered = xp.where(rows > last_row, xp.maximum(last_row - 1, 0), rows)
    local, scales = row_of(local, steered), rates[steered] / rates
    return replace(local, values=local.values * scales.reshape(-1, *[1] * local.low.shape[1]))


def _with(dynamics: Dynamics, local: LocalPotential) -> Dynamics:
    """The table has a place among the local potential's times for each row, and those are now its own."""
    law = replace(cast(Projected, dynamics.law), local=as_arrays(local), local_times=dynamics.plan.time_left)
    (terms,) = dynamics.table.coefficients
    places = as_arrays(np.arange(dynamics.steps + 1.0))
    return replace(dynamics, law=law, table=replace(dynamics.table, coefficients=(replace(terms, place=places),)))
