"""Each kind of density that is hard in its own coordinates. The benchmarks also run them through `sample`."""

import collections
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import activejax as aj
from activejax.planners.noise_path import suitable_tau
from tests.conftest import KEY, quietly
from tests.hard_densities import CASES, random_case

N = 20_000
SLOW = ("100,000 observations", "SciPy, point by point")


@pytest.mark.parametrize("name", [name for name in CASES if name not in SLOW])
def test_known_kinds(name):
    case = CASES[name]
    with warnings.catch_warnings(record=True, action="always", category=aj.ActivejaxWarning) as caught:
        target = aj.from_log_density(case.fn, case.dim)
    assert ["particles move in other coordinates" in str(warning.message) for warning in caught] == [
        True
    ] * case.is_mapped
    x = target.to_user(target.host_draws(np.random.default_rng(0), N).T).T
    assert case.ks(x) < 0.015 and (x > case.limits[0]).all() and (x < case.limits[1]).all()


@pytest.mark.parametrize("seed", [3, 4, 7])
def test_random_kinds(seed):
    case = random_case(seed)[1]
    target = quietly(aj.from_log_density, case.fn, case.dim)
    assert case.ks(target.to_user(target.host_draws(np.random.default_rng(0), N).T).T) < 0.015


def test_a_mapped_tree_is_sampled_saved_and_evaluated(tmp_path):
    Point = collections.namedtuple("Point", "rate place")
    with pytest.warns(aj.ActivejaxWarning, match="log.*τ and D belong to those"):
        target = aj.from_log_density(
            lambda p: -jnp.log(p.rate) / 2 - p.rate - jnp.log1p(p.place[0] ** 2), like=Point(1.0, np.zeros(1))
        )
    aj.save(tmp_path / "target.aj", target)
    result = aj.sample(KEY, aj.load(tmp_path / "target.aj"), aj.AOUP(suitable_tau(target, 1)), N)
    assert (
        result.columns == ("rate", "place[0]")
        and result.tree["place"].shape == (N, 1)
        and result.tree["rate"].min() > 0
    )
    assert stats.kstest(result.tree["rate"], stats.gamma(0.5).cdf).statistic < 0.015
    assert stats.kstest(result.tree["place"][:, 0], "cauchy").statistic < 0.015
    x = np.array([[0.01, 0], [2, 30], [-1, 0]])
    wanted = stats.gamma.logpdf(x[:, 0], 0.5) + stats.cauchy.logpdf(x[:, 1])
    np.testing.assert_allclose(target.log_density(x, 0.0), wanted, atol=0.03)
    with pytest.raises(ValueError, match='coordinates="physical"'):
        aj.calibrate(KEY, target, aj.AOUP(1.0))


def test_a_numpyro_model_with_constrained_sites():
    import numpyro
    import numpyro.distributions as dist

    def model(counts):
        numpyro.sample("seen", dist.Multinomial(10, numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))), obs=counts)

    target = quietly(aj.from_numpyro, model, jnp.array([1, 3, 6]))
    shares = aj.Result(target.draw(KEY, N), *[None] * 5, 0, "", None, tree_layout=target.tree_layout).tree["shares"]
    np.testing.assert_allclose(shares.mean(axis=0), np.array([2, 4, 7]) / 13, atol=4 * 0.14 / N**0.5)
    with pytest.raises(ValueError, match="discrete"):
        aj.from_numpyro(lambda: numpyro.sample("coin", dist.Bernoulli(0.5)))


def test_nan_and_rounding_are_told():
    with pytest.raises(ValueError, match="NaN amid high density"):
        aj.from_log_density(lambda x: jnp.where(jnp.abs(x[0]) < 0.3, jnp.nan, -x @ x / 2), 2)
    with pytest.warns(aj.ActivejaxWarning, match="turns NaN where it is still high"):
        aj.from_log_density(lambda x: jnp.where(x[0] > 1, jnp.nan, -x @ x / 2), 1)
    with pytest.raises(ValueError, match="float32 rounds"):
        aj.from_log_density(lambda x: np.float32(-(x[0] ** 2) / 2 - 1e8), 1)
