"""The default law. Each accuracy test has a control that takes the swimmers away, or gives it the wrong ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import activejax as aj
from activejax.engine.planning import resolved_plan
from activejax.methods.choice import resolve
from activejax.pilots import preparing
from activejax.planners.base import Request
from tests import oracles
from tests.conftest import KEY, quietly, unit_gaussian, without_swimming
from tests.plain_integrator import plainly_integrated

DIAMOND, CELLS, N = aj.targets.diamond(), oracles.diamond_cells(), 65_536
FOUR = aj.targets.GaussianMixture(
    [[-3, 0, 0, 0], [3, 1, 0, 0]], [0.25 * np.eye(4), np.diag([1, 2, 0.5, 1])], [0.3, 0.7]
)


@pytest.mark.parametrize("particle", [aj.AOUP(0.1), aj.AOUP(5.0), aj.AOUP(30.0), aj.AOUP(5.0, 1.0, 0.05)], ids=str)
def test_the_swimmers_make_the_samples_at_any_tau(particle):
    result, run = aj.sample(KEY, DIAMOND, particle, N), aj.simulation(DIAMOND, particle)
    assert (result.method, result.drive) == ("projected", 1) and not result.lost.any()
    assert CELLS.ratio(result) < 1.2 and result.force_over_thrust < 2 and run.activity(KEY) > 0.7
    assert CELLS.ratio(without_swimming(run, particle, N)) > 5


def test_the_driven_law_has_no_need_of_them():
    run = aj.simulation(DIAMOND, aj.AOUP(5.0), "driven")
    assert run.activity(KEY) < 0.1 and CELLS.ratio(without_swimming(run, aj.AOUP(5.0), N)) < 1.3


def test_lost_particles_have_no_activity():
    run = quietly(aj.simulation, aj.targets.diamond(), aj.AOUP(30.0), "fox")
    with pytest.warns(aj.ActivejaxWarning, match="activity is NaN"):
        assert np.isnan(run.activity(KEY))


def test_the_activity_of_a_well():
    """Particles that start spread over a unit well keep exp(−kT) of their places."""
    particle, T = aj.AOUP(1e-3), 0.5
    well = aj.from_potential(lambda x, s: x @ x / 2, T=T, start=unit_gaussian())
    assert aj.simulation(None, particle, well).activity(KEY) == pytest.approx(1 - np.exp(-2 * T), abs=0.04)


def test_the_force_is_a_gradient_and_holds_in_another_integrator():
    particle, x = aj.AOUP(5.0), 6 * np.random.default_rng(0).normal(size=(50, 2))
    run = aj.simulation(DIAMOND, particle)
    for time_left in (0.0, 0.37, 50.0):
        slopes = jax.grad(lambda x, s=time_left: run.potential(x, s).sum())(x)
        np.testing.assert_allclose(run.force(x, time_left), -slopes, rtol=2e-3, atol=2e-4)
    np.testing.assert_allclose(aj.force(DIAMOND, particle, "auto")(x, 0.37), run.force(x, 0.37), rtol=1e-5)
    assert CELLS.ratio(plainly_integrated(KEY, run, particle, 16_384, 4)) < 1.2
    assert CELLS.ratio(plainly_integrated(KEY, run, particle, 16_384, 4, is_swimming=False)) > 5


def test_the_fit_is_kept_and_particles_stay_independent(monkeypatch):
    whole = aj.sample(KEY, DIAMOND, aj.AOUP(5.0), N).positions
    monkeypatch.setattr(preparing, "fitting", None)
    np.testing.assert_allclose(
        aj.sample(KEY, DIAMOND, aj.AOUP(5.0), 1000, chunk_size=77).positions, whole[:1000], atol=2e-3
    )
    inside = jax.jit(lambda key: aj.sample(key, DIAMOND, aj.AOUP(5.0), 1000).positions)(KEY)
    np.testing.assert_allclose(inside, whole[:1000], atol=2e-3)


def test_a_swimmer_of_fixed_speed_on_a_sharp_target():
    target, particle = aj.targets.letter_t(), aj.RunAndTumble(1.0)
    result, cells = aj.sample(KEY, target, particle, 32_768), oracles.letter_cells()
    assert cells.ratio(result) < 1.3 and result.force_over_thrust < 2.5 and not result.lost.any()
    run = aj.simulation(target, particle)
    assert cells.ratio(without_swimming(run, particle, 32_768)) > 5
    assert all((run.force([[2.0, 0], [5.0, -3]], left)[:, 0] < 0).all() for left in (0.1, 1e-3, 1e-4, 0.0))  # inwards


def moments_of_modes(x):
    x, is_first = np.asarray(x), np.asarray(x)[:, 0] < -1
    return is_first.mean(), np.array([x[is_first].std(axis=0), x[~is_first].std(axis=0)])


def test_modes_of_unequal_width_in_more_dimensions():
    widths, run = np.sqrt(np.diagonal(FOUR.covariances, axis1=1, axis2=2)), aj.simulation(FOUR, aj.AOUP(2.0))
    weight, found = moments_of_modes(aj.sample(KEY, FOUR, aj.AOUP(2.0), N).positions)
    assert weight == pytest.approx(0.3, abs=0.015) and np.abs(found / widths - 1).max() < 0.05 and run.drive < 3
    assert np.abs(moments_of_modes(without_swimming(run, aj.AOUP(2.0), N).positions)[1] / widths - 1).max() > 0.3


@pytest.mark.parametrize("dim", [1, 4])
def test_a_short_run_from_given_points(dim):
    """The velocities start afresh there. A planned run that is restarted is prepared again for that."""
    target, particle, T = unit_gaussian(dim), aj.AOUP(1.0), 0.5
    start, run = (1 + particle.variance(T)) ** 0.5 * jax.random.normal(KEY, (N, dim)), aj.simulation(target, particle)
    for method in ("auto", run):
        result = aj.sample(jax.random.key(1), target, particle, N, start=start, T=T, method=method)
        assert result.positions.var() == pytest.approx(1, abs=0.02)
    same_force = aj.from_potential(lambda x, left: run.potential(x, left), T=T, start=start)
    assert aj.sample(jax.random.key(1), None, particle, 4096, method=same_force, steps=20).positions.var() < 0.85


def test_a_planned_run_with_another_target():
    run = aj.simulation(DIAMOND, aj.AOUP(5.0))
    aj.sample(KEY, aj.targets.diamond(), aj.AOUP(5.0), N, method=run)
    with pytest.warns(aj.ActivejaxWarning, match="planned for another target"):
        aj.sample(KEY, unit_gaussian(2), aj.AOUP(5.0), N, method=run)


def test_modes_of_width_one_and_a_hundredth():
    target = aj.targets.GaussianMixture([[-2, 0], [2, 1]], [np.eye(2), 1e-4 * np.eye(2)])
    z = (np.asarray(aj.sample(KEY, target, aj.AOUP(1.0), N).positions) - [2, 1]) / 0.01
    z = z[np.abs(z).max(axis=1) < 8]
    assert len(z) / N == pytest.approx(0.5, abs=0.015) and np.abs([z.mean(axis=0), z.std(axis=0) - 1]).max() < 0.06


def test_under_jit_vmap_and_grad(hasty):
    def spread(mean, tau):
        target = aj.targets.GaussianMixture(jnp.full((1, 16), mean), np.eye(16)[None])
        x = aj.sample(KEY, target, aj.AOUP(tau), 2048, method="projected", steps=23).positions
        return x.mean() + x.var()

    taus = np.array([0.5, 3.0], np.float32)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(spread, (0, 1)), (None, 0)))(0.5, taus)
    np.testing.assert_allclose(values, [spread(0.5, tau) for tau in taus], rtol=1e-3)
    np.testing.assert_allclose(values, 1.5, atol=0.05)
    np.testing.assert_allclose(slopes, [[1, 1], [0, 0]], atol=0.02)  # an unfitted law's variance would change with τ


def test_the_derivative_of_the_weights_matches_a_difference():
    def weights(tau):
        return resolved_plan(resolve(DIAMOND, aj.AOUP(tau), "projected", Request()), Request())[0].weights

    differences = (weights(2.002) - weights(1.998)) / 0.004
    assert np.quantile(np.abs(jax.jvp(weights, (2.0,), (1.0,))[1] - differences), 0.95) < 0.003 < differences.max()


def test_the_drive_rises_only_as_far_as_it_must():
    """Above three dimensions nothing in the fit changes a mode's shape, and a long run at one speed needs that."""

    class Reversing(aj.Particle):
        def start(self, key, dim):
            return jax.random.rademacher(key, (dim,), float)

        def turn(self, key, velocity, u):
            return jnp.where(jax.random.bernoulli(key, (1 + jnp.exp(-u)) / 2, velocity.shape), velocity, -velocity)

    def kurtosis(method, **options):
        result = quietly(aj.sample, KEY, target, Reversing(3.0), N, method=method, **options)
        return np.mean(np.asarray(result.positions) ** 4), result.drive

    target = unit_gaussian(4)
    found, chosen = kurtosis("auto")
    assert (
        found == pytest.approx(3, abs=0.25) and 1 < chosen < aj.simulation(target, Reversing(3.0), "driven").drive / 3
    )
    assert kurtosis("projected")[0] < 2.5
    with pytest.warns(aj.ActivejaxWarning, match="misplaces about .* Raise drive"):
        aj.simulation(target, Reversing(3.0), "projected")


