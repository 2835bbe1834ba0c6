import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

import activejax as aj
from activejax.base.pytree import as_arrays
from activejax.planners.starts import first_places, given_start
from tests import oracles
from tests.conftest import KEY, ROOT, unit_gaussian

N = 50_000


def spring(k, T=8.0, start=(0.0,)):
    return aj.from_potential(lambda x, s: k * x @ x / 2, T=T, start=start)


@pytest.mark.quick
def test_stationary_law_of_a_harmonic_well():
    """Steps from 0.01 τ to 10 τ. The rate at which the well pulls is k = D·𝒱″."""
    D, k = 1.7, 2.5
    well = spring(k / D)
    for tau in (2.0, 0.02, 0.002):
        variance = np.var(aj.sample(KEY, None, aj.AOUP(tau, D), N, method=well).positions)
        assert variance == pytest.approx(D / (k * (1 + k * tau)), rel=4 * (2 / N) ** 0.5)
    assert variance != pytest.approx(D / (k * (1 + k * 0.02)), rel=4 * (2 / N) ** 0.5)


def test_a_stiff_well_gets_more_steps_or_a_warning():
    well, n = spring(100.0), 8192
    result = aj.sample(KEY, None, aj.AOUP(0.01), n, method=well)
    assert np.var(result.positions) == pytest.approx(1 / 200, rel=4 * (2 / n) ** 0.5) and result.steps > 2000
    with pytest.warns(aj.ActivejaxWarning) as caught:
        aj.sample(KEY, None, aj.AOUP(0.01), 256, method=well, steps=512)
    assert "Raise steps" in str(caught[0].message)


def test_the_paper_s_potential_written_by_a_user():
    means, particle, x = [[-2.0], [2.0]], aj.AOUP(0.05), np.random.default_rng(0).normal(size=(9, 1)) * 4
    target = aj.targets.GaussianMixture(means, np.ones((2, 1, 1)))

    def fox(x, s):
        def level(x):
            var = 1 + particle.variance(s)
            return (
                jnp.logaddexp(*(-((x[0] - mean) ** 2) / (2 * var) for mean in (-2, 2))) - jnp.log(8 * np.pi * var) / 2
            )

        correction = jnp.trace(jax.hessian(level)(x)) + jnp.sum(jax.grad(level)(x) ** 2) / 2
        return -(2 - jnp.exp(-s / 0.05)) * (level(x) + 0.05 * correction)

    start = aj.targets.GaussianMixture(target.means, target.covariances + particle.variance(30.0) * np.eye(1))
    mine = aj.from_potential(fox, T=30.0, start=start)
    for field in (aj.force, aj.potential):
        np.testing.assert_allclose(
            field(None, particle, mine)(x, 0.3), field(target, particle, "fox")(x, 0.3), atol=1e-3
        )
    assert oracles.mixture_cells(means, cell=0.1).ratio(aj.sample(KEY, target, particle, 2048, method=mine)) < 1.2


def test_gradients_reach_what_the_function_closes_over(x64):
    def variance(p):
        method = aj.from_potential(lambda x, s: p[0] * x @ x / 2, T=p[1], start=p[2:])
        return jnp.mean(aj.sample(KEY, None, aj.AOUP(0.5), 64, method=method).positions ** 2)

    point, both = np.array([2.0, 1.0, 3.0]), jax.jit(jax.value_and_grad(variance))
    differences = [(both(point + e)[0] - both(point - e)[0]) / 2e-6 for e in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(both(point)[1], differences, rtol=1e-5)
    assert np.abs(differences).min() > 1e-2


def test_starts():
    def first(start, n):
        return first_places(as_arrays(given_start(start)[0]), np.uint32([0, 1]), n)

    run = aj.sample(KEY, None, aj.AOUP(1.0), 3, method=spring(0.0, start=[[1, 2], [3, 4]]), steps=2, snapshots=2)
    np.testing.assert_array_equal(run.snapshots[0], [[1, 2], [3, 4], [1, 2]])
    drawn = first(aj.targets.letter_t(), 4096)
    assert oracles.letter_cells().ratio(drawn) < 1.3
    np.testing.assert_array_equal(first(aj.targets.letter_t(), 10), drawn[:10])
    table = aj.load(ROOT / "tests/stored/v1/table.aj")  # of exp(−x⁴)
    assert oracles.quadrature_cells(lambda x: -(x[:, 0] ** 4), [(-2, 2)], 20).ratio(first(table, 4096)) < 1.6


def test_export_replay_and_animation(tmp_path):
    """A slow well keeps a memory of its start, which is far from Gaussian."""
    method, particle, n = spring(0.5, T=1.0, start=[[-8.0, 0], [8.0, 0]]), aj.AOUP(0.3), 4096
    wanted = aj.sample(KEY, None, particle, n, method=method, snapshots=3)
    for name in ("a.h5", "a.tif"):
        aj.export(tmp_path / name, None, particle, method)
        replayed = aj.replay(KEY, tmp_path / name, n).positions
        np.testing.assert_allclose(np.abs(replayed).mean(axis=0), np.abs(wanted.positions).mean(axis=0), atol=0.08)
    assert np.abs(replayed[:, 0]).mean() == pytest.approx(8 * np.exp(-0.5), abs=0.08)
    with h5py.File(tmp_path / "a.h5") as file:
        assert file.attrs["format_version"] == 4
    aj.plots.animate(tmp_path / "a.gif", wanted, None, particle, method)
    assert Image.open(tmp_path / "a.gif").n_frames == 3


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: aj.from_potential(lambda x, s: x, T=1, start=[0, 0]), "scalar"),
        (lambda: aj.from_potential(lambda x: x @ x, T=1, start=[0, 0]), "the arguments"),
        (lambda: spring(1.0, T=-1), "T must"),
        (lambda: spring(1.0, start=[np.nan]), "finite"),
        (lambda: spring(1.0, start=aj.load(ROOT / "tests/stored/v1/learned.aj")), "without exact draws"),
        (lambda: aj.sample(KEY, unit_gaussian(2), aj.AOUP(1), 9, method=spring(1.0)), "dimension 1 and the target 2"),
        (lambda: aj.sample(KEY, None, aj.AOUP(1), 9, method=spring(1.0), T=3), "own duration"),
        (lambda: aj.sample(KEY, None, aj.AOUP(1), 9), "must be a Target"),
    ],
)
def test_misuse(call, words):
    with pytest.raises(ValueError, match=words):
        call()
