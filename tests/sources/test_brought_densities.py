"""The densities that defeat other samplers. A warning fails a test. The slow ones are in `benchmarks.brought`."""

import io
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

import activejax as aj
from activejax.base import progress
from activejax.base.pytree import replace
from activejax.densities.coordinates import Map, outward
from activejax.densities.many_gaussians import ManyGaussians
from activejax.sources.charts.hierarchies import conditioning
from activejax.sources.charts.rotations import unturning
from activejax.sources.exploring.draws import WeightedDraws
from activejax.sources.fitting import search, surrogate
from activejax.sources.fitting.verdict import judged
from tests import brought_densities as brought
from tests.conftest import KEY, unit_gaussian

N = 20_000


def drawn(target):
    """The surrogate's own draws. That swimmers reproduce a mixture is tested elsewhere."""
    return aj.Result(target.draw(KEY, N), np.zeros(N, bool), *[None] * 4, 0, "", None, tree_layout=target.tree_layout)


def is_right(case):
    return all(abs(found - exact) < allowed for found, exact, allowed in case.errors(drawn(case.make())).values())


@pytest.mark.parametrize("name", ["mirror_mode", "partners", "black_box", "solver_inside", "sparse_simplex"])
def test_with_random_numbers_and_axes(name):
    assert is_right(brought.CASES[name](np.random.default_rng(1)))


def test_tempering_finds_mass_that_has_no_peak(monkeypatch):
    """A level shelf far from a Gaussian holds half of the mass. No optimiser stops on it, and no chain gets there."""

    def log_density(x):
        is_on_shelf = jnp.all(jnp.abs(x - jnp.array([5.0, 0, 0, 0])) < 2.5)
        return jnp.logaddexp(jax.scipy.stats.norm.logpdf(x, -4, 0.1).sum(), jnp.where(is_on_shelf, -np.log(625), -99))

    def evidence():
        with warnings.catch_warnings(action="ignore"):
            return aj.from_log_density(log_density, 4, bounds=[(-8, 8)] * 4).log_evidence

    monkeypatch.setattr(surrogate, "FEW_AXES", 0)
    monkeypatch.setattr(surrogate, "_MOST_ROUNDS", 2)
    assert evidence() == pytest.approx(np.log(2), abs=0.03)
    monkeypatch.setattr(search, "tempered_draws", lambda *_: search.Sightings(np.empty((0, 4)), np.empty(0)))
    assert evidence() < 0.4


def test_the_verdict_sees_an_error_across_axes():
    x = np.random.default_rng(0).normal(size=(N, 4))
    x[:, 1] = x[:, 0] + 0.1 * x[:, 1]
    own, tighter = (
        -np.sum(x[:, [0, 2, 3]] ** 2, axis=1) / 2 - ((x[:, 1] - x[:, 0]) / tie) ** 2 / 2 for tie in (0.1, 0.09)
    )
    (fault,) = judged(WeightedDraws.of(x, tighter, own), own, None).faults()[:1]
    assert "follows the others" in fault and not judged(WeightedDraws.of(x, own, own), own, None).faults()


def assert_is_a_map(chart, y):
    """Its inverse and its Jacobian, against autodiff."""
    with jax.enable_x64():
        on_device = jax.tree.map(jnp.asarray, chart)
        matrices = jax.jit(jax.vmap(jax.jacfwd(lambda point: on_device.outward(point[:, None])[0][:, 0])))(y.T)
    x, log_stretch = outward(chart, y)
    np.testing.assert_allclose(chart.inward(x), y, atol=1e-6)
    np.testing.assert_allclose(np.linalg.slogdet(np.asarray(matrices))[1], log_stretch, atol=0.01)


def test_a_hierarchy_is_made_gaussian():
    def log_density(x):
        steps = jnp.diff(x[:-1], prepend=x[-1] ** 2) * jnp.exp(-x[-1])
        return -(steps @ steps + (x[-1] / 0.7) ** 2) / 2 - 30 * x[-1]

    generator = np.random.default_rng(0)
    pivot, steps = generator.normal(0, 0.7, (N, 1)), generator.normal(size=(N, 30))
    x = np.hstack([np.cumsum(steps * np.exp(pivot), axis=1) + pivot**2, pivot])
    chart = conditioning(
        WeightedDraws.even(x, 0 * x[:, 0]), lambda x: jax.device_get(jax.vmap(jax.value_and_grad(log_density))(x))
    )
    radii = [
        np.sum(np.linalg.solve(np.linalg.cholesky(np.cov(y)), y - y.mean(1)[:, None]) ** 2, 0)
        for y in (chart.inward(x.T), x.T)
    ]
    distances = [stats.kstest(one, stats.chi2(31).cdf).statistic for one in radii]
    assert distances[0] < 0.015 and distances[1] > 0.3
    assert_is_a_map(chart, y := chart.inward(x[:4].T))
    np.testing.assert_allclose(chart.pulled(y, x[4:8].T), Map.pulled(chart, y, x[4:8].T), rtol=1e-5, atol=1e-5)


