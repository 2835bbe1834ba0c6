import flax.linen as linen
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import activejax as aj
from activejax.files import checkpoints
from activejax.learning import data, training
from activejax.methods import METHODS
from activejax.targets.model import as_model
from tests import oracles
from tests.conftest import KEY, quietly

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


class BatchedLinen(linen.Module):
    widths: list

    @linen.compact
    def __call__(self, x, level):
        return linen.Dense(self.widths[0])(jnp.concatenate([x, level[:, None]], axis=1))


class Normalised(nnx.Module):
    def __init__(self):
        self.norm = nnx.BatchNorm(2, rngs=nnx.Rngs(0))

    def __call__(self, x, level):
        return self.norm(x[None])[0]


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
    np.testing.assert_allclose(target._extent().mean, MEAN, atol=0.06)
    assert target._extent().feature == pytest.approx(0.25, rel=0.3)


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
        aj.potential(module_target, aj.AOUP(0.1))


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


def test_learning_two_modes_in_unequal_units():
    generator, means, units = np.random.default_rng(0), np.array([[-3.0, -3], [3, 3]]), np.array([1, 100])
    rows = generator.choice(means, 20_000, p=[0.7, 0.3]) + generator.normal(size=(20_000, 2))
    with pytest.warns(aj.ActivejaxWarning, match="100-fold"):
        model = aj.train(KEY, rows * units, network=aj.networks.MLP(2, width=32, depth=2, rngs=nnx.Rngs(0)), steps=2400)
    cells = oracles.mixture_cells(means, [0.7, 0.3])
    assert cells.ratio(aj.sample(KEY, model, aj.AOUP(2.0), 4096).positions / units) < 1.5
    assert cells.ratio(generator.multivariate_normal(rows.mean(0), np.cov(rows.T), 4096)) > 3  # what it starts from


def test_a_linen_module_that_needs_a_batch_trains_and_loads(tmp_path):
    model = aj.train(
        KEY, np.random.default_rng(0).normal(size=(50, 2)), network=BatchedLinen([2]), steps=3, batch_size=4
    )
    aj.save(tmp_path / "linen.aj", model)
    loaded = aj.load(tmp_path / "linen.aj", network=BatchedLinen([2]))
    np.testing.assert_array_equal(loaded.score(X, 0.1), model.score(X, 0.1))


def test_batch_norm_does_not_erase_a_lone_point():
    in_training = as_model(Normalised())(jnp.array([1.0, 2]), jnp.zeros(()), KEY)
    np.testing.assert_allclose(in_training, [1, 2], rtol=1e-3)


def test_energy_network_has_a_potential():
    network = aj.networks.EnergyMLP(2, width=8, depth=1, rngs=nnx.Rngs(0))
    model = aj.train(KEY, X.repeat(5, 0) + 0.1 * np.arange(40)[:, None], network=network, steps=30, batch_size=16)
    force, potential = aj.force(model, aj.AOUP(0.1)), aj.potential(model, aj.AOUP(0.1))
    np.testing.assert_allclose(force(X, 0.3), -jax.grad(lambda x: potential(x, 0.3).sum())(X), rtol=1e-3, atol=1e-4)


def test_conv_network_on_images(tmp_path):
    images = np.random.default_rng(0).normal(size=(64, 4, 5))
    model = aj.train(
        KEY, images, network=aj.networks.ConvNet((4, 5), width=4, depth=2, rngs=nnx.Rngs(0)), steps=5, batch_size=4
    )
    aj.save(tmp_path / "conv.aj", model)
    x = images.reshape(64, 20)
    np.testing.assert_array_equal(aj.load(tmp_path / "conv.aj").score(x, 0.3), model.score(x, 0.3))


def test_an_interrupted_run_ends_with_the_same_weights(tmp_path, monkeypatch):
    rows, write = np.random.default_rng(0).normal(size=(100, 2)), checkpoints.write
    options = {"network": Mine(0), "optimizer": optax.adam(1e-3), "steps": 700, "batch_size": 8}
    unbroken = aj.train(KEY, rows, **options)

    def write_and_die(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints, "write", write_and_die)
    for _ in range(4):  # each attempt gets one block further, or this loop would never finish the run
        with pytest.raises(KeyboardInterrupt):
            aj.train(KEY, rows, **options, checkpoint=tmp_path / "state.aj")
    resumed = aj.train(KEY, rows, **options, checkpoint=tmp_path / "state.aj")
    jax.tree.map(np.testing.assert_array_equal, resumed, unbroken)
    with pytest.raises(ValueError, match="not a checkpoint of this run"):
        aj.train(KEY, rows + 1, **options, checkpoint=tmp_path / "state.aj")


def test_guards_against_memorising():
    generator = np.random.default_rng(0)
    few, many = (data.blur_scales(generator.normal(size=(n, 2)), generator)[0] for n in (100, 100_000))
    assert many < 1e-4 < 5e-3 < few
    falling = np.linspace(1, 0.5, 20)
    assert training._is_memorising(np.concatenate([falling, np.full(15, 0.6)])) and not training._is_memorising(falling)


def test_awkward_data():
    rows = np.random.default_rng(0).normal(size=(50, 2))
    for bad, words in [
        (rows[:1], "at least 10 rows"),
        (rows * np.nan, "NaN"),
        (0 * rows, "All rows are the same"),
        ("a.csv", "read_samples"),
        (rows * 1e300, "Change the units"),
        (rows + np.array([0, 1.7e9]), "Column 1 lies too far from zero"),
    ]:
        with pytest.raises(ValueError, match=words):
            aj.train(KEY, bad)
    network = aj.networks.MLP(2, width=8, depth=1, rngs=nnx.Rngs(0))
    with pytest.raises(ValueError, match=r"loss turned NaN.*learning rate"):
        aj.train(KEY, rows, network=network, optimizer=optax.sgd(1e9), steps=20, batch_size=8)
    with pytest.warns(aj.ActivejaxWarning, match=r"\[1\] are constant"):
        model = aj.train(KEY, rows * [1, 0] + [0, 7], network=network, steps=20, batch_size=8)
    assert np.abs(quietly(aj.sample, KEY, model, aj.AOUP(1e-5), 256).positions[:, 1] - 7).max() < 0.2