@pytest.mark.parametrize(("distance", "weight"), [(20, 0.01), (100, 0.001)])
def test_a_rare_distant_mode_gets_its_weight(distance, weight):
    target, n = aj.targets.GaussianMixture([[0.0], [distance]], np.ones((2, 1, 1)), [1 - weight, weight]), 2**19
    for particle, method in ((aj.AOUP(0.01), "auto"), (aj.AOUP(1.0), "driven"), (aj.AOUP(1.0), "auto")):
        share = np.mean(aj.sample(KEY, target, particle, n, method=method).positions > distance / 2)
        assert share == pytest.approx(weight, abs=4 * (weight / n) ** 0.5), (particle, method)


def test_it_is_exported_and_animated(tmp_path):
    target, particle, n = unit_gaussian(), aj.AOUP(3.0), 16_384
    about = aj.export(tmp_path / "a.h5", target, particle, "projected")
    assert (about["method"], about["drive"]) == ("projected", 1)
    assert np.var(aj.replay(KEY, tmp_path / "a.h5", n, substeps=2).positions) == pytest.approx(1, abs=0.05)
    result = aj.sample(KEY, DIAMOND, aj.AOUP(5.0), N, snapshots=3)
    aj.plots.animate(tmp_path / "a.gif", result, DIAMOND, aj.AOUP(5.0))
    assert (tmp_path / "a.gif").stat().st_size > 10_000


def test_the_command_shows_who_did_the_work(command):
    status, text = command("sample --config diamond --tau 5 --against fox -n 65536 --out a")
    assert status == 0 and "With projected: force 1.0" in text and "With fox: force" in text and "activity 0.9" in text
    assert "raised" not in text and (aj.read_samples("a/samples.csv").values.shape == (65_536, 2))
    assert command("sample --config a/settings.toml --method driven -n 64 --out b")[1].count("overpowers") == 1
