"""Log-densities above three dimensions. A warning fails a test, unless it is asked for."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import activejax as aj
from activejax.sources import functions
from activejax.sources.domain import Domain
from activejax.sources.exploring import modes, tempering
from activejax.sources.exploring.draws import WeightedDraws
from activejax.sources.fitting import mixtures, search, surrogate, verdict
from activejax.sources.fitting.chains import Chains
from activejax.sources.fitting.charted_density import ChartedDensity
from activejax.sources.functions import understood
from tests import random_densities
from tests.conftest import KEY, quietly

N = 16_384


def normal(x, mean, width):
    return jax.scipy.stats.norm.logpdf(x, mean, width).sum(axis=-1)


def sampled(target):
    return aj.sample(KEY, target, aj.AOUP(1.0), N, method="driven")


def tree_of_draws(target):
    return aj.Result(target.draw(KEY, N), *[None] * 5, 0, "", None, tree_layout=target.tree_layout).tree


def test_modes_of_unequal_width_are_weighed_by_mass(tmp_path):
    target = aj.from_log_density(lambda x: jnp.logaddexp(normal(x, 1, 0.2), normal(x, -1, 2)), 12)
    assert target.log_evidence == pytest.approx(np.log(2), abs=0.01) and "moving" not in repr(target)
    result = sampled(target)
    assert np.mean(np.abs(result.positions - 1).max(axis=1) < 1) == pytest.approx(0.5, abs=4 * 0.5 / N**0.5)
    assert result.log_weights.shape == (N,) and result.log_weights.std() < 0.1
    aj.save(tmp_path / "result.aj", result)
    np.testing.assert_array_equal(aj.load(tmp_path / "result.aj").log_weights, result.log_weights)
    aj.save(tmp_path / "target.aj", target)
    loaded = aj.load(tmp_path / "target.aj")
    assert loaded.log_evidence == target.log_evidence
    with pytest.warns(aj.ActivejaxWarning, match="cannot be weighed"):
        assert np.isnan(sampled(loaded).log_weights).all()


def test_a_spike_in_a_slab():
    target = aj.from_log_density(lambda x: jnp.logaddexp(np.log(4) + normal(x, 0, 0.1), normal(x, 0, 2)), 8)
    assert np.mean(np.abs(target.draw(KEY, N)).max(axis=1) < 0.5) == pytest.approx(0.8, abs=4 * 0.4 / N**0.5)


@pytest.mark.parametrize("seed", range(5))
def test_random_mixtures_get_their_weights(seed, monkeypatch):
    monkeypatch.setattr(functions, "_landmarks", lambda _, dim: np.empty((0, dim)))  # or it could read the means
    case = random_densities.modes(np.random.default_rng(seed))
    target = aj.from_log_density(case.log_density, case.draws.shape[1])
    assert case.errors(target.draw(KEY, N))[0] < 0.02 and target.log_evidence == pytest.approx(0, abs=0.01)


def test_a_needle_is_found_from_the_function_s_own_constants():
    place = np.arange(6.0) + 20
    target = aj.from_log_density(lambda x: jnp.logaddexp(normal(x, 0, 1), normal(x, place, 0.01)), 6)
    assert target.log_evidence == pytest.approx(np.log(2), abs=0.01)


@pytest.mark.parametrize("family", ["funnel", "random_walk"])
def test_the_neck_of_a_funnel_is_reached(family):
    case = random_densities.FAMILIES[family](np.random.default_rng(1 if family == "funnel" else 0))
    target = aj.from_log_density(case.log_density, case.draws.shape[1])
    x, deep = np.asarray(target.draw(KEY, 4 * N)), np.quantile(case.draws, 0.028, axis=0)
    assert np.abs(np.mean(x < deep, axis=0) - 0.028).max() < 0.008 and case.errors(x)[1] < 0.05


def test_newton_steps_find_a_badly_conditioned_peak(monkeypatch):
    def laplace():
        found = search._peaks(ChartedDensity.of(function, Domain.of(90)), np.empty((0, 90)), np.random.default_rng(0))[
            0
        ]
        return found[0] if found else None

    case = random_densities.chaotic_path(np.random.default_rng(1))  # whose easiest peak is a false one
    function = understood(case.log_density, 90, None, False)
    assert max(case.errors(laplace().mean + np.random.default_rng(0).normal(size=(N, 90)) @ laplace().root.T)) < 0.2
    monkeypatch.setattr(modes, "_NEWTON_STEPS", 2)
    assert laplace() is None


def test_a_field_with_more_covariances_than_draws():
    """The logarithms of gamma variables, each tied to the one before."""
    shapes = np.random.default_rng(0).uniform(10, 30, dim := 200)

    def log_density(x):
        own = x - 0.5 * jnp.append(0, x[:-1])
        return jnp.sum(shapes * own - jnp.exp(own))

    target = aj.from_log_density(log_density, dim)
    x = np.asarray(target.draw(KEY, N))
    z = (x - 0.5 * np.pad(x[:, :-1], [(0, 0), (1, 0)]) - special.digamma(shapes)) / special.polygamma(1, shapes) ** 0.5
    assert np.abs(z.mean(axis=0)).max() < 0.06 and np.abs(z.std(axis=0) - 1).max() < 0.05
    assert target.log_evidence == pytest.approx(special.gammaln(shapes).sum(), abs=0.15)


@pytest.mark.parametrize("dim", [1, 4])
def test_the_user_s_own_class_is_left_alone(dim):
    script = {"__name__": "__main__", "np": np}
    exec("class Well:\n    def level(self, x):\n        return -float(np.sum((np.asarray(x) - centre) ** 2))", script)
    well, targets = script["Well"](), []
    for script["centre"] in (0.0, 3.0, -4.0):
        targets.append(aj.from_log_density(well.level, dim))
        assert well.level(np.full(dim, script["centre"])) == 0
    np.testing.assert_allclose([sampled(target).positions.mean() for target in targets], [0, 3, -4], atol=0.03)


def test_starts_lead_to_a_needle_that_no_search_finds():
    place = np.arange(6.0) + 20

    def log_density(x):
        return jnp.logaddexp(normal(x, 0, 1), normal(3 * x, 3 * place, 0.03) + 6 * np.log(3))

    assert aj.from_log_density(log_density, 6).log_evidence == pytest.approx(0, abs=0.01)
    assert aj.from_log_density(log_density, 6, starts=[place]).log_evidence == pytest.approx(np.log(2), abs=0.01)


def test_a_flat_constraint_across_axes_is_kept():
    target = aj.from_log_density(lambda x: jnp.where(x[0] > x[1], -jnp.inf, normal(x, 0, 1)), 6)
    result = sampled(target)
    gaps = np.asarray(result.positions[:, 1] - result.positions[:, 0])
    assert gaps.min() >= 0 and not result.lost.any() and stats.kstest(gaps / 2**0.5, "halfnorm").statistic < 0.015
    assert "moving by" in repr(target) and target.log_evidence == pytest.approx(np.log(0.5), abs=0.01)


def test_a_curved_constraint_marks_and_weights_correct(tmp_path, monkeypatch):
    monkeypatch.setattr(verdict, "_LEVEL_SHIFT", 0.03)  # so that a coarse mixture passes, and spills
    target = aj.from_log_density(lambda x: jnp.where(x @ x < 6, normal(x, 0, 1), -jnp.inf), 5)
    with pytest.warns(aj.ActivejaxWarning, match="where your density is zero"):
        result = sampled(target)
    squares = np.sum(np.float64(result.positions) ** 2, axis=1)
    np.testing.assert_array_equal(result.lost, squares >= 6)
    exact = 5 * stats.chi2.cdf(6, 7) / stats.chi2.cdf(6, 5)
    assert np.average(squares, weights=np.exp(result.log_weights)) == pytest.approx(exact, abs=0.06)
    assert abs(squares.mean() - exact) > 0.06 or abs(squares[~result.lost].mean() - exact) > 0.06
    assert (
        quietly(aj.sample_to_file, tmp_path / "x.npy", KEY, target, aj.AOUP(1.0), N, method="driven")
        == result.lost.sum()
    )


def test_coupled_angles():
    target = aj.from_log_density(lambda x: 2 * jnp.cos(x[0]) + 1.5 * jnp.cos(jnp.diff(x)).sum(), 6, periodic=True)
    x = np.asarray(sampled(target).positions)
    assert np.abs(x).max() <= np.pi + 1e-6
    turns = np.angle(np.exp(1j * np.diff(x, prepend=0)))
    assert max(stats.kstest(turns[:, i], stats.vonmises(1.5 if i else 2).cdf).statistic for i in range(6)) < 0.02
    assert target.log_evidence == pytest.approx(np.log(2 * np.pi * special.i0([2] + [1.5] * 5)).sum(), abs=0.02)


def test_heavy_tails():
    result = sampled(aj.from_log_density(lambda x: -jnp.log1p(x**2).sum(), 6))
    is_far, exact = np.abs(result.positions) > 100, 2 * stats.cauchy.sf(100)
    for weights in (None, np.exp(result.log_weights)):
        assert np.average(is_far.mean(axis=1), weights=weights) == pytest.approx(exact, abs=4 * (exact / 6 / N) ** 0.5)


def test_a_thousand_wells():
    grid = np.linspace(-4, 4, 8001)
    well = np.exp(-(grid**4) + 6 * grid**2 + grid)
    target = aj.from_log_density(lambda x: jnp.sum(-(x**4) + 6 * x**2 + x), 10)
    assert target.log_evidence == pytest.approx(10 * np.log(np.trapezoid(well, grid)), abs=0.05)
    np.testing.assert_allclose(np.mean(target.draw(KEY, N) > 0, axis=0), well[grid > 0].sum() / well.sum(), atol=0.01)


def test_chains_keep_a_density_and_weigh_its_wells():
    """They start evenly in both wells of each axis, and one well has a sixth of the mass."""
    space = ChartedDensity.of(understood(lambda x: jnp.sum(-(x**4) + 6 * x**2 + x / 2), 4, None, False), Domain.of(4))
    generator, grid = np.random.default_rng(0), np.linspace(-4, 4, 8001)
    start, cumulative = generator.normal(size=(512, 4)), np.cumsum(np.exp(-(grid**4) + 6 * grid**2 + grid / 2))
    distances = [
        stats.kstest(x.ravel(), lambda x: np.interp(x, grid, cumulative / cumulative[-1])).statistic
        for x in (start, tempering.chains(space.with_gradient, start, 40, generator)[0][-1])
    ]
    assert distances[1] < 2 / start.size**0.5 < distances[0] / 5


def test_a_network_is_the_last_resort_and_says_so(monkeypatch):
    """One Gaussian cannot lie on a thin shell, and exact draws stand in for the chains."""

    def log_density(x):
        return -(((jnp.linalg.norm(x) - 3) / 0.05) ** 2) / 2

    def exact(space, cloud, start, frame, generator):
        z = generator.normal(size=(8192, 4))
        x = z / np.linalg.norm(z, axis=1, keepdims=True) * generator.normal(3.0025, 0.05, (len(z), 1))
        return Chains(WeightedDraws.even(x, space.density(x)), 0.0, cloud)

    monkeypatch.setattr(mixtures, "_MOST_COMPONENTS", 1)
    monkeypatch.setattr(surrogate, "run_chains", exact)
    monkeypatch.setattr(surrogate, "FEW_AXES", 0)
    monkeypatch.setattr("activejax.sources.fitting.from_draws._NETWORK_STEPS", 600)
    with pytest.warns(aj.ActivejaxWarning, match="no mixture passes its check, and a network is"):
        target = aj.from_log_density(log_density, 4)
    radii = np.linalg.norm(aj.sample(KEY, target, aj.AOUP(0.001), 8192, method="driven").positions, axis=1)
    assert radii.mean() == pytest.approx(3.0025, abs=0.05) and radii.std() < 0.2  # that Gaussian has 1.0


def test_a_fit_that_cannot_pass_says_so(monkeypatch):
    """With one component and no map, no fit has this skew."""
    monkeypatch.setattr(mixtures, "gaussianising", lambda cloud: None)
    monkeypatch.setattr(mixtures, "unbending", lambda cloud: None)
    monkeypatch.setattr(mixtures, "conditioning", lambda *_: None)
    monkeypatch.setattr(mixtures, "_MOST_COMPONENTS", 1)
    monkeypatch.setattr(surrogate, "run_chains", lambda space, cloud, *_: Chains(cloud, 0.0, cloud))
    monkeypatch.setattr(surrogate, "FEW_AXES", 0)
    with pytest.warns(aj.ActivejaxWarning, match="The fit is poor: its marginal on axis .*log_weights"):
        aj.from_log_density(lambda x: jnp.sum(3 * x - jnp.exp(x)), 4)


def test_the_verdict_sees_each_kind_of_fault():
    x = np.random.default_rng(0).normal(size=(N, 4))
    own = stats.norm.logpdf(x).sum(axis=1)

    def faults(values, missed=0.0):
        return "; ".join(verdict.judged(WeightedDraws.of(x, values, own), own, None, missed).faults())

    assert faults(own + 0.01 * x[:, 0]) == ""
    assert "marginal on axis 2" in faults(own + 0.1 * x[:, 2]) and "spread on axis 1" in faults(
        own + 0.07 * x[:, 1] ** 2
    )
    assert "Pareto k" in faults(own + 0.47 * np.sum(x**2, axis=1)) and "lacks modes" in faults(own, 0.1)
    assert "log-densities are off" in faults(own - 0.03 * (np.sum(x**2, axis=1) - 4) ** 2)
    far = np.vstack(
        [x[1:], [60, 0, 0, 0]]
    )  # one draw that only the surrogate would make, and that widens it by a tenth
    too_heavy = verdict.judged(
        WeightedDraws.of(far, np.append(own[1:], -np.inf), np.roll(own, -1)), np.roll(own, -1), None, 0
    )
    assert "spread on axis 0" in too_heavy.faults()[0]
    assert verdict.pareto_k(stats.genpareto(0.6).rvs(10**6, random_state=0)) == pytest.approx(0.6, abs=0.1)


@pytest.mark.parametrize(
    ("log_density", "words"),
    [
        (lambda x: -((x[0] - x[1]) ** 2) - x[2:] @ x[2:], r"direction \(\+1 on axis 0, \+1 on axis 1\)"),
        (lambda x: -x[1:] @ x[1:], "direction .*axis 0"),
        (lambda x: x @ x, "cannot be normalised"),
    ],
)
def test_bad_densities(log_density, words):
    with pytest.raises(ValueError, match=words):
        aj.from_log_density(log_density, 5)


@pytest.mark.parametrize("dim", [2, 4])
def test_a_sum_in_a_loop_is_taken_in_float64(dim):
    data = np.float32(np.random.default_rng(0).normal(300, 1, 5000))

    def log_density(x):
        return jax.lax.scan(lambda total, y: (total - jnp.sum((y - x) ** 2) / 2, None), 0.0, data)[0]

    x = np.full((1, dim), 290.0)
    exact = -dim * np.sum((np.float64(data) - 290) ** 2) / 2
    assert understood(log_density, dim, None, False).on_host(x)[0] == pytest.approx(exact, abs=1e-6)
    assert abs(log_density(np.float32(x[0])) - exact) > 0.01


def test_a_support_that_depends_on_another_site():
    def model():
        numpyro.sample("b", dist.Uniform(0, jnp.maximum(numpyro.sample("a", dist.Normal(30, 5)), 10)))
        numpyro.sample("c", dist.Uniform(jnp.zeros(2), jnp.max(jnp.array([1.0, 3]))))
        numpyro.sample("shares", dist.Dirichlet(jnp.array([2.0, 3, 5])))

    target = aj.from_numpyro(model)
    result = sampled(target)
    tree = result.tree
    np.testing.assert_allclose([tree["b"].mean(), tree["b"].std()], [15, 9.13], atol=0.3)
    np.testing.assert_allclose(tree["shares"].mean(axis=0), [0.2, 0.3, 0.5], atol=0.006)
    assert "c[1]" in target.columns and target.log_evidence == pytest.approx(0, abs=0.01)
    with warnings.catch_warnings(action="ignore"):
        posterior = result.to_arviz().posterior
    assert posterior["shares"].shape == (1, N, 3) and float(posterior["b"].mean()) == pytest.approx(tree["b"].mean())


def test_missing_observations_are_imputed():
    def model(y, seen):
        mean = numpyro.sample("mean", dist.Normal(0, 1))
        with numpyro.plate("rows", 7):
            numpyro.sample("y", dist.LogNormal(mean, 1), obs=y, obs_mask=seen)

    target = aj.from_numpyro(model, np.full(7, np.e**2), jnp.arange(7) >= 3)
    tree = tree_of_draws(target)
    assert target.dim == 4 and tree["mean"].mean() == pytest.approx(1.6, abs=0.02)
    np.testing.assert_allclose(np.log(tree["y_unobserved"][:, :3]).std(axis=0), 1.2**0.5, atol=0.03)
    exact = stats.multivariate_normal(np.zeros(4), np.eye(4) + 1).logpdf(np.full(4, 2)) - 8
    assert target.log_evidence == pytest.approx(exact, abs=0.01)


def test_numpyro_options_and_refusals():
    def subsampled():
        with numpyro.plate("rows", 100, subsample_size=10):
            numpyro.sample("x", dist.Normal())

    with pytest.raises(ValueError, match="plate 'rows' is subsampled"):
        aj.from_numpyro(subsampled)
    target = aj.from_numpyro(lambda: numpyro.sample("x", dist.Gamma(20.0).expand([4])), coordinates="physical")
    assert target.own_map is None and tree_of_draws(target)["x"].mean() == pytest.approx(20, abs=0.1)


def test_a_curved_ridge_is_unbent_and_as_thin_as_it_should_be(tmp_path):
    def distance(x):
        across = (x[:, 1] - x[:, 0] ** 2 * 100 / 101) * 101**0.5  # x₁ given x₀ is Gaussian, with a precision of 101
        return stats.kstest(across, "norm").statistic

    target = aj.from_log_density(lambda x: -x @ x / 2 - 50 * (x[1] - x[0] ** 2) ** 2, 4)
    assert "unbending" in repr(target)
    aj.save(tmp_path / "bent.aj", target)
    bound = 0.012 + 1.95 / N**0.5  # the fit's, and the noise
    assert distance(np.asarray(sampled(aj.load(tmp_path / "bent.aj")).positions)) < bound
    wrong = quietly(aj.sample, KEY, target, aj.AOUP(1.0), N, method="uncorrected")
    assert distance(np.asarray(wrong.positions)) > 2 * bound


def test_a_component_on_a_few_heavy_draws_does_not_collapse():
    y, is_few = np.random.default_rng(0).normal(size=(2000, 6)), np.arange(2000) < 3
    weights = np.where(is_few, 0.1, 0.7 / 1997)
    mixture = mixtures._em(y, weights, 1.0 * np.stack([is_few, ~is_few]), 2000, 1)[0]
    assert np.linalg.svd(mixture.roots)[1].min() > 0.5  # three points span only a plane
