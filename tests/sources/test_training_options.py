import flax.linen as linen
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from scipy import spatial, stats

import activejax as aj
from activejax.sources.learning import data, fitting, memorising, objective, optimisers
from activejax.sources.learning.migration import Rules
from activejax.storage import checkpoints
from tests.conftest import KEY
from tests.laws.test_forces import MIXTURE
from tests.sources.test_score import X, exact_score

ROWS = np.random.default_rng(0).normal(size=(60, 2))


def small(dim, conditions=0):
    return aj.networks.MLP(dim, width=32, depth=2, conditions=conditions, rngs=nnx.Rngs(0))


@pytest.fixture
def unmeasured(monkeypatch):
    """Spares the compilation of what is measured after training."""
    monkeypatch.setattr(fitting, "_measured", lambda key, target, *_: target)


def test_weights_labels_and_a_wild_row(tmp_path):
    generator, n = np.random.default_rng(0), 8192
    is_right = generator.uniform(size=3000) < 0.5
    rows = np.where(is_right, 2.0, -2.0) + 0.3 * generator.normal(size=3000)
    rows[17], weights = -9999, np.where(is_right, 4 / is_right.mean(), 1 / (1 - is_right.mean()))
    labels = np.where(is_right, "right", "left")
    with pytest.warns(aj.ActivejaxWarning, match="wild row: row 17 .*-9999"):
        model = aj.train(KEY, rows, weights=weights, conditions=labels, network=small(1, 2), steps=3000)
    aj.save(tmp_path / "model.aj", model)
    model = aj.load(tmp_path / "model.aj")
    x = np.asarray(aj.sample(KEY, model, aj.AOUP(0.005), n, method="driven").positions)
    assert np.mean(x > 0) == pytest.approx(0.8, abs=0.02) and np.mean(np.abs(x) < 1) < 0.003
    left = aj.sample(KEY, model.given("left"), aj.AOUP(0.005), n, method="driven").positions
    np.testing.assert_allclose([left.mean(), left.std()], [-2, 0.3], atol=0.04)
    plain, given, guided = (model.given("left", guidance).score([[0.5]], 1.0).item() for guidance in (0, 0.999999, 3))
    assert guided == pytest.approx(plain + 3 * (given - plain), rel=1e-3) and abs(given - plain) > 0.5
    exact = stats.norm(0, 0.3).entropy() + stats.entropy([0.8, 0.2])
    assert model.held_out_log_likelihood == pytest.approx(-exact, abs=0.3)  # of 120 rows
    with pytest.raises(ValueError, match="Did you mean 'left'"):
        model.given("lft")


def test_bad_weights_and_conditions():
    for options, words in [
        ({"weights": np.ones(3)}, "one number for each"),
        ({"weights": -np.ones(60)}, "zero or more"),
        ({"weights": np.eye(60)[0] + 1e-9}, "rows that count"),
        ({"conditions": np.arange(60)}, "pass floats"),
        ({"conditions": np.full(60, np.nan)}, "finite"),
        ({"conditions": np.arange(60) % 2, "network": small(2)}, "third argument"),
    ]:
        with pytest.raises(ValueError, match=words):
            aj.train(KEY, ROWS, **options)


def test_real_conditions_are_standardised_and_doubted_outside_their_range():
    coding = data.prepare(ROWS, True, conditions=5 + 2 * ROWS[:, 0]).conditions
    np.testing.assert_allclose(coding.vector(5 + 2 * ROWS[:, 0].mean()), [0, 1], atol=1e-6)
    with pytest.warns(aj.ActivejaxWarning, match="outside those of training"):
        coding.vector(50.0)
    coding = data.prepare(ROWS, True, conditions=5 * np.sign(ROWS[:, 0]) + 0.3 * ROWS[:, 1]).conditions
    coding.vector(5.1)
    with pytest.warns(aj.ActivejaxWarning, match="far from any of training"):
        coding.vector(0.0)


