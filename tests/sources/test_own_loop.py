"""Training and sampling as parts: weights, the loss, streams, gradients and a condition for each sample."""

import itertools
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import torch
from flax import nnx

import activejax as aj
from activejax.sources.learning import fitting, streams
from tests.conftest import KEY

N = 8192
LABELS = np.random.default_rng(0).integers(0, 2, 4000)
ROWS = (np.where(LABELS, 3.0, -1.0) + np.where(LABELS, 0.5, 0.25) * np.random.default_rng(1).normal(size=4000))[:, None]
PARTICLE = aj.AOUP(1e-4)


def small(conditions=0):
    return aj.networks.MLP(1, width=32, depth=2, conditions=conditions, rngs=nnx.Rngs(0))


def sides(model, **options):
    """The share, the mean and the s.d. of the right-hand mode."""
    x = np.asarray(aj.sample(KEY, model, PARTICLE, N, **options).positions)[:, 0]
    return np.array([np.mean(x > 1), x[x > 1].mean(), x[x > 1].std()])


@pytest.fixture(scope="module")
def model():
    return aj.train(KEY, ROWS, network=small(), steps=1000)


@pytest.fixture
def unmeasured(monkeypatch):
    monkeypatch.setattr(fitting, "_measured", lambda key, target, *_: target)


def test_a_loop_over_the_loss_does_what_train_does(model):
    blank = aj.train(KEY, ROWS, network=small(), steps=0)
    optimiser = optax.adam(optax.cosine_decay_schedule(3e-3, 1000))

    def step(carry, key):
        (params, state), batch = carry, jax.random.choice(key, ROWS, (256,))
        gradient = jax.grad(lambda params: aj.dsm_loss(jax.random.fold_in(key, 1), blank.with_params(params), batch))(
            params
        )
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(params, updates), state), None

    params = jax.lax.scan(step, (blank.params, optimiser.init(blank.params)), jax.random.split(KEY, 1000))[0][0]
    ours, theirs, untrained = (
        float(aj.dsm_loss(KEY, one, ROWS[:2000])) for one in (blank.with_params(params), model, blank)
    )
    assert ours == pytest.approx(theirs, rel=0.01) and untrained > 1.1 * theirs
    assert theirs == pytest.approx(model.losses[-1, 1], rel=0.05)
    np.testing.assert_allclose(sides(blank.with_params(params)), [0.5, 3, 0.5], atol=0.04)
    assert blank.with_params(params).held_out_log_likelihood is None


def test_the_same_weights_give_the_same_samples(model):
    np.testing.assert_allclose(sides(model.with_params(model.params)), sides(model), atol=1e-6)
    with pytest.raises(ValueError, match="names and the shapes"):
        model.with_params({"kernel": np.zeros(3)})


def test_training_goes_on_from_a_model(model, tmp_path):
    np.testing.assert_array_equal(
        *(one.score(ROWS[:5], 0.1) for one in (model, aj.train(KEY, ROWS, network=model, steps=0)))
    )
    moved = ROWS[(LABELS == 1) | (np.arange(4000) % 4 == 0)] + 0.5
    aj.save(tmp_path / "tuned.aj", aj.train(KEY, moved, network=model, steps=1000))
    np.testing.assert_allclose(sides(aj.load(tmp_path / "tuned.aj")), [0.8, 3.5, 0.5], atol=0.04)
    with pytest.raises(ValueError, match="far outside those that the model was made for"):
        aj.train(KEY, 100 * ROWS, network=model)


def test_validation_a_callback_and_the_noise_levels(unmeasured):
    def run(**options):
        return aj.train(KEY, ROWS, network=small(), steps=1000, **options)

    seen = []
    stopped = run(validation=ROWS[:500] + 1, callback=lambda *given: seen.append(given) or len(seen) == 2)
    assert [step for step, *_ in seen] == [200, 400] == stopped.losses[:, 0].tolist() and seen[1][1] == stopped.losses[
        1, 1
    ]
    np.testing.assert_array_equal(seen[1][2].score(ROWS[:5], 0.1), stopped.score(ROWS[:5], 0.1))
    assert stopped.losses[1, 2] > 1.3 * stopped.losses[1, 1]
    coarse = run(noise_levels=lambda quantiles: 20 + quantiles, average=0.0)
    assert coarse.losses[-1, 2] > 1.1 * run().losses[-1, 2]


def test_a_stream_is_learned_in_bounded_memory(unmeasured, monkeypatch):
    monkeypatch.setattr(streams, "_MOST_HELD_ROWS", 2000)

    def peak(batches):
        generator = np.random.default_rng(0)
        rows = (generator.normal(-2, 0.5, (500, 1)) for _ in range(batches))
        tracemalloc.start()
        made = aj.train(KEY, rows, network=small(), steps=2 * batches, batch_size=16, optimizer=optimiser)
        return made, (tracemalloc.get_traced_memory()[1], tracemalloc.stop())[0], next(rows, None)

    optimiser = optax.adam(1e-4)
    peak(100)  # which compiles
    (_, few, _), (made, many, left) = peak(100), peak(1000)
    assert many < few + 500_000 and left is not None  # the rows that it took hold 16 bytes for each step
    np.testing.assert_allclose(made.score([[-2.0], [-1.3]], 0.1)[:, 0], [0, -2], atol=0.3)


