"""A Gaussian's final position is linear in the draws, so impulses in their place give its variance without noise."""

import jax
import numpy as np
import pytest

import activejax as aj
from activejax.base.pytree import pytree, replace
from activejax.engine import jobs
from activejax.engine.planning import on_grid
from activejax.solvers.base import Solver, Stepped
from activejax.solvers.heun import Heun
from tests import oracles
from tests.conftest import KEY, prepared, quietly, unit_gaussian

IMPULSE_RESPONSES = jax.jit(lambda job: jobs.integrate(job, jax.numpy.arange(400)).positions)


class Impulses:
    """Particle i gets a 1 in the i-th normal draw of the run, and 0 in all others."""

    def __init__(self, ids, step=0, stream=0):
        self.ids, self.step, self.number = ids, step, stream

    def at_step(self, step):
        return Impulses(self.ids, step)

    def stream(self, number):
        return Impulses(self.ids, self.step, self.number + number)

    def normal(self, rows):
        return 1.0 * (self.ids[None].astype(int) == (3 * self.step + 2 * self.number + np.arange(rows))[:, None])

    def uniform(self, rows):
        return jax.scipy.special.ndtr(self.normal(rows))

    def even(self, rows):
        return self.uniform(rows)

    def normal_pair(self, rows):
        return jax.numpy.split(self.at_step(self.step + 1).normal(2 * rows), 2)


@pytest.fixture(autouse=True)
def impulses(x64, monkeypatch):
    monkeypatch.setattr(jobs, "Noise", lambda seed, ids: Impulses(ids))


def fitted_order(counts, schedule="auto", solver=None, spoil=lambda table: table, thermal=0.0):
    particle, errors = aj.AOUP(0.5, 1.0, thermal), []
    wanted = oracles.final_variance(
        lambda s: oracles.gaussian_stiffness("fox", s, 0.5, 1.0, thermal), 0.5, 1.0, thermal, T=2.0
    )
    for steps in counts:
        job = quietly(prepared, KEY, unit_gaussian(), particle, "fox", steps=steps, T=2.0, schedule=schedule)
        plan, width = job.dynamics.plan, np.sqrt([[1 + oracles.blur_variance(2.0, 0.5, 1.0, thermal)]])
        plan = replace(plan, start=replace(plan.start, factor=width), solver=solver or plan.solver)
        dynamics = on_grid(replace(job.dynamics, plan=plan), plan.time_left)
        responses = IMPULSE_RESPONSES(replace(job, dynamics=replace(dynamics, table=spoil(dynamics.table))))
        errors.append(abs(np.sum(np.square(responses)) - wanted))
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


def test_the_built_in_solvers():
    def trapezium(table):
        return replace(table, weights=replace(table.weights, corrector=table.weights.decay / 2))

    counts = [12, 24, 48]
    assert fitted_order(counts) == pytest.approx(3, abs=0.3)
    assert fitted_order(counts, spoil=trapezium) < 2.3
    assert fitted_order(counts, thermal=0.3) > 1.8  # paths are then rough
    assert fitted_order([30, 60, 120], "paper") == pytest.approx(1, abs=0.2)
    assert fitted_order([30, 60, 120], "paper", Heun()) == pytest.approx(2, abs=0.2)


@pytree
class Midpoint(Solver):
    """All that a new solver takes."""

    def drift_times(self, s0, s1):
        return s0, (s0 + s1) / 2

    def step(self, x, memory, increment, drifts, weights):
        (early, middle), h = drifts, weights
        halfway = x + (h * early(x) + increment) / 2
        gradient = middle.gradient(halfway, 0 * x)
        return Stepped(x + h * middle.rate * gradient + increment, memory, gradient)


@pytree
class MistimedMidpoint(Midpoint):
    def drift_times(self, s0, s1):
        return s0, s0


def test_a_new_solver_is_one_class():
    assert fitted_order([30, 60, 120], "paper", Midpoint()) == pytest.approx(2, abs=0.2)
    assert fitted_order([30, 60, 120], "paper", MistimedMidpoint()) == pytest.approx(1, abs=0.2)