def test_the_blur_makes_samples_as_novel_as_new_rows():
    generator = np.random.default_rng(0)
    rows, new = generator.normal(size=(200, 2)), generator.normal(size=(4000, 2))

    def novelty(smoothing):
        made = generator.choice(rows, 4000) + smoothing**0.5 * generator.normal(size=(4000, 2))
        return np.divide(*(np.median(spatial.KDTree(rows).query(points)[0]) for points in (made, new)))

    assert 0.8 < novelty(memorising.blur_scales(rows, generator)[0]) < 1.25
    assert novelty(memorising.blur_scales(rows, generator, Rules.of(1))[0]) < 0.8


class Flagged(linen.Module):
    @linen.compact
    def __call__(self, x, level, train):
        hidden = linen.BatchNorm(use_running_average=not train, momentum=0.9)(x + 5)
        return linen.Dense(2)(linen.Dropout(0.5, deterministic=not train)(hidden))


class Normalised(nnx.Module):
    def __init__(self):
        self.norm = nnx.BatchNorm(2, momentum=0.9, rngs=nnx.Rngs(0))

    def __call__(self, x, level):
        return self.norm(x[None] + 5)[0]


@pytest.mark.parametrize("network", [Flagged, Normalised])
def test_batch_norm_learns_its_statistics(network, unmeasured):
    model = aj.train(KEY, ROWS, network=network(), steps=80, batch_size=64)
    (mean,) = (value for name, value in model.model.fixed.items() if name.endswith("mean"))
    np.testing.assert_allclose(mean, 5, atol=0.2)
    np.testing.assert_allclose(model.score(X, 0.1)[:1], model.score(X[:1], 0.1), rtol=1e-4)


class DropsByDefault(linen.Module):
    @linen.compact
    def __call__(self, x, var, train=True):
        return linen.Dropout(0.5, deterministic=not train)(exact_score(x, var)) * self.param("gain", lambda _: 1.0)


def test_a_train_flag_is_turned_off_and_v_is_predicted():
    def v(x, var):
        noise, clean = -jnp.sqrt(var) * exact_score(x, var), x + var * exact_score(x, var)
        return (noise - jnp.sqrt(var) * clean) / jnp.sqrt(1 + var)

    flagged = aj.from_score(DropsByDefault(), 2, variables={"params": {"gain": 1.0}})
    for target in (flagged, aj.from_score(v, 2, predicts="v")):
        np.testing.assert_allclose(target.score(X, 0.7), exact_score(X, 0.7), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    "optimiser",
    [optax.lbfgs(), optax.polyak_sgd(), optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau())],
    ids=["lbfgs", "polyak", "plateau"],
)
def test_optimisers_that_need_the_loss_go_downhill(optimiser):
    weights = {"w": jnp.zeros(3)}
    after = jax.jit(lambda: optimisers._step(optimiser, weights, optimiser.init(weights))[0])()
    assert optimisers._bowl(after) < optimisers._bowl(weights)


def test_checkpoints_hold_keys_and_know_their_optimiser(tmp_path, unmeasured):
    def train(optimiser, steps=5):
        network = aj.networks.MLP(2, width=4, depth=1, rngs=nnx.Rngs(0))
        return aj.train(
            KEY, ROWS, network=network, optimizer=optimiser, steps=steps, batch_size=4, checkpoint=tmp_path / "c.aj"
        )

    first = train(optax.noisy_sgd(1e-2, key=0))
    np.testing.assert_array_equal(train(optax.noisy_sgd(1e-2, key=0)).losses, first.losses)
    for other in (optax.noisy_sgd(2e-2, key=0), optax.adam(1e-2)):
        with pytest.raises(ValueError, match="learning rate differs"):
            train(other)
    longer = train(optax.noisy_sgd(1e-2, key=0), steps=9)
    assert longer.losses[:, 0].tolist() == [5, 9] and (longer.losses[0] == first.losses[0]).all()
    with pytest.raises(ValueError, match="steps"):
        train(optax.noisy_sgd(1e-2, key=0), steps=7)
    with pytest.raises(ValueError, match="lookahead"):
        train(optax.lookahead(optax.adam(1e-3), 5, 0.5))


