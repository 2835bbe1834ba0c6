"""The default law in many dimensions, where each direction must be right."""

import jax
import numpy as np
import pytest
from flax import nnx

import activejax as aj
from activejax.densities.target import concrete_extent
from tests.conftest import KEY, quietly, without_swimming

N = 2**14
CHANCE = 4 * (2 / N) ** 0.5  # in a variance


@pytest.mark.parametrize("shape", [(256,), (16, 16)], ids=["flat", "picture"])
def test_a_score_in_many_dimensions(shape):
    variances, n = 1 / np.arange(1, 257, dtype=np.float32), 2**13
    target = aj.from_score(lambda x, var: -x / (variances.reshape(shape) + var), shape=shape)
    extent = concrete_extent(target)
    assert 0.2 < 256 * extent.finest < 1 < extent.spread() < 4
    for tau in (1.0, 10.0):
        result = aj.sample(KEY, target, aj.AOUP(tau), n)
        ratios = np.asarray(result.positions).var(axis=0) / variances
        assert np.abs(ratios - 1).max() < 4.5 * (2 / n) ** 0.5 and result.force_over_thrust < 2.5
        assert np.abs(ratios.reshape(8, -1).mean(axis=1) - 1).max() < 0.02


def turned_gaussian(variances):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(len(variances),) * 2))[0]
    return aj.targets.GaussianMixture(np.zeros((1, len(turn))), (turn * variances @ turn.T)[None]), turn


def test_every_direction_of_a_turned_gaussian():
    variances = np.geomspace(1e-4, 1, 8)
    target, turn = turned_gaussian(variances)

    def error(result):
        return np.abs(np.var(result.positions @ turn, axis=0) / variances - 1).max()

    for particle in (aj.AOUP(0.01), aj.AOUP(1.0), aj.AOUP(1000.0)):
        result = aj.sample(KEY, target, particle, 16 * N)
        assert error(result) < 0.01 + CHANCE / 4 and result.force_over_thrust < 2.5 and result.drive == 1
    assert error(aj.sample(KEY, target, aj.AOUP(1.0, 1.0, 0.3), 16 * N)) < 0.01 + CHANCE / 4
    assert error(without_swimming(aj.simulation(target, aj.AOUP(1.0)), aj.AOUP(1.0), N)) > 0.5


def test_heavy_swimmers_are_right_or_warned():
    variances = np.array([0.1, 1, 1, 1, 1, 1])
    target, turn = turned_gaussian(variances)
    result = aj.sample(KEY, target, aj.AOUP(1.0, inertia=1.0), 4 * N)
    assert np.abs(np.var(result.positions @ turn, axis=0) / variances - 1).max() < 0.01 + CHANCE / 2
    target = aj.targets.GaussianMixture(np.zeros((1, 6)), np.eye(6)[None] - (1 - 1e-4) / 6)  # thin along (1, …, 1)
    with pytest.warns(aj.ActivejaxWarning, match="Heavy swimmers need time"):
        aj.simulation(target, aj.AOUP(1.0, inertia=1.0), "projected")


def test_kinds_that_part_into_shells_are_told():
    particle, target = aj.Population([aj.AOUP(1.0, 0.2), aj.AOUP(2.0)]), aj.from_score(lambda x, v: -x / (1 + v), 256)
    with pytest.warns(aj.ActivejaxWarning, match="each kind of swimmer"):
        aj.simulation(target, particle, "projected")


def test_one_picture_takes_few_calls():
    variances, seen = np.geomspace(1e-4, 1, 192, dtype=np.float32).reshape(8, 8, 3), []

    def score(x, var):
        x = jax.pure_callback(lambda x: seen.append(x.size // 192) or x, x, x, vmap_method="expand_dims")
        return -x / (variances + var)

    target = aj.from_score(score, shape=variances.shape)
    seen.clear()
    result = aj.sample(KEY, target, aj.AOUP(1000.0), 1)
    assert result.score_calls == sum(seen) <= 130


def test_weights_and_guidance_as_arguments_need_no_pilots():
    """All that is left in the compiled program is a loop over the steps for each law that the weights may call for."""
    rows, conditions = np.random.default_rng(0).normal(size=(64, 4)), np.arange(8) % 2
    network = aj.networks.MLP(4, width=8, depth=2, conditions=2, rngs=nnx.Rngs(0))
    model = quietly(aj.train, KEY, rows, conditions=np.arange(64) % 2, network=network, steps=0)

    def draw(params, guidance):
        target = model.with_params(params)
        return aj.sample(KEY, target, aj.AOUP(5.0), 8, conditions=conditions, guidance=guidance).positions

    traced = jax.jit(draw).trace(model.params, 2.0)
    assert str(traced.jaxpr).count("name=_run") == 2 and "callback" not in str(traced.jaxpr)
    expected = aj.sample(KEY, model, aj.AOUP(5.0), 8, conditions=conditions, guidance=2.0).positions
    np.testing.assert_allclose(traced.lower().compile()(model.params, 2.0), expected, atol=0.02)