def test_a_stream_that_runs_dry_leaves_an_even_sample(monkeypatch):
    monkeypatch.setattr(streams, "_MOST_HELD_ROWS", 1000)
    stream = streams.Stream(np.arange(first, first + 300.0)[:, None] for first in range(0, 9000, 300))
    with pytest.warns(aj.ActivejaxWarning, match="Shuffle the data"):
        taken = np.concatenate([stream.first.rows, *(stream.next_rows(1000).rows for _ in range(8))])
    np.testing.assert_array_equal(taken[:, 0], np.arange(9000))
    assert stream.next_rows(4000).rows.mean() == pytest.approx(4500, abs=350)


def test_a_torch_loader_and_a_condition_for_each_sample(monkeypatch):
    monkeypatch.setattr(streams, "_MOST_HELD_ROWS", 3000)
    pairs = torch.utils.data.TensorDataset(torch.tensor(ROWS), torch.tensor(5 * LABELS))
    loader = torch.utils.data.DataLoader(pairs, 500, shuffle=True, generator=torch.Generator().manual_seed(0))
    model, labels = aj.train(KEY, loader, network=small(2), steps=1000), 5 * (np.arange(N) % 2)

    def drawn(labels, tau=1e-4, **options):
        return aj.sample(KEY, model, aj.AOUP(tau), N, conditions=labels, **options)

    for tau in (1e-4, 0.1):
        x = np.reshape(drawn(labels, tau).positions, (-1, 2))
        np.testing.assert_allclose([x.mean(axis=0), x.std(axis=0)], [[-1, 3], [0.25, 0.5]], atol=0.04)
    with jax.no_tracing():
        assert np.asarray(drawn(0 * labels, 0.1).positions).max() < 1
    traced = jax.jit(drawn)(jnp.asarray(labels).at[0].set(7))
    np.testing.assert_allclose(traced.positions[1:], drawn(labels).positions[1:], atol=1e-3)
    assert traced.lost[0] and traced.lost.sum() == 1
    assert np.std(drawn(0 * labels, guidance=0.0).positions) > 1.5
    for wrong, words in ((labels + 1, "Unknown label '1'"), (labels[:5], "one entry for each")):
        with pytest.raises(ValueError, match=words):
            drawn(wrong)


class Pull(nnx.Module):
    def __init__(self, mean):
        self.mean = nnx.Param(mean + jnp.zeros(4))

    def __call__(self, x, var):
        return (self.mean[...] - x) / (1 + var)


def test_the_gradient_of_the_samples_in_a_model_s_own_mean(hasty):
    target = aj.from_score(Pull(0.0), 4)
    makers = [
        lambda mean: target.with_params(jax.tree.map(lambda old: old + mean, target.params)),
        lambda mean: aj.from_score(Pull(mean), 4),
        lambda mean: aj.from_score(lambda x, var: (mean - x) / (1 + var), 4),
    ]
    for make, method in zip(makers, ("driven", "ode", "ode"), strict=True):

        def mean_of_samples(mean, make=make, method=method):
            return aj.sample(KEY, make(mean), aj.AOUP(1.0), 4096, method=method).positions.mean()

        np.testing.assert_allclose(jax.value_and_grad(mean_of_samples)(3.0), [3, 1], rtol=0.02)
    with pytest.raises(ValueError, match="with_params"):
        jax.jit(makers[1])(0.0)


def test_a_model_that_has_grown_wider_is_measured_again():
    class Scaled(nnx.Module):
        def __init__(self):
            self.variance = nnx.Param(jnp.ones(()))

        def __call__(self, x, var):
            return -x / (self.variance[...] + var)

    target = aj.from_score(Scaled(), 4)
    for variance in (1e-3, 400.0):
        other = target.with_params(dict.fromkeys(target.params, jnp.asarray(variance)))
        assert np.var(aj.sample(KEY, other, aj.AOUP(1.0), 1024, method="driven").positions) == pytest.approx(
            variance, rel=0.1
        )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: aj.train(KEY, iter([])), "gave no batches"),
        (lambda: aj.train(KEY, itertools.repeat({"x": ROWS})), "Each batch must be an array"),
        (lambda: aj.train(KEY, iter([ROWS, ROWS.T])), "differ in the shape"),
        (lambda: aj.train(KEY, iter([ROWS]), conditions=LABELS), "brings its conditions"),
        (lambda: aj.train(KEY, ROWS, average=1.0), "average must be"),
        (lambda: aj.train(KEY, ROWS, validation=np.zeros((9, 2))), "1 values a row"),
        (lambda: aj.dsm_loss(KEY, aj.targets.diamond(), ROWS), "must come from train"),
        (lambda: aj.dsm_loss(KEY, aj.train(KEY, ROWS, steps=0), ROWS, LABELS), "the model has none"),
        (lambda: aj.sample(KEY, aj.targets.diamond(), PARTICLE, 2, conditions=[0, 1]), "trained with conditions"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
