import flax.linen as linen
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import activejax as aj
from activejax.methods.choice import METHODS
from tests.conftest import KEY

MEAN, X = np.array([2.0, -1.0]), np.random.default_rng(0).normal(size=(8, 2))


ALPHA_BAR = np.cumprod(1 - np.linspace(1e-4, 0.02, 1000))


def exact_score(x, var):
    return (MEAN - x) / (0.25 + var)


def preserving_noise(x, t):
    kept = jnp.exp(jnp.interp(t, np.arange(1000.0), np.log(ALPHA_BAR)))
    return jnp.sqrt(1 - kept) * (x - jnp.sqrt(kept) * MEAN) / (0.25 * kept + 1 - kept)


class Mine(nnx.Module):
    def __init__(self, seed, activation=jax.nn.silu):
        rngs = nnx.Rngs(seed)
        self.first, self.second = nnx.Linear(2, 8, rngs=rngs), nnx.Linear(8, 2, rngs=rngs)
        self.dropout, self.activation = nnx.Dropout(0.5, rngs=rngs), activation

    def __call__(self, x, var):
        return exact_score(x, var) + 0.01 * self.second(self.dropout(self.activation(self.first(jnp.tanh(x))))) / (
            1 + var**2
        )


class LinenScore(linen.Module):
    @linen.compact
    def __call__(self, x, var):
        return (self.param("mean", lambda _: jnp.asarray(MEAN)) - x) / (0.25 + var)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (exact_score, {}),
        (lambda x, var: exact_score(x, var[:, None]), {}),
        (lambda x, var: -jnp.sqrt(var) * exact_score(x, var), {"predicts": "noise"}),
        (lambda x, var: (0.25 * x + var * MEAN) / (0.25 + var), {"predicts": "clean"}),
        (preserving_noise, {"predicts": "noise", "alpha_bar": ALPHA_BAR}),
        (LinenScore(), {"variables": {"params": {"mean": MEAN}}}),
        (LinenScore().bind({"params": {"mean": MEAN}}), {}),
    ],
    ids=["score", "batched", "noise", "clean", "variance-preserving", "linen", "bound linen"],
)
def test_adapters(model, options):
    target = aj.from_score(model, 2, **options)
    for var in (0.01, 1.0, 300.0):
        np.testing.assert_allclose(target.score(X, var), exact_score(X, var), rtol=3e-3, atol=1e-5)
    np.testing.assert_allclose(target.compute_extent().mean, MEAN, atol=0.06)
    assert target.compute_extent().feature == pytest.approx(0.25, rel=0.3)


@pytest.fixture(scope="module")
def module_target():
    return aj.from_score(Mine(0), 2)


@pytest.mark.parametrize("method", ["shifted", "fox", "velocity"])
def test_sampling_a_module(module_target, method):
    x = aj.sample(KEY, module_target, aj.AOUP(0.005), 8192, method=method).positions
    np.testing.assert_allclose([x.mean(0), x.std(0)], [MEAN, [0.5, 0.5]], atol=0.025)


def test_every_method_traces_on_a_module(module_target):
    for method in METHODS:
        result = jax.eval_shape(lambda method=method: aj.sample(KEY, module_target, aj.AOUP(0.005), 8, method=method))
        assert result.positions.shape == (8, 2)
    with pytest.raises(ValueError, match="no potential"):
        aj.potential(module_target, aj.AOUP(0.1), "shifted")


def test_a_custom_network_is_saved_without_its_code(module_target, tmp_path):
    aj.save(tmp_path / "mine.aj", module_target)
    np.testing.assert_array_equal(
        aj.load(tmp_path / "mine.aj", network=Mine(1)).score(X, 0.1), module_target.score(X, 0.1)
    )
    with pytest.raises(ValueError, match="Pass an instance"):
        aj.load(tmp_path / "mine.aj")
    with pytest.raises(ValueError, match="differ in name or shape"):
        aj.load(tmp_path / "mine.aj", network=nnx.Linear(2, 2, rngs=nnx.Rngs(0)))


@pytest.mark.parametrize("activation", [jax.nn.relu, lambda x: jnp.maximum(x, 0)])
def test_fox_warns_of_kinks(activation):
    target = aj.from_score(Mine(0, activation), 2)
    aj.force(target, aj.AOUP(0.01), "shifted")
    with pytest.warns(aj.ActivejaxWarning, match="not smooth"):
        aj.force(target, aj.AOUP(0.01), "fox")


def test_a_function_whose_weights_have_changed_is_compiled_again():
    weights = {"mean": 0.0}

    def score(x, var):
        return (weights["mean"] - x) / (1 + var)

    for mean in (0.0, 3.0):
        weights["mean"] = mean
        assert aj.from_score(score, 1).score([[0.0]], 0.5).item() == pytest.approx(mean / 1.5)


def test_bfloat16_weights_are_saved(tmp_path):
    target = aj.from_score(LinenScore(), 2, variables={"params": {"mean": jnp.bfloat16(MEAN)}})
    aj.save(tmp_path / "short.aj", target)
    np.testing.assert_array_equal(
        aj.load(tmp_path / "short.aj", network=LinenScore()).score(X, 0.1), target.score(X, 0.1)
    )


def test_bad_models():
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        aj.from_score(lambda x, var: x.sum(), 2)
    with pytest.raises(ValueError, match="variables"):
        aj.from_score(LinenScore(), 2)
    with pytest.warns(aj.ActivejaxWarning, match="Is the network trained"):
        aj.from_score(lambda x, var: jnp.tanh(x), 2)
