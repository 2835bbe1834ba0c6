import numpy as np
import pytest
from scipy import stats

import activejax as aj
from activejax import metrics
from tests import oracles


def diamond_draws(n, seed):
    generator = np.random.default_rng(seed)
    return generator.choice(oracles.DIAMOND_MEANS, n) + generator.normal(size=(n, 2))


def test_exact_draws_score_as_in_the_paper():
    scores = [metrics.max_f1(diamond_draws(2000, seed), diamond_draws(2000, seed + 100)) for seed in range(5)]
    assert np.mean(scores) == pytest.approx(0.945, abs=0.015)
    assert scores[0] == metrics.max_f1(diamond_draws(2000, 0), diamond_draws(2000, 100))


def test_constant_sets_and_a_dropped_mode():
    assert metrics.max_f1(np.ones((50, 2)), np.ones((80, 2))) == pytest.approx(1)
    modes = np.repeat([[0.0], [10], [20], [30]], 100, axis=0)
    precision, recall = metrics.prd_curve(modes[:100], modes)
    assert precision.shape == (1001,) and (precision.max(), recall.max()) == pytest.approx((1, 0.25))
    assert metrics.max_f1(modes[:100], modes, beta=8) < 0.3 < 0.9 < metrics.max_f1(modes[:100], modes, beta=1 / 8)


def test_distances_against_scipy_and_closed_forms():
    a, b = np.random.default_rng(0).normal(size=3000), np.random.default_rng(1).normal(1, size=1700)
    assert metrics.sliced_wasserstein(a, b) == pytest.approx(stats.wasserstein_distance(a, b))
    assert metrics.energy_distance(a, b) == pytest.approx(stats.energy_distance(a, b) ** 2)
    assert metrics.total_variation(a, b, cell=0.5) == pytest.approx(2 * stats.norm.cdf(0.5) - 1, abs=0.05)
    np.testing.assert_allclose(metrics.mode_weights(a, [-1, 1]), [np.mean(a < 0), np.mean(a > 0)])


def test_lost_particles_count_against_a_method():
    reference = diamond_draws(1000, 0)
    broken = np.concatenate([reference, np.full((250, 2), np.nan)])
    with pytest.warns(aj.ActivejaxWarning, match="250 generated points"):
        assert metrics.total_variation(broken, reference) == pytest.approx(0.2)
        assert metrics.max_f1(broken, reference) == pytest.approx(2 * 0.8 / 1.8, abs=0.005)
        assert min(metrics.sliced_wasserstein(broken, reference), metrics.energy_distance(broken, reference)) > 1
        assert metrics.mode_weights(broken, oracles.DIAMOND_MEANS).sum() == pytest.approx(0.8)
        assert metrics.max_f1(broken[1000:], reference) == 0


@pytest.mark.parametrize("reference", [aj.targets.diamond(), diamond_draws(9000, 1)], ids=["target", "points"])
def test_floors_tell_right_from_wrong(reference):
    right, wrong = (metrics.compare(diamond_draws(3000, 0) + shift, reference)["total_variation"] for shift in (0, 0.5))
    assert right.value < 1.4 * right.floor < 2 * wrong.floor < wrong.value


@pytest.mark.parametrize("metric", [metrics.max_f1, metrics.total_variation, metrics.energy_distance, metrics.compare])
@pytest.mark.parametrize(
    ("generated", "reference", "words"),
    [
        (np.ones((0, 2)), np.ones((5, 2)), "empty"),
        (np.ones((5, 3)), np.ones((5, 2)), "dimension 3"),
        (np.ones(5), [1, np.inf], "not finite"),
    ],
)
def test_bad_sets(metric, generated, reference, words):
    with pytest.raises(ValueError, match=words):
        metric(generated, reference)
