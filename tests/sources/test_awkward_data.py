"""Networks and tables that were once misread in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx

import activejax as aj
from activejax.sources.learning.data import prepare
from tests.conftest import KEY, quietly


def table_from(model, n=50_000):
    return pd.DataFrame(aj.sample(KEY, model, aj.AOUP(1e-4), n).table)


def test_a_rare_label_has_its_own_distribution_and_a_blank_is_learned():
    generator, n = np.random.default_rng(0), 10_000
    status = generator.choice(["employed", "retired", "student"], n, p=[0.6, 0.01, 0.39])
    income = generator.lognormal(np.where(status == "retired", 2.5, 4), np.where(status == "retired", 0.4, 0.25))
    has_loan = generator.uniform(size=n) < 0.4
    loan = np.where(has_loan, generator.normal(50, 10, n), np.nan)
    rows = pd.DataFrame({"status": status, "income": income, "has loan": np.where(has_loan, "yes", "no"), "loan": loan})
    with pytest.warns(aj.ActivejaxWarning, match='Dropped .* missing="learn"'):
        prepare(rows, False, kinds="all")
    model = quietly(aj.train, KEY, rows, kinds="all", missing="learn")
    made = table_from(model)
    for label, real in rows.groupby("status").income:
        ours = made.income[made.status == label]
        assert abs(ours.mean() - real.mean()) < 0.3 * real.std() and abs(ours.std() - real.std()) < 0.3 * real.std()
        assert len(ours) / len(made) == pytest.approx(len(real) / n, rel=0.3)
    assert np.mean(made.loan.isna() == (made["has loan"] == "no")) > 0.98
    np.testing.assert_allclose([made.loan.isna().mean(), made.loan.mean(), made.loan.std()], [0.6, 50, 10], rtol=0.06)
    assert aj.dsm_loss(KEY, model, rows[:2000]) == pytest.approx(model.losses[-1, 1], rel=0.1)


def test_sequences_are_not_clipped_and_pictures_are():
    walks = np.cumsum(np.random.default_rng(0).normal(size=(40, 8, 2)), axis=1)
    x = aj.sample(KEY, quietly(aj.train, KEY, walks, steps=0), aj.AOUP(1e-3), 4096).positions
    assert x.max() > walks.max() and np.mean(x == x.max()) < 1e-4
    pictures = np.clip(walks, 0, None)
    x = aj.sample(KEY, aj.train(KEY, pictures, steps=0), aj.AOUP(1e-3), 4096).positions
    assert x.min() == 0 and np.mean(x == x.max()) < 1e-4


class Tokens(nnx.Module):
    def __init__(self, activation):
        rngs, self.activation = nnx.Rngs(0), activation
        self.first, self.norm, self.last = (
            nnx.Linear(2, 8, rngs=rngs),
            nnx.LayerNorm(8, rngs=rngs),
            nnx.Linear(8, 1, rngs=rngs),
        )
        self.attention = nnx.MultiHeadAttention(2, 8, decode=False, rngs=rngs)

    def __call__(self, x, level):
        tokens = self.first(jnp.stack([x, level + 0 * x], axis=1))
        return self.last(self.activation(tokens + self.attention(self.norm(tokens))))[:, 0]


def test_a_transformer_is_smooth_and_another_activation_is_noticed(tmp_path):
    rows = np.random.default_rng(0).normal(size=(100, 4))
    model = aj.train(KEY, rows, network=Tokens(jax.nn.gelu), steps=0)
    assert model.is_smooth and not aj.train(KEY, rows, network=Tokens(jax.nn.relu), steps=0).is_smooth
    aj.save(tmp_path / "model.aj", model)
    np.testing.assert_array_equal(
        aj.load(tmp_path / "model.aj", network=Tokens(jax.nn.gelu)).score(rows, 1), model.score(rows, 1)
    )
    with pytest.raises(ValueError, match="other outputs than the saved one"):
        aj.load(tmp_path / "model.aj", network=Tokens(jax.nn.silu))
