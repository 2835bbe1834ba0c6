"""The classes of docs/extending.md give right samples, and wrong ones are told."""

import jax
import numpy as np
import pytest

import activejax as aj
from tests import oracles
from tests.conftest import KEY, ROOT, unit_gaussian
from tests.test_docs import blocks

N = 4096


@pytest.fixture(scope="module")
def page():
    names, results = {}, []
    for code in blocks(ROOT / "docs" / "extending.md", "python"):
        assert len(code.splitlines()) < 25
        exec(code, names)
        results.append(names["result"])
    return {**names, "results": results}


def test_the_page_s_target_and_swimmer(page):
    np.testing.assert_allclose(np.cov(page["results"][0].positions.T), 0.8 + 0.2 * np.eye(3), atol=4 * (2 / N) ** 0.5)
    assert oracles.diamond_cells().ratio(page["results"][1]) < 1.25


def test_the_page_s_law_and_its_gradient(page):
    result = aj.sample(KEY, page["Correlated"](3, 0.5), aj.AOUP(0.001), N, method=page["Scaled"](1.0))
    assert result.method == "Scaled" and result.positions.var() == pytest.approx(1, abs=0.07)
    with jax.enable_x64():
        both, point = jax.jit(jax.value_and_grad(lambda point: page["spread"](*point))), np.array([1.0, 0.5])
        differences = [(both(point + step)[0] - both(point - step)[0]) / 2e-6 for step in 1e-6 * np.eye(2)]
        np.testing.assert_allclose(both(point)[1], differences, rtol=0.002, atol=2e-4)
    assert page["slopes"][0] < -0.5


def test_mistakes_are_named(page):
    class Forgetful(page["Reversing"]):
        def turn(self, key, velocity, u):
            return super().turn(key, velocity, 20 * u)

    class Vague(aj.Target):
        dim = 2

    class Flat(aj.Method):
        def force(self, target, particle, x, time_left):
            return x[:, 0]

    for target, particle, method, words in (
        (aj.targets.diamond(), Forgetful(1.0), "auto", "remembers its velocity for far less"),
        (Vague(), aj.AOUP(1.0), "auto", "must define extent"),
        (aj.targets.diamond(), aj.AOUP(1.0), Flat(), r"Flat.force must return shape \(\d+, 2\)"),
        (aj.targets.diamond(), aj.AOUP(1.0), Flat, "Pass an instance"),
        (aj.targets.diamond(), type("Mine", (aj.AOUP,), {})(1.0), "auto", "must subclass Particle itself"),
        (type("Mine", (aj.targets.Boxes,), {})([[0]], [[1]]), aj.AOUP(1.0), "auto", "subclass Target itself"),
    ):
        with pytest.raises(ValueError, match=words):
            aj.sample(KEY, target, particle, 8, method=method)


class TwoModes(aj.Target):
    """At ±3, with a variance of 0.01. Its settings mix numbers, names and shapes."""

    def __init__(self, mean=0.0, variance=9.01, finest=0.01, power=1):
        self.dim, self.columns = np.int64(1), ["place"]
        self.told = {"extent": (mean, variance, finest), "power": power, "shape": (1, 1), "unit": "µm"}

    def score(self, x, var):
        width = 0.01 + var ** self.told["power"]
        return (3 * jax.numpy.tanh(3 * x / width) - x) / width

    def extent(self):
        mean, variance, finest = self.told["extent"]
        return [mean], jax.numpy.full(self.told["shape"], variance), finest


def test_an_extent_or_a_blur_that_does_not_fit_is_told():
    places = aj.sample(KEY, TwoModes(), aj.AOUP(1.0), N, method="driven").table["place"]
    assert np.abs(places).std() == pytest.approx(0.1, rel=4 / (2 * N) ** 0.5)
    for wrong, words in (
        (TwoModes(mean=2.0), "not the Gaussian"),
        (TwoModes(variance=0.5), "not the Gaussian"),
        (TwoModes(power=2), "not the Gaussian"),
        (TwoModes(finest=0.3), "gives 0.3 as the finest"),
    ):
        with pytest.warns(aj.ActivejaxWarning, match=words):
            aj.simulation(wrong, aj.AOUP(1.0), "driven")
    with pytest.raises(ValueError, match="finest variance above zero"):
        aj.sample(KEY, TwoModes(finest=0.0), aj.AOUP(1.0), N)


def test_a_user_s_swimmer_is_exported_but_not_saved_or_replayed(page, tmp_path):
    particle = page["Reversing"](0.01)
    aj.export(tmp_path / "frames.h5", unit_gaussian(), particle, "shifted", frame_rate=1)
    with pytest.raises(ValueError, match="Reversing, a swimmer that is not built in"):
        aj.replay(KEY, tmp_path / "frames.h5", 8)
    with pytest.raises(ValueError, match="class of yours"):
        aj.save(tmp_path / "particle.aj", particle)
