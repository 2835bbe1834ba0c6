"""The classes of docs/extending.md give right samples, and wrong ones are told."""

import jax
import numpy as np
import pytest

import activejax as aj
from tests import oracles
from tests.conftest import KEY, ROOT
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
            return super().turn(key, velocity, 2 * u)

    class Vague(aj.Target):
        dim = 2

    class Flat(aj.Method):
        def force(self, target, particle, x, time_left):
            return x[:, 0]

    for target, particle, method, words in (
        (aj.targets.diamond(), Forgetful(1.0), "auto", r"correlation exp\(−u\)"),
        (Vague(), aj.AOUP(1.0), "auto", "must define extent"),
        (aj.targets.diamond(), aj.AOUP(1.0), Flat(), "must return the shape of x"),
    ):
        with pytest.raises(ValueError, match=words):
            aj.sample(KEY, target, particle, 8, method=method)
