"""What the cases in pairs have found, each in its plainest form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import activejax as aj
from tests.conftest import KEY, quietly, unit_gaussian

N = 20_000


def noised(variance, dim=2):
    return aj.targets.GaussianMixture([[0.0] * dim], [(1 + variance) * np.eye(dim)])


def test_a_circling_swimmer_takes_off_its_own_noise():
    swimmer = aj.ActiveBrownian(1.0, angular_velocity=1.0)
    result = aj.sample(KEY, unit_gaussian(2), swimmer, N, start=noised(swimmer.variance(1.0)), T=1.0)
    assert np.var(result.positions) == pytest.approx(1, abs=4 * N**-0.5)


def test_fresh_velocities_and_a_narrow_start_are_told():
    swimmer = aj.AOUP(1.0)
    with pytest.warns(aj.ActivejaxWarning, match="up to 45% too large"):
        result = aj.sample(KEY, unit_gaussian(2), swimmer, N, method="velocity", start=noised(2 / np.e), T=1.0)
    assert np.var(result.positions) == pytest.approx(1.45, abs=0.05)
    with pytest.warns(aj.ActivejaxWarning, match="not the target under noise"):
        aj.sample(KEY, unit_gaussian(2), swimmer, N, method="ode", start=noised(0.8 * (1 + 2 / np.e) - 1), T=1.0)


def test_a_planned_run_tells_of_a_start_that_comes_later():
    swimmer = aj.AOUP(1.0)
    run = aj.simulation(unit_gaussian(2), swimmer, "ode", T=1.0)
    on_path, narrow = noised(swimmer.variance(1.0)), noised(0.8 * (1 + 2 / np.e) - 1)
    result = aj.sample(KEY, None, None, N, method=run, start=on_path)
    assert np.var(result.positions) == pytest.approx(1, abs=4 * N**-0.5)
    with pytest.warns(aj.ActivejaxWarning, match="not the target under noise"):
        aj.sample(KEY, None, None, N, method=run, start=narrow)
    with pytest.warns(aj.ActivejaxWarning, match="not the target under noise"):
        run.init(KEY, 8, start=narrow)


def test_a_density_with_limits_in_real_space_takes_pairs(hasty):
    pairs = aj.Pairs(lambda r: 1e-3 * (1 - r) ** 2, size=4, cutoff=1.0)
    box = aj.from_log_density(lambda x: 0 * x[0], 1, support=[(0, 3)], coordinates="physical")
    x = quietly(aj.sample, KEY, box, aj.AOUP(0.01), 4000, method="driven", interaction=pairs).positions
    assert x.min() >= 0 and x.max() <= 3 and np.var(x) == pytest.approx(0.75, abs=0.05)


def test_a_circling_swimmer_has_energetics_under_jit(hasty):
    trap = aj.from_potential(lambda x, _: x @ x / 2, T=1.0, start=[0.0, 0.0])
    swimmer = aj.ActiveBrownian(1.0, angular_velocity=2.0)

    def heat(key):
        return aj.sample(key, None, swimmer, 8, method=trap, steps=16, energetics=True).heat

    np.testing.assert_allclose(jax.jit(heat)(KEY), heat(KEY), rtol=1e-3, atol=1e-4)


def test_a_trained_model_in_real_space_takes_pairs(hasty):
    rows, pairs = np.random.default_rng(0).normal(size=(500, 2)), aj.Pairs(lambda r: (1 - r) ** 2, size=4, cutoff=1.0)

    def run(rows):
        model = aj.train(KEY, rows, steps=0)
        return aj.sample(KEY, model, aj.AOUP(0.01), 8, method="driven", interaction=pairs, steps=16)

    assert np.isfinite(quietly(run, rows).positions).all()
    with pytest.raises(ValueError, match="equalise=False"):
        quietly(run, rows * [1, 10])


@pytest.mark.parametrize(
    ("make", "method"),
    [(lambda: aj.from_log_density(lambda x: -jnp.sum(x**2), 1), "fox"), (lambda: unit_gaussian(129), "driven")],
    ids=["a table's tails", "a mixture on its own axes"],
)
def test_a_run_whose_law_reshapes_its_target_is_saved(make, method, tmp_path, hasty):
    run = aj.simulation(make(), aj.AOUP(0.005), method)
    aj.save(tmp_path / "run.aj", run)
    first, again = (aj.sample(KEY, None, None, 8, method=one).positions for one in (run, aj.load(tmp_path / "run.aj")))
    np.testing.assert_allclose(again, first, atol=1e-4)


def test_a_baseline_is_right_for_a_circling_swimmer():
    result = aj.sample(KEY, unit_gaussian(2), aj.ActiveBrownian(1.0, angular_velocity=1.0), N, method="reverse-sde")
    assert np.var(result.positions) == pytest.approx(1, abs=4 * N**-0.5)


def test_a_heavy_swimmer_s_transport_holds_on_finer_steps():
    swimmer, start = aj.AOUP(1.0, inertia=0.1), aj.targets.GaussianMixture([[-2.0]], [[[1.0]]])
    protocol = aj.transport(KEY, start, unit_gaussian(), swimmer, 6.0, chamber=aj.Chamber([(-7, 7)]))
    x = aj.sample(KEY, None, swimmer, N, method=protocol, steps=1500).positions
    assert abs(np.mean(x)) < 0.04 and np.var(x) == pytest.approx(1, abs=0.06)


def test_conditions_go_with_pairs_but_not_with_a_transport(hasty):
    labels, pairs = np.arange(500) % 2, aj.Pairs(lambda r: (1 - r) ** 2, size=4, cutoff=1.0)
    rows = np.random.default_rng(0).normal(size=(500, 2)) + labels[:, None]
    model, swimmer = aj.train(KEY, rows, conditions=labels, steps=0), aj.AOUP(0.01)
    result = quietly(aj.sample, KEY, model, swimmer, 8, method="shifted", interaction=pairs, conditions=labels[:8])
    assert np.isfinite(result.positions).all()
    with pytest.raises(ValueError, match=r"model.given\(condition\)"):
        aj.sample(KEY, model, swimmer, 8, chamber=aj.Chamber([(-7, 7)] * 2), conditions=1)
