import functools

import jax
import numpy as np
import pytest
from flax import nnx
from scipy import stats

import activejax as aj
from tests import oracles
from tests.conftest import KEY, prepared, quietly, unit_gaussian, without_swimming

DIAMOND, N = aj.targets.diamond(), 50_000
ORACLE = {  # the unit Gaussian's final variance at τ = 0.02, 0.1 and 1
    "uncorrected": (0.980626, 0.913192, 0.546198),
    "fox": (1.000883, 1.019604, 3.123856),
    "ucn": (0.982304, 0.944877, 2.644909),
    "shifted": (0.999206, 0.987010, 0.774855),
}


@pytest.mark.parametrize("method", ORACLE)
def test_gaussian_oracle(method):
    n = 200_000
    cases = [(aj.AOUP(tau), wanted) for tau, wanted in zip((0.02, 0.1, 1), ORACLE[method], strict=True)]
    for arguments in [(0.1, 2.5, 0.0), (0.4, 0.8, 0.0 if method == "ucn" else 0.5)]:
        wanted = oracles.final_variance(lambda s, a=arguments: oracles.gaussian_stiffness(method, s, *a), *arguments)
        cases.append((aj.AOUP(*arguments), wanted))
    for particle, wanted in cases:
        result = quietly(aj.sample, KEY, unit_gaussian(), particle, n, method=method)
        assert np.var(np.float64(result.positions)) == pytest.approx(wanted, rel=4 * (2 / n) ** 0.5)
    run = quietly(aj.simulation, unit_gaussian(), aj.AOUP(0.1), method)
    assert np.var(without_swimming(run, aj.AOUP(0.1), n).positions) < 0.1


def test_diamond():
    cells = oracles.diamond_cells()
    for tau, method in ((0.01, "auto"), (0.1, "shifted"), (0.1, "fox")):
        result = aj.sample(KEY, DIAMOND, aj.AOUP(tau), N, method=method)
        assert cells.ratio(result) < 1.3 and not result.lost.any() and result.steps < 32
        assert cells.ratio(without_swimming(aj.simulation(DIAMOND, aj.AOUP(tau), method), aj.AOUP(tau), N)) > 5
    with pytest.warns(aj.ActivejaxWarning, match="too large.*Lower τ.*driven"):
        assert cells.tv(aj.sample(KEY, DIAMOND, aj.AOUP(0.5), N, method="shifted")) < 0.06
    assert cells.ratio(aj.sample(KEY, DIAMOND, aj.AOUP(0.1), N, method="uncorrected")) > 1.3


def test_letter():
    letter, cells = aj.targets.letter_t(), oracles.letter_cells()
    for tau, method in ((0.1, "driven"), (0.01, "auto")):
        result = aj.sample(KEY, letter, aj.AOUP(tau), N, method=method)
        assert cells.ratio(result) < 1.3 and not result.lost.any() and result.score_calls <= 96
    assert cells.ratio(without_swimming(aj.simulation(letter, aj.AOUP(0.01)), aj.AOUP(0.01), N)) > 5


def test_fox_loses_particles_on_the_letter_and_says_so():
    with pytest.warns(aj.ActivejaxWarning) as caught:
        result = aj.sample(KEY, aj.targets.letter_t(), aj.AOUP(0.1), 2000, method="fox")
    assert 0.02 < result.lost.mean() < 0.4
    assert any(f"{result.lost.sum()} of 2,000" in str(w.message) and "shifted" in str(w.message) for w in caught)
    assert not (oracles.distance_to_letter(np.asarray(result.positions)[result.lost]) < 10).any()


def test_far_too_few_steps():
    with pytest.warns(aj.ActivejaxWarning, match="too few.*Raise steps to 27"):
        assert oracles.diamond_cells().ratio(aj.sample(KEY, DIAMOND, aj.AOUP(0.01), 2048, steps=2)) > 2


@pytest.mark.parametrize("method", ["reverse-sde", "velocity", "ode"])
def test_baselines_hold_at_any_tau(method):
    for tau in (0.1, 1, 5):
        assert oracles.diamond_cells().ratio(aj.sample(KEY, DIAMOND, aj.AOUP(tau), N, method=method)) < 1.3