def test_a_killed_unet_run_on_data_from_disk_resumes_to_the_same_weights(tmp_path, monkeypatch, unmeasured):
    np.save(tmp_path / "images.npy", np.random.default_rng(0).integers(0, 255, (200, 5, 6, 3), np.uint8))
    images, write = np.load(tmp_path / "images.npy", mmap_mode="r"), checkpoints.write
    monkeypatch.setattr(data, "_MOST_HELD", 5000)
    monkeypatch.setattr(fitting, "_BLOCK", 8)
    assert data.prepare(images, True).rows.dtype == np.uint8
    options = {"network": aj.networks.UNet((5, 6, 3), width=4, rngs=nnx.Rngs(0)), "steps": 12, "batch_size": 4}
    with jax.default_prng_impl("rbg"):
        unbroken = aj.train(KEY, images, **options)
        monkeypatch.setattr(checkpoints, "write", lambda *given: (write(*given), 1 / 0))
        with pytest.raises(ZeroDivisionError):
            aj.train(KEY, images, **options, checkpoint=tmp_path / "c.aj")
        monkeypatch.setattr(checkpoints, "write", write)
        aj.save(tmp_path / "model.aj", aj.train(KEY, images, **options, checkpoint=tmp_path / "c.aj"))
    jax.tree.map(np.testing.assert_array_equal, aj.load(tmp_path / "model.aj").model.weights, unbroken.model.weights)
    assert len(unbroken.losses) == 3 and np.abs(unbroken.model.weights["output/kernel"]).max() > 0


def test_the_largest_images_need_no_dense_covariance():
    from activejax.sources.learning.untrained import untrained

    images = np.random.default_rng(0).normal(size=(80, 64, 64, 3))
    network = nnx.eval_shape(lambda: aj.networks.UNet((64, 64, 3), width=2, rngs=nnx.Rngs(0)))
    network = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), network)
    target = untrained(data.prepare(images, True), np.arange(80), network, KEY, np.random.default_rng(0))
    assert target.known_extent.covariance.shape == (64, 64 * 64 * 3)
    result = jax.eval_shape(lambda: aj.sample(KEY, target, aj.AOUP(1.0), 3, method="driven"))
    assert result.positions.shape == (3, 64 * 64 * 3)


def test_log_likelihood_of_mixtures():
    x = MIXTURE.draw(KEY, 200)
    np.testing.assert_allclose(aj.log_likelihood(KEY, MIXTURE, x), MIXTURE.log_density(x, 0.0), atol=0.01)
    covariance = 0.5 * np.eye(20) + 0.1
    wide = aj.targets.GaussianMixture(np.ones((1, 20)), covariance[None])
    x = np.random.default_rng(0).multivariate_normal(np.ones(20), covariance, 256)
    errors = aj.log_likelihood(KEY, wide, x) - stats.multivariate_normal(np.ones(20), covariance).logpdf(x)
    assert abs(errors.mean()) < 4 * errors.std() / 16 and errors.std() < 0.5


def test_pooling_rows_keeps_the_target_s_mean_and_cuts_its_noise():
    """For unit Gaussian rows the mean noise at x is √var·x/(1 + var). Rows under another label must not count."""
    generator, var, label = np.random.default_rng(0), np.float32(1.0), np.float32([1, 0])
    rows, noises = generator.normal(size=(2, 4000, 32, 1)).astype(np.float32)
    rows[:, 16:] += 2
    labels = np.repeat(np.eye(2, dtype=np.float32), 16, axis=0)

    def pooled(rows, noise, label):
        return objective._pooled(objective.Examples(rows, labels), jnp.arange(32), 0, noise, var, label)

    plain, exact = noises[:, 0], (rows[:, 0] + noises[:, 0]) / 2
    own, hidden = (jax.vmap(pooled, (0, 0, None))(rows, plain, given) - exact for given in (label, 0 * label))
    assert abs(own.mean()) < 4 * own.std() / 4000**0.5 < -hidden.mean()
    assert abs(np.mean(own * exact)) < 4 * np.std(own * exact) / 4000**0.5 and own.var() < 0.2 * (plain - exact).var()
