"""What a run would do to Gaussians of every width in the target. It calls no score, so it costs nothing.

In a Gaussian each step is linear. So the solver and the swimmer take their own steps here, in NumPy and all at once, on
unit vectors of the state and of the noise. That gives each step's matrix, and those give the variances exactly.
"""

from typing import NamedTuple, cast

import jax
import numpy as np

from activejax.base.compiling import as_numpy
from activejax.base.pytree import replace
from activejax.base.time_grids import resampled
from activejax.engine.dynamics import Dynamics
from activejax.engine.step_table import step_table
from activejax.laws.ladder import ladder_of
from activejax.laws.projected import Projected
from activejax.laws.propulsion import Swimming
from activejax.particles import Particle
from activejax.particles.equivalents import aoup_of
from activejax.planners.base import Plan
from activejax.solvers.base import Drift

_MOST_STEPS = 1024  # that are followed. More would only be more accurate
_STATES, _DRAWS = 5, 4  # x, the solver's two memories, the velocity and the momentum; and the normal draws of a step


class Prediction(NamedTuple):
    variances: np.ndarray  # (kinds, rungs) at the end, over the wanted ones
    shares: np.ndarray  # (kinds,)
    greatest_drift: float  # r.m.s., on any rung


def predicted(dynamics: Dynamics) -> Prediction:
    law, plan = cast(Projected, dynamics.law), dynamics.plan
    if dynamics.steps > _MOST_STEPS:
        plan = replace(plan, time_left=resampled(plan.time_left, np.linspace(0, dynamics.steps, _MOST_STEPS + 1)))
    law, particle, swimmer = as_numpy((law.schedule(), dynamics.particle, dynamics.swimmer))
    shares, kinds = zip(*swimmer.shares_and_kinds(), strict=True)
    ladder = ladder_of(law.finest, law.widest)[1:-1]
    with np.errstate(all="ignore"):
        each = [_followed(law, particle, _as_gaussian(kind, swimmer.is_heavy()), plan, ladder) for kind in kinds]
    variances, squares = np.nan_to_num(each, nan=np.inf, posinf=np.inf).swapaxes(0, 1)
    return Prediction(variances / ladder, np.array(shares), float(squares.max() ** 0.5))


def _as_gaussian(kind: Particle, is_heavy: bool) -> Particle:
    """With the same thrust and diffusivity, which above two dimensions is the same correlation."""
    correlation = kind.velocity_correlation()
    inertia = max(float(correlation.inertia), 1e-7 * kind.tau * is_heavy)
    return aoup_of(kind.tau / correlation.decay, kind.D / correlation.decay, kind.D_thermal, float(inertia))


class _UnitNoise:
    """Each draw is the next unit vector."""

    def __init__(self, units: np.ndarray) -> None:
        self.units = iter(units)

    def stream(self, _: int) -> "_UnitNoise":
        return self

    def normal_pair(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        return next(self.units), next(self.units)

    def normal(self, rows: int) -> np.ndarray:
        return np.concatenate(self.normal_pair(rows))


def _followed(law: Projected, particle: Particle, swimmer: Particle, plan: Plan, ladder: np.ndarray) -> np.ndarray:
    """The final variance and the greatest mean square of the drift, on each rung. Arrays are (units, rungs, rows)."""
    table, solver = as_numpy(step_table(law, particle, swimmer, plan)), plan.solver
    (terms,), (rates,), size = table.coefficients, table.rates, _STATES + _DRAWS
    shifted = 0 if terms.shifted_weights is None else np.pad(terms.shifted_weights, [(0, 0), (1, 0)])
    pulls = np.sum((terms.weights + shifted) / (terms.variance[:, None] + terms.extras + ladder[:, None, None]), axis=2)
    x, first, second, velocity, momentum, *draws = units = np.eye(size)[..., None, None] + 0 * pulls
    propulsion, inertia = law.propulsion(), swimmer.velocity_correlation().inertia

    state, increment = propulsion.step(swimmer, Swimming(velocity, momentum), x, table.interval, _UnitNoise(draws))  # type: ignore[arg-type]
    memory = type(solver.memory(x, x, rates, table.weights))(first, second)
    drift = Drift(rates, lambda x, _: -pulls * x, None, inertia)
    x, memory, gradient, _ = solver.step(x, memory, increment, [drift], table.weights)
    matrices = np.stack([x, *memory, state.velocity, state.momentum, rates * gradient]).transpose(3, 2, 0, 1)

    width = np.sqrt(ladder + terms.variance[0])[:, None] * units[0, ..., :1]
    follows = 1 / (1 + inertia / swimmer.tau)
    carried, spread = inertia * swimmer.rms_thrust() * follows, (inertia * swimmer.rms_thrust()) ** 2 * follows
    rest = (spread * (1 - follows) + inertia * swimmer.D_thermal) ** 0.5
    start = [width, *solver.memory(width, 0 * width, rates[0], jax.tree.map(lambda column: column[0], table.weights))]
    start += [units[3, ..., :1], carried * units[3, ..., :1] + rest * units[4, ..., :1]]
    root = np.stack(start)[..., 0].transpose(2, 0, 1)
    covariance, greatest = root @ root.mT, 0 * ladder
    for matrix in matrices:
        moved, fresh = matrix[..., :_STATES], matrix[..., _STATES:]
        covariance = moved @ covariance[:, :_STATES, :_STATES] @ moved.mT + fresh @ fresh.mT
        greatest = np.maximum(greatest, covariance[:, -1, -1])
    return np.stack([covariance[:, 0, 0], greatest])