def test_velocity_method_is_the_reversed_forward_process():
    result = aj.sample(KEY, unit_gaussian(), aj.AOUP(2.0), N, method="velocity", snapshots=7, steps=120)
    for time, x, u in zip(result.times, result.snapshots[..., 0], result.velocities[..., 0], strict=True):
        s = float(result.T - time)
        wanted = np.array([[1 + oracles.blur_variance(s, 2.0), np.expm1(-s / 2)], [np.expm1(-s / 2), 0.5]])
        scale = np.sqrt(np.outer(np.diag(wanted), np.diag(wanted)))
        np.testing.assert_allclose(np.cov(x, u) / scale, wanted / scale, atol=4 * (2 / N) ** 0.5)


def test_paper_settings(strict):
    result = aj.sample(KEY, DIAMOND, aj.AOUP(0.1), 8192, method="fox", schedule="paper", snapshots=[0, 15, 30])
    np.testing.assert_allclose(result.times, [0, 15, 30], atol=1e-5)
    assert result.steps == 6000 + 3
    assert np.var(result.snapshots[0]) == pytest.approx(60, rel=0.045)
    np.testing.assert_array_equal(result.snapshots[-1], result.positions)
    assert aj.metrics.mode_weights(result, DIAMOND.means)[0] == pytest.approx(0.133, abs=0.015)  # too narrow a start


@pytest.mark.parametrize("kind", [aj.AOUP, aj.RunAndTumble, aj.ActiveBrownian])
def test_few_long_steps_keep_every_swimmer_s_moments(kind):
    """In a round Gaussian the aim is constant, so all that can err is the noise under the kernel."""
    for tau, thermal in ((0.05, 0.0), (1.0, 0.0), (1.0, 0.5)):
        stiffness = functools.partial(oracles.gaussian_stiffness, "uncorrected", tau=tau, thermal=thermal)
        result = quietly(aj.sample, KEY, unit_gaussian(2), kind(tau, 1.0, thermal), N, method="uncorrected", steps=5)
        wanted = oracles.final_variance(stiffness, tau, 1.0, thermal)
        assert np.var(result.positions) == pytest.approx(wanted, rel=4 / N**0.5)


def test_the_tails_of_the_samples():
    n = 2**21
    for particle, method in ((aj.AOUP(0.001), "auto"), (aj.AOUP(5.0), "driven")):
        x = np.abs(aj.sample(KEY, unit_gaussian(), particle, n, method=method).positions)
        for edge in (3, 4, 4.5):
            wanted = 2 * n * stats.norm.sf(edge)
            assert abs(np.sum(x > edge) - wanted) < 3.5 * wanted**0.5


def test_score_calls_are_what_a_run_makes():
    calls = []

    def score(x, var):
        jax.debug.callback(lambda var: calls.append(var), var)
        return -x / (1 + var)

    target = aj.from_score(score, 4)
    for tau, method in ((1.0, "auto"), (1.0, "driven"), (0.001, "auto"), (0.1, "shifted")):
        aj.simulation(target, aj.AOUP(tau), method)  # a fit's own calls are made once
        jax.effects_barrier()
        calls.clear()
        result = aj.sample(KEY, target, aj.AOUP(tau), 64, method=method)
        jax.effects_barrier()
        assert result.score_calls == len(calls) and (
            result.score_calls <= 48 or (tau, method) in ((0.1, "shifted"), (1.0, "auto"))
        )


@pytest.mark.parametrize(("length", "time"), [(1, 1e-9), (1e-6, 1), (1e-6, 1e-9), (1e5, 1e4)])
def test_units_do_not_matter(length, time):
    target = aj.targets.GaussianMixture(DIAMOND.means * length, DIAMOND.covariances * length**2)
    for method, tolerance in (("driven", 1e-3), ("auto", 0.03)):  # a fit magnifies rounding
        scaled = aj.sample(KEY, target, aj.AOUP(0.1 * time, length**2 / time), N, method=method).positions / length
        gaps = np.abs(scaled - aj.sample(KEY, DIAMOND, aj.AOUP(0.1), N, method=method).positions)
        assert np.quantile(gaps, 0.99) < tolerance


