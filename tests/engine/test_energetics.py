import jax
import numpy as np
import pytest

import activejax as aj
from tests.conftest import KEY, quietly, unit_gaussian

N = 4096


def mean_of(values, exact, bias=0.01):
    values = np.asarray(values, float)
    return np.mean(values) == pytest.approx(exact, abs=4 * np.std(values) / len(values) ** 0.5 + bias * abs(exact))


def settled_trap(particle, k, T):
    return aj.from_potential(lambda x, s: k / particle.D * x @ x / 2, T=T, start=[0.0])


@pytest.mark.parametrize(
    ("particle", "power"),
    [
        (aj.AOUP(0.5, 2.0, 0.3), 2 / (0.5 * (1 + 2 * 0.5))),
        (aj.RunAndTumble(0.5, 2.0), 2 / (0.5 * (1 + 2 * 0.5))),
        (aj.AOUP(0.5, 2.0, inertia=0.3), 2 / (0.5 + 0.3 + 2 * 0.5**2)),
    ],
    ids=["thermal", "tumbling", "heavy"],
)
def test_the_active_power_in_a_trap(particle, power):
    """The difference of two runs leaves out the time that it takes to settle."""
    short, long = (
        aj.sample(KEY, None, particle, N, method=settled_trap(particle, 2, T), energetics=True) for T in (5.0, 25.0)
    )
    for name in ("active_work", "heat"):
        assert mean_of((getattr(long, name) - getattr(short, name)) / 20, power)
    assert not mean_of(long.active_work / 25, particle.D / particle.tau)  # which a free swimmer would have
    np.testing.assert_allclose(long.work, 0, atol=1e-4)


@pytest.mark.parametrize("particle", [aj.AOUP(0.5), aj.Population([aj.RunAndTumble(2.0), aj.AOUP(0.3, 1.0, 1.0)])])
def test_the_work_of_dragging_a_trap_and_its_gradient(particle):
    def work(speed):
        trap = aj.from_potential(lambda x, s: 2 * (x[0] - speed * (3 - s)) ** 2 / 2, T=3.0, start=[0.0])
        work = aj.sample(KEY, None, particle, N, method=trap, energetics=True).work
        return work.mean(), work

    slope, works = jax.grad(work, has_aux=True)(4.0)
    exact = 4.0**2 * (3 - (1 - np.exp(-6)) / 2)
    assert mean_of(works, exact, 0.002) and not mean_of(works, 4.0**2 * 3)
    assert slope == pytest.approx(2 * exact / 4.0, rel=0.01)


def test_the_heat_is_what_friction_takes():
    """Without any noise, that is ∫ |dX/dt|² dt: here for heavy particles that repel, in a trap that stiffens."""
    particle, pairs = aj.AOUP(1.0, 1e-10, inertia=0.4), aj.Pairs(lambda r: 3 * (2 - r) ** 2, 3, cutoff=2.0)
    trap = aj.from_potential(lambda x, s: 1e10 * (3 - s) * x @ x / 2, T=2.0, start=[[0, 0], [0.5, 0.1], [-1, 2]])
    result = aj.sample(KEY, None, particle, 3, method=trap, interaction=pairs, energetics=True, snapshots="all")
    spans, moves = np.diff(np.asarray(result.times, float)), np.diff(np.asarray(result.snapshots, float), axis=0)
    friction = np.sum(moves[spans > 1e-4] ** 2 / spans[spans > 1e-4, None, None])
    assert result.heat.sum() == pytest.approx(friction, rel=0.005) and abs(result.work.sum() / friction - 1) > 0.2


def test_the_work_of_a_built_in_law_in_its_gauge():
    """For white noise on a unit Gaussian, U = −2D·ℓ, and the mean of ∂ℓ/∂t over the cloud is zero."""
    particle = aj.AOUP(1.0, 1e-6, 1.0)
    result = aj.sample(KEY, unit_gaussian(), particle, N, method="uncorrected", energetics=True, T=8.0)
    assert mean_of(result.work + 1, 1)
    assert mean_of(result.heat, np.log(17))  # the entropy that the cloud loses, twice


@pytest.mark.parametrize("thermal", [0.0, 0.5])
def test_steps_far_longer_than_tau_keep_the_heat_s_excess_and_its_scatter(thermal):
    """In a unit trap the active power is D/τ − D/(1 + τ). V² adds the variance 2 (D/τ)² τ in a unit of time."""
    particle, T = aj.AOUP(0.01, 1.0, thermal), 20.0
    result = aj.sample(KEY, None, particle, 4 * N, method=settled_trap(particle, 1, T), steps=256, energetics=True)
    excess = result.active_work - T / 0.01
    assert mean_of(excess, -T / 1.01, 0.02) and not mean_of(excess, 0.0)
    assert excess.var() == pytest.approx(2 * T / 0.01, rel=0.1 + thermal)


def test_heavy_swimmers_on_long_steps_are_told():
    particle = aj.AOUP(0.002, inertia=0.01)
    with pytest.warns(aj.ActivejaxWarning, match="means of active_work and heat hold"):
        aj.sample(KEY, None, particle, 8, method=settled_trap(particle, 1, 5.0), steps=128, energetics=True)


def test_fast_circling_does_the_work_of_its_speed():
    particle, trap = (
        aj.ActiveBrownian(1.0, angular_velocity=200),
        aj.from_potential(lambda x, s: x @ x / 2, T=40.0, start=[0.0, 0.0]),
    )
    assert aj.sample(KEY, None, particle, 256, method=trap, energetics=True).active_work.mean() == pytest.approx(
        80, abs=0.1
    )


def test_the_costs_of_a_trap_depend_on_no_gauge():
    """From rest at 0, the variance in a unit trap is known at every time."""
    particle, t = aj.AOUP(1.0), np.linspace(0, 4, 4001)
    variances = (1 - (1 + 2 * t) * np.exp(-2 * t)) / 2
    plain, lifted = (
        aj.sample(KEY, None, particle, N, method=aj.from_potential(fn, T=4.0, start=[0.0]), energetics=True)
        for fn in (lambda x, s: x @ x / 2, lambda x, s: x @ x / 2 + 3 * s)
    )
    assert mean_of(plain.control_cost, np.trapezoid(variances, t)) and mean_of(plain.force_work, -variances[-1] / 2)
    np.testing.assert_allclose(lifted.force_work, plain.force_work, atol=1e-3)
    np.testing.assert_allclose(lifted.work - plain.work, -12, atol=1e-2)


def test_the_force_s_work_at_small_tau_takes_few_steps():
    """For white noise it is twice the entropy that the cloud loses, in units of D."""
    result = aj.sample(KEY, unit_gaussian(), aj.AOUP(0.001), N, energetics=True, T=8.0)
    assert result.steps <= 1024 and mean_of(result.force_work, np.log(17), 0.02)


def test_energies_are_saved_and_need_a_potential(tmp_path):
    particle = aj.AOUP(0.5)
    result = aj.sample(KEY, None, particle, 8, method=settled_trap(particle, 1, 1.0), energetics=True, chunk_size=3)
    aj.save(tmp_path / "a.aj", result)
    np.testing.assert_array_equal(aj.load(tmp_path / "a.aj").heat, result.heat)
    assert result.heat.shape == (8,) and aj.sample(KEY, unit_gaussian(), aj.AOUP(0.01), 8).work is None
    with pytest.raises(ValueError, match="Energetics need a potential"):
        quietly(aj.sample, KEY, unit_gaussian(), particle, 8, method="ode", energetics=True)
