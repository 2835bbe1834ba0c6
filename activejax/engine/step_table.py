"""All of a run that depends on time alone, as a table with a row for each step. Row 0 has no length."""

from typing import NamedTuple

import jax
import numpy as np

from activejax.base.compiling import on_host
from activejax.base.pytree import Scalar, Tree, as_arrays, float_type, is_traced, numpy_for
from activejax.base.shapes import Values
from activejax.laws.base import Law
from activejax.laws.propulsion import Interval
from activejax.particles import Particle
from activejax.planners.base import Plan
from activejax.solvers.base import Solver

_BLOCK = 1024  # rows worked out at once, since a law's quadratures take far more memory than its rows
_HISTORY = 2  # rows before a block that its first row may depend on


class Step(NamedTuple):
    """One row; or, with a leading axis on each leaf, the whole table."""

    interval: Interval
    rates: tuple[Values, ...]  # the law's, at each of the solver's times
    coefficients: tuple[Tree, ...]
    weights: Tree  # the solver's


def step_table(law: Law, particle: Particle, swimmer: Particle, plan: Plan) -> Step:
    """For a law that is worked out for `particle`, and acts on `swimmer`."""
    fixed, times = (law.schedule(), particle, swimmer, plan.solver, plan.finest), plan.time_left
    if len(times) < 2 * _BLOCK or is_traced((fixed, times)):
        return as_arrays(_rows(*fixed, times))
    times = np.asarray(times)

    def block(rows: np.ndarray) -> Step:
        table = _rows(*fixed, times[max(rows[0] - _HISTORY, 0) : rows[-1] + 1])
        return jax.tree.map(lambda column: column[-len(rows) :].astype(float_type()), table)

    blocks = map(block, np.array_split(np.arange(len(times)), len(times) // _BLOCK))
    return as_arrays(jax.tree.map(lambda *parts: np.concatenate(parts), *blocks))


def row_of(table: Tree, index: Values) -> Tree:
    return jax.tree.map(lambda column: column[index], table)


@on_host()
def _rows(law: Law, particle: Particle, swimmer: Particle, solver: Solver, finest: Scalar, time_left: Values) -> Step:
    s0, s1 = numpy_for(time_left).concatenate([time_left[:1], time_left[:-1]]), time_left
    weights, kernel = solver.tabulate(law, particle, s0, s1, finest)
    times = solver.drift_times(s0, s1)
    return Step(
        Interval(s0, s1, law.propulsion().weights(swimmer, kernel)),
        tuple(law.rate(particle, s) for s in times),
        tuple(law.coefficients(particle, s) for s in times),
        weights,
    )