@pytest.mark.parametrize("centre", [0, 1000])
def test_uneven_distant_modes(centre):
    target = aj.targets.GaussianMixture([[centre - 100], [centre + 100]], np.ones((2, 1, 1)), [0.8, 0.2])
    result = aj.sample(KEY, target, aj.AOUP(0.1), N, method="driven")
    assert np.mean(result.positions < centre) == pytest.approx(0.8, abs=4 * (0.16 / N) ** 0.5)


def test_many_dimensions():
    """Also large enough for batched LAPACK calls to block each other, were they used."""
    target = aj.targets.GaussianMixture(np.zeros((10, 64)), np.tile(np.eye(64), (10, 1, 1)))
    result = aj.sample(KEY, target, aj.AOUP(0.01), 512)
    assert np.var(result.positions) == pytest.approx(1, abs=4 * (2 / (512 * 64)) ** 0.5)


def test_new_values_compile_nothing():
    def run(seed):
        weights = np.random.default_rng(seed).uniform(size=9)
        target = aj.targets.GaussianMixture(DIAMOND.means, DIAMOND.covariances, weights)
        aj.sample(
            jax.random.key(seed), target, aj.AOUP(0.1 / (seed + 1), np.float32(1), seed % 2), 2048, method="driven"
        )

    run(0)
    arrays = len(jax.live_arrays())
    with jax.no_tracing():
        for seed in range(1, 50):
            run(seed)
    assert len(jax.live_arrays()) <= arrays + 5


def test_chunks_and_snapshots_change_nothing(strict):
    whole = aj.sample(KEY, DIAMOND, aj.AOUP(0.01), N).positions[:1000]
    result = aj.sample(KEY, DIAMOND, aj.AOUP(0.01), 1000, chunk_size=77, snapshots="all")
    np.testing.assert_allclose(result.positions, whole, atol=1e-3)
    assert result.snapshots.shape == result.velocities.shape == (result.steps + 1, 1000, 2)
    assert len(np.unique(result.positions, axis=0)) == 1000


class OwnTarget(aj.Target):
    dim = 4

    def score(self, x, var):
        return -x / (1 + var)

    def extent(self):
        return np.zeros(4), np.eye(4), 1.0


KINDS_OF_TARGET = {
    "mixture": lambda: unit_gaussian(),
    "boxes": lambda: aj.targets.Boxes([[-(3**0.5)]], [[3**0.5]]),
    "log-density": lambda: aj.from_log_density(lambda x: -x @ x / 2, 2),
    "grid": lambda: aj.from_grid(np.exp(-(np.linspace(-5.9, 5.9, 60) ** 2) / 2), [(-6, 6)]),
    "blurred": lambda: aj.from_blurred_log_density(lambda x, var: -x @ x / (2 + 2 * var), 4),
    "score": lambda: aj.from_score(lambda x, var: -x / (1 + var), 1),
    "surrogate": lambda: aj.from_log_density(lambda x: -x @ x / 2, 4),
    "learned": lambda: aj.train(
        KEY, np.random.default_rng(0).normal(size=(20_000, 4)), network=small_network(), steps=0
    ),
    "own": OwnTarget,
}


def small_network():
    return aj.networks.MLP(4, width=8, depth=2, rngs=nnx.Rngs(0))


@pytest.mark.parametrize("kind", KINDS_OF_TARGET)
def test_each_kind_of_target_in_float64(kind, x64):
    """Each has a variance of 1 on every axis."""
    x = aj.sample(KEY, KINDS_OF_TARGET[kind](), aj.AOUP(1.0), 2**14).positions
    assert x.dtype == np.float64 and np.abs(x.var(axis=0) - 1).max() < 0.05


