import numpy as np
import pytest
from scipy import stats

import activejax as aj
from activejax.sources.fitting import from_draws, mixtures
from tests.conftest import KEY, quietly

N, NAN = 8192, np.nan
UNEQUAL = aj.targets.GaussianMixture([[0, 0]], [[[1, 90], [90, 1e4]]])
RARE = aj.targets.GaussianMixture([[-2, -2], [2, 2]], [0.25 * np.eye(2)] * 2, [0.9, 0.1])
TWINS = aj.targets.GaussianMixture([[-2, -2], [2, 2]], [[[1, 0.6], [0.6, 1]]] * 2)


def filled(target, known):
    x = np.asarray(aj.sample(KEY, aj.inpaint(target, known), aj.AOUP(0.01), N, method="driven").positions)
    assert (np.isnan(known) | (x == np.float32(known))).all()
    return x[:, np.isnan(known)]


def by_its_score(target):
    return aj.from_score(lambda x, var: target.score(x[None], var)[0], target.dim)


@pytest.mark.parametrize(
    ("form", "tolerance"), [(lambda target: target, 0.04), (by_its_score, 0.08)], ids=["closed", "score"]
)
def test_conditionals(form, tolerance):
    x = filled(form(UNEQUAL), [2, NAN])
    np.testing.assert_allclose([x.mean(), x.std()], [180, 43.6], atol=tolerance * 43.6)
    assert np.mean(filled(form(RARE), [2, NAN]) < 0) < 0.005
    share, means = stats.logistic.cdf(4 * 0.2 / 1.0), np.array([-2, 2]) + 0.6 * (0.2 - np.array([-2, 2]))
    assert filled(form(TWINS), [NAN, 0.2]).mean() == pytest.approx(means @ [1 - share, share], abs=tolerance * 1.1)


def test_many_known_values_of_a_gaussian(tmp_path):
    scales, draw = np.geomspace(1, 1000, 8), np.random.default_rng(0).normal(size=8)
    covariance = (0.3 * np.eye(8) + 0.7) * np.outer(scales, scales)
    given = aj.inpaint(aj.targets.GaussianMixture(np.zeros((1, 8)), [covariance]), [*(draw * scales)[:7], NAN])
    aj.save(tmp_path / "given.aj", given)
    x = aj.sample(KEY, aj.load(tmp_path / "given.aj"), aj.AOUP(1.0), N, method="driven").positions[:, 7] / 1000
    gain = 0.7 / (0.3 + 7 * 0.7)
    np.testing.assert_allclose([x.mean(), x.std()], [gain * draw[:7].sum(), (1 - 4.9 * gain) ** 0.5], atol=0.025)


def test_a_learned_target_with_unequal_scales():
    rows = np.random.default_rng(0).multivariate_normal([0, 0], [[8.41, 2.61], [2.61, 1]], 20_000)
    x = filled(aj.train(KEY, rows, steps=600), [5.8, NAN])
    assert x.mean() == pytest.approx(1.8, abs=0.044) and x.std() == pytest.approx(0.436, rel=0.1)


def test_a_slice_of_boxes_is_flat():
    x = quietly(filled, aj.targets.Boxes([[0, 0], [0, 1]], [[1, 1], [4, 2]]), [NAN, 1.5])
    assert stats.kstest(x[:, 0], stats.uniform(0, 4).cdf).statistic < 0.025


@pytest.mark.parametrize("on_host", [False, True])
def test_images_take_the_gaussian_approximation(on_host):
    variances, axes = np.linalg.eigh(0.3 * np.eye(4) + 0.7)

    def score(x, var):
        flat = (np.asarray(x) if on_host else x).reshape(len(x), 4)
        return -((flat @ axes / (variances + var[:, None])) @ axes.T).reshape(x.shape)

    x = filled(aj.from_score(score, shape=(2, 2)), [1, 2, NAN, NAN])
    np.testing.assert_allclose([x.mean(), x.std()], [2.1 / 1.7, (1 - 0.98 / 1.7) ** 0.5], atol=0.07)


def test_bad_known_values():
    for known, words in (([0, 0], "no NaN"), ([0], "one point"), ([1e4, NAN], "far outside")):
        with pytest.raises(ValueError, match=words):
            aj.inpaint(TWINS, known)


def test_the_surrogate_of_a_network_s_conditional_is_judged(monkeypatch):
    monkeypatch.setattr(mixtures, "_MOST_COMPONENTS", 1)
    monkeypatch.setattr(from_draws, "_GOOD", np.inf)  # so that no network is tried
    with pytest.warns(aj.ActivejaxWarning, match="surrogate misplaces"):
        aj.inpaint(by_its_score(RARE), [NAN, 0.0])