def test_the_orbits_of_atoms_become_points():
    def log_density(x):
        return -brought.atoms_energy(x[order] - 1)[0] - jnp.sum((x[order] - 1).reshape(4, 2).mean(axis=0) ** 2)

    generator = np.random.default_rng(0)
    order, x = generator.permutation(8), generator.normal(1, 2, (512, 8))
    with jax.enable_x64():
        gradients = np.asarray(jax.jit(jax.vmap(jax.grad(log_density)))(x))
    chart = unturning(x, gradients, generator)
    y = chart.inward(x[:4].T)
    assert_is_a_map(chart, y)
    turned = chart.outward(y + np.eye(8)[:, 1:2])[0].T
    np.testing.assert_allclose(*(brought.atoms_energy(one[:, order])[0] for one in (turned, x[:4])), rtol=1e-6)
    assert np.abs(turned - x[:4]).max() > 1 and unturning(x, gradients + np.arange(8) * x, generator) is None


def test_many_gaussians_are_a_mixture(tmp_path):
    generator = np.random.default_rng(0)
    roots, x = 0.2 * generator.normal(size=(40, 5, 9)), generator.normal(size=(16, 5))
    fields = generator.normal(size=(40, 5)), roots @ roots.mT, generator.uniform(size=40)
    aj.save(tmp_path / "many.aj", ManyGaussians(*fields))
    many, plain = aj.load(tmp_path / "many.aj"), aj.targets.GaussianMixture(*fields)
    np.testing.assert_allclose(many.score(x, 0.1), plain.score(x, 0.1), atol=1e-4)
    np.testing.assert_allclose(many.log_density(x, 0.1), plain.log_density(x, 0.1), atol=1e-4)


def test_latents_in_a_scan_and_derived_sites(tmp_path):
    y = np.array([0.0, 2, 4, 6, 8])

    @numpyro.handlers.reparam(config={"spare": LocScaleReparam(0)})
    def model(factor):
        def step(last, seen):
            x = numpyro.sample("draw", dist.Normal(last, 1))
            numpyro.sample("y", dist.Normal(x, 0.5), obs=seen)
            return x, x

        numpyro.deterministic("end/twice", factor * scan(step, 0.0, y)[0])
        numpyro.sample("spare", dist.Normal(7, 2))

    target = aj.from_numpyro(model, 2)
    result, steps = drawn(target), np.eye(5) - np.eye(5, k=-1)
    exact = np.linalg.solve(steps.T @ steps + 4 * np.eye(5), 4 * y)
    np.testing.assert_allclose(result.tree["draw"].mean(axis=0), exact, atol=0.02)
    np.testing.assert_allclose(result.tree["end/twice"], 2 * result.tree["draw"][:, -1])
    assert result.tree["spare"].mean() == pytest.approx(7, abs=0.06)
    with warnings.catch_warnings(action="ignore"):
        assert {"draw_", "end.twice", "spare"} <= set(result.to_arviz().posterior)
    aj.save(tmp_path / "target.aj", target)
    assert set(drawn(aj.load(tmp_path / "target.aj")).tree) == {"draw", "spare_decentered"}
    other = replace(target, tree_layout=type(target.tree_layout)(target.tree_layout))
    assert jax.tree.structure(other) != jax.tree.structure(target)  # or jit would take one for the other


def test_the_paper_s_forces_point_inwards_beyond_a_table():
    table, particle, x = aj.from_log_density(lambda x: -x @ x / 2, 1), aj.AOUP(0.05), np.array([[-9, 2, 5, 5.5, 6.0]]).T
    for method, time_left in (("fox", 0.0), ("fox", 0.05), ("ucn", 0.01)):
        ours, exact = (aj.force(target, particle, method)(x, time_left) for target in (table, unit_gaussian()))
        np.testing.assert_allclose(ours, exact, rtol=0.02)


def test_a_mixture_in_many_dimensions_inverts_nothing_in_a_step():
    generator = np.random.default_rng(0)
    root, x = generator.normal(size=(2, 130, 200)) / 14, generator.normal(size=(130, 4)).astype(np.float32)
    target = aj.targets.GaussianMixture(generator.normal(size=(2, 130)), root @ root.mT)
    quick = aj.simulation(target, aj.AOUP(1.0), "driven").candidates[0].law.target
    assert "scan" not in str(jax.make_jaxpr(quick.precompute)(jnp.float32(0.3)))
    np.testing.assert_allclose(quick.column_score(x, jnp.float32(0.3)).T, target.score(x.T, 0.3), atol=1e-3)


def test_a_force_says_which_space_it_is_in():
    target = aj.from_log_density(lambda x: -jnp.sum((x * 10.0 ** np.arange(4)) ** 2), 4)
    with pytest.warns(aj.ActivejaxWarning, match=r"other coordinates \(whitening\)"):
        aj.force(target, aj.AOUP(0.01), "shifted")(np.zeros(4), 0.1)


def test_a_long_fit_gives_up_with_advice(monkeypatch):
    monkeypatch.setenv("ACTIVEJAX_FIT_MINUTES", "0")
    for dim in (2, 4):
        with pytest.raises(ValueError, match=r"limit of 0 minutes.*ACTIVEJAX_FIT_MINUTES"):
            aj.from_log_density(lambda x: -np.sum(np.asarray(x) ** 2), dim)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_slow_work_shows_its_progress_on_a_terminal(is_terminal, monkeypatch):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda _: is_terminal})()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "_PATIENCE", 0.01)
    with progress.progress_bar("Fitting", 2, False) as advance:
        time.sleep(0.1)
        advance(2)
    assert ("Fitting" in screen.getvalue()) == is_terminal
