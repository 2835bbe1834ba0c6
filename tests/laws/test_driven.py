import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import activejax as aj
from activejax.methods.choice import is_small_tau, resolve
from activejax.planners.base import checked_request
from tests import oracles
from tests.conftest import KEY, unit_gaussian

DIAMOND, N = aj.targets.diamond(), 50_000


def final_variance(stiffness, variance, tau, thermal, drive, T):
    """From the closed moment equations, for D = 1 and a drift of −stiffness(s)·x."""

    def rates(t, moments):
        k = stiffness(max(T - t, 0))
        return [-2 * k * moments[0] + 2 * moments[1] + 2 * thermal, -(k + 1 / tau) * moments[1] + 1 / tau]

    start = [variance + oracles.blur_variance(drive * T, tau, 1, thermal), 0]
    return integrate.solve_ivp(rates, (0, T), start, method="LSODA", rtol=1e-6).y[0, -1]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("tau", "thermal", "drive"), [(0.3, 0.0, 2.0), (5.0, 0.0, 4.0), (100.0, 0.0, 12.0), (5.0, 0.2, 4.0)]
)
def test_the_moment_equations_close_on_the_target(tau, thermal, drive):
    variances, T = np.array([0.04, 1.0]), 8.0
    target = aj.targets.GaussianMixture([[0, 0]], [np.diag(variances)])
    force = aj.force(target, aj.AOUP(tau, 1.0, thermal), "driven", drive=drive, T=T)
    times = np.concatenate([[0], np.geomspace(1e-4, T / 2, 300), T - np.geomspace(T / 2.01, 1e-3, 60), [T]])
    ours = -np.array([force(np.ones((1, 2)), s)[0] for s in times])
    pull = drive * (thermal - np.expm1(-drive * times / tau)) + thermal
    for axis, variance in enumerate(variances):
        without = pull / (variance + oracles.blur_variance(drive * times, tau, 1, thermal))  # no term for V
        right, wrong = (
            final_variance(lambda s, k=k: np.interp(s, times, k), variance, tau, thermal, drive, T) / variance
            for k in (ours[:, axis], without)
        )
        assert right == pytest.approx(1, abs=0.025) and wrong > 1.05


def test_it_holds_at_any_tau():
    cells = oracles.diamond_cells()
    for particle in (aj.AOUP(1.0), aj.AOUP(100.0), aj.AOUP(10.0, 1.0, 0.5)):
        result = aj.sample(KEY, DIAMOND, particle, N, method="driven")
        assert result.method == "driven" and cells.ratio(result) < 1.2 and not result.lost.any()
        assert result.force_over_thrust < result.drive or particle.D_thermal
    with pytest.warns(aj.ActivejaxWarning, match="drive of 1 is too low"):
        assert cells.ratio(aj.sample(KEY, DIAMOND, aj.AOUP(100.0), N, drive=1)) > 2
    with jax.no_tracing():
        aj.sample(KEY, DIAMOND, aj.AOUP(7.0), N, method="driven")


@pytest.mark.quick
def test_what_auto_chooses():
    def chosen(particle, method="auto", **options):
        request = checked_request(**options)
        return resolve(DIAMOND, particle, method, request, is_small_tau(DIAMOND, particle, method, request)).law.name

    assert [chosen(aj.AOUP(tau)) for tau in (0.01, 0.1)] == ["shifted", "projected"]
    assert chosen(aj.ActiveBrownian(0.01)) == "projected" and chosen(aj.AOUP(0.01), drive=3) == "driven"
    assert chosen(aj.AOUP(5.0), "shifted") == chosen(aj.AOUP(5.0), schedule="paper") == "shifted"
    with pytest.raises(ValueError, match="Only the driven law"):
        chosen(aj.AOUP(1.0), "fox", drive=2)


def test_a_default_law_that_sample_would_not_choose_is_told(tmp_path):
    for call in (aj.force, aj.potential, functools.partial(aj.export, tmp_path / "a.h5", pixel_size=1.0)):
        with pytest.warns(aj.ActivejaxWarning, match="sample would choose the projected"):
            call(unit_gaussian(), aj.AOUP(0.1))
        call(unit_gaussian(), aj.AOUP(0.1), "shifted")
        call(unit_gaussian(), aj.AOUP(0.01))


def test_it_is_a_potential_whose_force_is_reported():
    particle, x = aj.AOUP(5.0), np.random.default_rng(0).normal(size=(20, 2)) * 5
    force, potential = (field(DIAMOND, particle, "driven") for field in (aj.force, aj.potential))
    np.testing.assert_allclose(force(x, 0.4), -jax.grad(lambda x: potential(x, 0.4).sum())(x), rtol=1e-3, atol=1e-3)
    result = aj.sample(KEY, DIAMOND, particle, 2048, method="driven", snapshots="all")
    squares = [
        jnp.mean(force(x, max(result.T - t, 0)) ** 2) for x, t in zip(result.snapshots, result.times, strict=True)
    ]
    assert float(result.force_over_thrust) == pytest.approx(float(max(squares) * 5) ** 0.5, rel=0.02)


def test_its_export_replays(tmp_path):
    about = aj.export(tmp_path / "driven.h5", unit_gaussian(), aj.AOUP(5.0), "driven")
    assert about["drive"] > 10
    assert np.var(aj.replay(KEY, tmp_path / "driven.h5", 16_384, substeps=2).positions) == pytest.approx(1, abs=0.05)
