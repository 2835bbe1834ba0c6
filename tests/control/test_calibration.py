import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import activejax as aj
from activejax.control.calibration import calibrating
from activejax.densities.learned import Learned
from activejax.engine import chunks
from activejax.lab import movie
from activejax.sources.tabulation.bands import table_of_target
from tests import oracles
from tests.conftest import KEY, prepared, quietly, unit_gaussian, without_swimming
from tests.engine.test_gpu_path import never_waits

MEANS, WEIGHTS, N = [(-3, 0), (3, 1)], [0.7, 0.3], 8192
TARGET = aj.targets.GaussianMixture(MEANS, np.tile(np.eye(2), (2, 1, 1)), WEIGHTS)
CELLS, PARTICLE, FRESH = oracles.mixture_cells(MEANS, WEIGHTS), aj.AOUP(5.0), jax.random.key(1)


@pytest.fixture(scope="module")
def protocol():
    return aj.calibrate(KEY, TARGET, PARTICLE, pilots=49_152)


@pytest.fixture(scope="module")
def exported(protocol, tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "potential.h5"
    aj.export(path, TARGET, PARTICLE, protocol)
    return path


def test_right_where_the_closed_form_fails(protocol):
    assert CELLS.ratio(aj.sample(FRESH, TARGET, PARTICLE, N, method=protocol)) < 1.4
    assert CELLS.ratio(quietly(aj.sample, FRESH, TARGET, PARTICLE, N, method="shifted")) > 4
    assert CELLS.ratio(without_swimming(aj.simulation(TARGET, PARTICLE, protocol), PARTICLE, N)) > 4
    assert protocol.accuracy["total_variation"] < 1.5 * protocol.accuracy["floor"]


def test_a_swimmer_of_constant_speed_on_a_function_target(tmp_path):
    target = aj.from_blurred_log_density(lambda x, var: -(x[0] ** 2) / (2 * (1 + var)), 1)
    particle = aj.RunAndTumble(3.0, 1.0, 0.05)
    aj.save(tmp_path / "protocol.aj", aj.calibrate(KEY, target, particle, pilots=32_768))
    result = aj.sample(FRESH, target, particle, 4096, method=aj.load(tmp_path / "protocol.aj"))
    assert oracles.mixture_cells([[0]], cell=0.2).ratio(result) < 1.6


def test_it_is_a_potential_that_saves_and_lowers(protocol, tmp_path):
    aj.save(tmp_path / "protocol.aj", protocol)
    loaded, x = (
        aj.load(tmp_path / "protocol.aj"),
        np.random.default_rng(0).normal(size=(50, 2)) * np.geomspace(1, 99, 50)[:, None],
    )
    slopes = jax.grad(lambda x: aj.potential(TARGET, PARTICLE, loaded)(x, 0.7).sum())(x)
    np.testing.assert_allclose(aj.force(TARGET, PARTICLE, protocol)(x, 0.7), -slopes, rtol=1e-3, atol=1e-4)
    assert never_waits(lambda job: chunks.run_traced(job, 64, 64), prepared(KEY, TARGET, PARTICLE, loaded))


def test_misuse(protocol, monkeypatch):
    reweighted = aj.targets.GaussianMixture(MEANS, TARGET.covariances, [0.6, 0.4])
    for call, words in [
        (lambda: aj.force(reweighted, PARTICLE, protocol), "another target"),
        (lambda: aj.sample(KEY, TARGET, PARTICLE, 10, method=protocol, T=3), "own duration"),
        (lambda: aj.calibrate(KEY, unit_gaussian(4), PARTICLE), "1 to 3 dimensions"),
        (lambda: aj.export("huge.h5", TARGET, PARTICLE, protocol, pixel_size=1e-4), "on disk.*larger pixels"),
        (lambda: aj.export("out.h5", TARGET, PARTICLE, protocol, drag=1.0), "both drag"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    outlined, other = calibrating.outlined, aj.AOUP(0.05)  # whose pilots need another potential
    monkeypatch.setattr(calibrating, "outlined", lambda law, plan, own, _, rest: outlined(law, plan, own, other, rest))
    with pytest.warns(aj.ActivejaxWarning, match="The fit is poor"):
        aj.calibrate(KEY, TARGET, PARTICLE, pilots=49_152)


def test_replay_and_what_limits_cost(exported):
    assert CELLS.ratio(aj.replay(FRESH, exported, N, substeps=8)) < 1.5
    for limit in ({"max_force": 0.1}, {"merge_frames": len(movie.read(exported)[1]) // 2}, {"merge_pixels": 12}):
        assert CELLS.ratio(quietly(aj.replay, FRESH, exported, N, substeps=8, **limit)) > 2, limit


def test_an_energy_with_wrong_levels_is_tabulated_with_the_right_weights(monkeypatch):
    """As after score matching: at small blur, one of two distant modes is too high by a constant."""

    def energy(x, var):
        exact = jnp.logaddexp(
            np.log(0.7) - (x[0] + 6) ** 2 / (2 + 2 * var), np.log(0.3) - (x[0] - 6) ** 2 / (2 + 2 * var)
        )
        return exact + jnp.tanh(2 * x[0]) * jnp.exp(-2 * var)

    target = aj.from_blurred_log_density(energy, 1)
    assert special.softmax(target.log_density([[-6.0], [6.0]], 0.0))[0] < 0.3
    monkeypatch.setattr(type(target), "levels_are_exact", Learned.levels_are_exact)
    draws = table_of_target(target).draw(KEY, 50_000)
    assert oracles.mixture_cells([[-6], [6]], [0.7, 0.3], cell=0.25).ratio(draws) < 1.5