def test_float64_follows_the_same_paths():
    single = aj.sample(KEY, DIAMOND, aj.AOUP(0.1), N, method="driven").positions
    with jax.enable_x64():
        double = aj.sample(KEY, DIAMOND, aj.AOUP(0.1), N, method="driven").positions
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    assert np.quantile(np.abs(np.asarray(double) - np.asarray(single)), 0.99) < 1e-3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: aj.AOUP(0), "tau must"),
        (lambda: aj.AOUP(float("nan")), "tau must"),
        (lambda: aj.AOUP(1e-300), "Change the units"),
        (lambda: aj.AOUP("0.1"), "tau must"),
        (lambda: aj.AOUP([0.1, 0.2]), "vmap"),
        (lambda: aj.AOUP(1, D=-1), "D must"),
        (lambda: aj.AOUP(1, D_thermal=-1), "D_thermal must"),
        (lambda: aj.sample(KEY, DIAMOND, aj.AOUP(0.1), 0), "n must"),
        (lambda: aj.sample(KEY, DIAMOND, aj.AOUP(0.1), 10.5), "n must"),
        (lambda: aj.sample(0, DIAMOND, aj.AOUP(0.1), 10), "jax.random.key"),
        (lambda: aj.sample(KEY, np.sum, aj.AOUP(0.1), 10), "from_log_density"),
        (lambda: aj.sample(KEY, DIAMOND, 0.1, 10), "AOUP"),
        (lambda: aj.sample(KEY, DIAMOND, aj.AOUP(0.1), 10, method="shfited"), "Did you mean 'shifted'"),
        (lambda: aj.sample(KEY, DIAMOND, aj.AOUP(0.01), 10, snapshots=[1e9]), "between 0 and T"),
        (lambda: aj.sample(KEY, DIAMOND, aj.AOUP(0.1, 1, 1), 10, method="ucn"), "thermal"),
        (lambda: aj.sample(KEY, DIAMOND, aj.RunAndTumble(0.1), 10, method="velocity"), "AOUP"),
        (lambda: aj.sample(KEY, unit_gaussian(), aj.ActiveBrownian(0.1), 10), "2 to 3 dimensions"),
        (lambda: aj.sample(KEY, DIAMOND, aj.AOUP(0.1), 2 * 10**9, snapshots="all"), "B of memory.*sample_to_file"),
        (lambda: aj.force(DIAMOND, aj.AOUP(0.1), "ode"), "baseline"),
        (lambda: aj.force(DIAMOND, aj.AOUP(0.01))(np.zeros((4, 3)), 1.0), r"shape \(n, 2\)"),
        (lambda: aj.targets.GaussianMixture([[0, 0]], [[1, 1]]), "covariances must have shape"),
        (lambda: aj.targets.GaussianMixture([[0, 0]], [[[1, 2], [2, 1]]]), "positive definite"),
        (lambda: aj.targets.GaussianMixture([[0]], [[[1]]], [0]), "not all zero"),
        (lambda: aj.targets.Boxes([[1]], [[0]]), "exceed"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_more_snapshots_than_steps():
    result = aj.sample(KEY, DIAMOND, aj.AOUP(0.01), 4096, snapshots=100)
    assert len(result.times) == 100 and (np.diff(result.times) > 0).all() and result.times[-1] == result.T
    assert oracles.diamond_cells().ratio(result) < 1.3


def test_doubtful_plans_are_told_at_the_user_s_line():
    far = aj.targets.GaussianMixture(DIAMOND.means + 1e7, DIAMOND.covariances)
    for target, options, words in [
        (DIAMOND, {"T": 1.0}, "too short"),
        (aj.targets.GaussianMixture(DIAMOND.means + 30, DIAMOND.covariances), {"schedule": "paper"}, "too short"),
        (far, {}, "rounds positions"),
    ]:
        with pytest.warns(aj.ActivejaxWarning, match=words) as caught:
            aj.simulation(target, aj.AOUP(0.1), "shifted", **options)
        assert caught[0].filename == __file__
    assert oracles.diamond_cells().ratio(quietly(aj.sample, KEY, DIAMOND, aj.AOUP(0.1), N, T=1.0, method="shifted")) > 3
    prepared(KEY, unit_gaussian(), aj.AOUP(0.1), "shifted", T=0.01)  # a Gaussian starts right at any T
