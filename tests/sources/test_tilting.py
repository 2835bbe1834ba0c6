"""`tilt` against the closed form of a Gaussian mixture under a Gaussian likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import activejax as aj
from activejax.sources import tilting
from tests.conftest import KEY
from tests.oracles import TiltedMixture


@pytest.mark.parametrize(("dim", "is_score"), [(1, False), (4, True)])
def test_a_likelihood_reweighs_and_moves_the_modes(dim, is_score):
    case = TiltedMixture.at_random(dim, seed=0)
    whole = aj.targets.GaussianMixture(case.means, case.variances[:, None, None] * np.eye(dim), case.weights)
    prior = aj.from_score(lambda x, var: whole.score(x[None], var)[0], dim) if is_score else whole
    weights, means = case.errors(aj.tilt(prior, case.log_weight).draw(KEY, 100_000))
    assert weights < 0.03 and means < 0.05
    assert np.abs(case.product()[0] - case.weights).max() > 0.05 and case.errors(whole.draw(KEY, 8192))[1] > 0.1


def test_a_reward_that_has_no_gradient_and_a_saved_result(tmp_path):
    prior = aj.targets.GaussianMixture(np.array([[-4.0] * 4, [4.0] * 4]), np.tile(np.eye(4), (2, 1, 1)))
    aj.save(tmp_path / "tilted.aj", aj.tilt(prior, lambda x: jnp.where(x.sum() > 0, jnp.log(9.0), 0.0)))
    x = aj.sample(KEY, aj.load(tmp_path / "tilted.aj"), aj.AOUP(1e-3), 8192).positions
    assert np.mean(x.sum(axis=1) > 0) == pytest.approx(0.9, abs=0.02)


def test_modes_that_the_prior_hardly_reaches_are_told(monkeypatch):
    monkeypatch.setattr(tilting, "_WALKERS", 2048)
    means = 12 * np.eye(4)[:3]
    prior = aj.targets.GaussianMixture(means, np.tile(np.eye(4), (3, 1, 1)), [1, 1e-3, 1e-3])
    with pytest.warns(aj.ActivejaxWarning, match="Two independent runs differ"):
        aj.tilt(prior, lambda x: jnp.where(x[0] < 6, 12.0, 0.0))


def test_a_large_model_is_guided_and_says_so(monkeypatch):
    monkeypatch.setattr(tilting, "_MOST_TEMPERED", 3)
    prior = aj.targets.GaussianMixture(np.zeros((1, 4)), np.eye(4)[None])
    with pytest.warns(aj.ActivejaxWarning, match="too large to tilt exactly"):
        guided = aj.tilt(prior, lambda x: -jnp.sum((x - 4) ** 2) / 2)
    x = aj.sample(KEY, guided, aj.AOUP(1e-3), 4096).positions
    np.testing.assert_allclose([x.mean(), x.var()], [2, 0.5], rtol=0.06)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda prior: aj.tilt(prior, lambda x: x), "must return a scalar"),
        (lambda prior: aj.tilt(prior, lambda x: jnp.where(x[0] > 50, 0, -jnp.inf)), "at nearly all samples"),
        (lambda prior: jax.grad(lambda a: aj.tilt(prior, lambda x: a * x[0]))(1.0), "outside jit, vmap and grad"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call(aj.targets.GaussianMixture(np.zeros((1, 4)), np.eye(4)[None]))


def test_samples_beyond_a_hard_limit_are_marked():
    prior = aj.targets.GaussianMixture(np.zeros((1, 5)), np.eye(5)[None])
    target = aj.tilt(prior, lambda x: jnp.where(x[1] > 1, 0, -jnp.inf))
    with pytest.warns(aj.ActivejaxWarning, match="where your density is zero"):
        result = aj.sample(KEY, target, aj.AOUP(1.0), 8192, method="driven")
    np.testing.assert_array_equal(result.lost, result.positions[:, 1] <= 1)
    assert result.lost.mean() < 0.03 and aj.tilt(prior, lambda x: x[1]).original_density is None
