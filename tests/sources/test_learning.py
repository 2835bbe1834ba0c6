import flax.linen as linen
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import activejax as aj
from activejax.sources.learning import loop, memorising
from activejax.storage import checkpoints
from tests import oracles
from tests.conftest import KEY, quietly
from tests.sources.test_score import Mine, X


class BatchedLinen(linen.Module):
    widths: list

    @linen.compact
    def __call__(self, x, level):
        return linen.Dense(self.widths[0])(jnp.concatenate([x, level[:, None]], axis=1))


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
    few, many = (memorising.blur_scales(generator.normal(size=(n, 2)), generator)[0] for n in (100, 100_000))
    assert many < 2e-4 < 5e-3 < few
    falling = np.linspace(1, 0.5, 20)
    assert loop.is_memorising(np.concatenate([falling, np.full(15, 0.6)])) and not loop.is_memorising(falling)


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
        model = aj.train(KEY, rows * [1, 0] + [0, 7.5], network=network, steps=20, batch_size=8)
    assert np.abs(quietly(aj.sample, KEY, model, aj.AOUP(1e-5), 256).positions[:, 1] - 7.5).max() < 0.2
