"""A call gives the same, and right, numbers however and whenever it is made."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import activejax as aj
from activejax.base.pytree import replace
from tests.conftest import KEY, quietly, unit_gaussian
from tests.sampling.test_stepping import TWO_MODES, to_the_end


class Shifted(aj.Target):
    """A unit Gaussian whose mean is kept in a large array."""

    dim = 1

    def __init__(self):
        self.store = np.zeros(20_000)

    def score(self, x, var):
        return (self.store[-1] - x) / (1 + var)

    def extent(self):
        return self.store[-1:], np.eye(1), 1.0


def test_an_array_that_is_changed_in_place():
    target = Shifted()
    for mean in (0.0, 5.0):
        target.store[-1] = mean
        assert aj.sample(KEY, target, aj.AOUP(0.01), 4096).positions.mean() == pytest.approx(mean, abs=0.07)


def test_a_torch_module_is_taken_as_it_was():
    import torch

    class Pull(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.mean = torch.nn.Parameter(torch.zeros(4))

        def forward(self, x, var):
            return (self.mean - x) / (1 + var[:, None])

    module = Pull()
    target = aj.from_score(module, 4)
    module.mean.data += 1.5
    for made, mean in ((target, 0), (aj.from_score(module, 4), 1.5)):
        assert aj.sample(KEY, made, aj.AOUP(0.01), 2048).positions.mean() == pytest.approx(mean, abs=0.05)


CENTRE = [0.0]


def importable(x):
    return -(np.sum(np.asarray(x, float) - CENTRE[0]) ** 2) / 2


def test_weights_are_those_of_the_function_that_was_sampled(monkeypatch):
    results = []
    for centre in (0.0, 3.0):
        target = aj.from_log_density(lambda x: -((float(x[0]) - centre) ** 2) / 2, 1)  # noqa: B023
        results.append(aj.sample(KEY, target, aj.AOUP(0.01), 256))
    assert all(np.abs(result.log_weights).max() < 0.02 for result in results)

    result = aj.sample(KEY, aj.from_log_density(importable, 1), aj.AOUP(0.01), 256)
    monkeypatch.setitem(globals(), "CENTRE", [3.0])  # a module's variable, which a copy shares
    with pytest.raises(ValueError, match="has changed"):
        _ = result.log_weights


@pytest.mark.parametrize("xp", [jnp, np])
def test_a_constrained_target_under_jit_and_in_a_loop(xp):
    def disc(x):
        return xp.where(xp.sum(x**2, axis=-1) < 1, 0.0, -np.inf)

    target, particle, n = aj.from_log_density(disc, 2), aj.AOUP(1.0), 8192

    def sampled(key, target):
        return aj.sample(key, target, particle, n, method="driven", steps=40)

    eager, others = sampled(KEY, target), [jax.jit(lambda key: sampled(key, target))(KEY)]
    run = aj.simulation(target, particle, "driven", steps=40)
    if xp is jnp:
        others += [jax.jit(sampled)(KEY, target), to_the_end(run, run.init(KEY, n))]
    for other in others:
        assert np.quantile(np.abs(other.positions - eager.positions), 0.999) < 1e-3
        assert (
            (np.linalg.norm(other.positions, axis=1) < 1) | other.lost
        ).all() and other.lost.sum() == eager.lost.sum()
    free = aj.sample(KEY, None, particle, n, method=replace(run, surrogate=None))
    assert (np.linalg.norm(free.positions, axis=1) > 1).sum() > 10  # so there was something to hold back


class Cohesive(aj.Method):
    """A well around the cloud's own mean."""

    def force(self, target, particle, x, time_left):
        return x.mean(axis=0) - x


def test_a_force_that_couples_rows_sees_them_all(tmp_path):
    n = 20_000
    options = {"method": Cohesive(), "start": np.repeat([[-2.0], [2.0]], n // 2, axis=0), "T": 8.0}
    ends = aj.sample(KEY, unit_gaussian(), aj.AOUP(0.5), n, **options).positions
    assert ends.var() == pytest.approx(1 / 1.5, rel=4 * (2 / n) ** 0.5)
    with pytest.raises(ValueError, match="Leave out chunk_size"):
        aj.sample(KEY, unit_gaussian(), aj.AOUP(0.5), n, **options, chunk_size=1024)
    with pytest.raises(ValueError, match="Use sample"):
        aj.sample_to_file(tmp_path / "a.npy", KEY, unit_gaussian(), aj.AOUP(0.5), n, method=Cohesive())


def test_the_score_calls_of_a_user_s_law_are_not_guessed():
    class Plain(aj.Method):
        def force(self, target, particle, x, time_left):
            return 2 * target.score(x, particle.variance(time_left))

    result = aj.sample(KEY, unit_gaussian(), aj.AOUP(0.01), 256, method=Plain(), chunk_size=128)
    assert result.score_calls is None and 0 < result.force_over_thrust < 1


class Stretched(aj.Particle):
    def __init__(self, tau, gains):
        super().__init__(tau)
        object.__setattr__(self, "gains", gains)

    def start(self, key, dim):
        return self.gains * jax.random.normal(key, (dim,))

    def turn(self, key, velocity, u):
        return jnp.exp(-u) * velocity + jnp.sqrt(-jnp.expm1(-2 * u) + 1e-30) * self.start(key, len(velocity))


def test_the_gradient_in_a_swimmer_s_array():
    target = unit_gaussian(2)

    @jax.jit
    def spread(gains):
        return aj.sample(KEY, target, Stretched(1.0, gains), 256, method="uncorrected").positions.var()

    differences = [(spread(np.ones(2) + step) - spread(np.ones(2) - step)) / 0.02 for step in 0.01 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(spread)(np.ones(2)), differences, rtol=0.01)
    assert min(differences) > 0.1


@pytest.mark.quick
def test_the_force_just_past_the_end():
    force, x = aj.force(TWO_MODES, aj.AOUP(1.0), "driven"), np.ones((1, 1))
    last = force(x, 0.0)
    assert np.isfinite(last) and force(x, -2e-7) == last
    np.testing.assert_allclose(jax.jit(force)(x, -2e-7), last, rtol=1e-5)
    with pytest.raises(ValueError, match="time_left must"):
        force(x, -1.0)


@pytest.mark.parametrize("method", ["driven", "shifted"])
def test_any_duration_is_right_or_told(method):
    target, told = aj.targets.GaussianMixture([[-3.0], [2.0]], [[[0.3]], [[0.5]]], [0.3, 0.7]), []
    particle = aj.AOUP(1.0 if method == "driven" else 0.003)
    for T in np.geomspace(0.01, 1e5, 29):
        try:
            x = aj.sample(KEY, target, particle, 65_536, method=method, T=T).positions[:, 0]
        except aj.ActivejaxWarning as warning:
            told.append(T)
            assert "too short" in str(warning)
            continue
        distance = stats.kstest(
            x, lambda x: 0.3 * stats.norm.cdf(x, -3, 0.3**0.5) + 0.7 * stats.norm.cdf(x, 2, 0.5**0.5)
        )
        assert distance.statistic < 0.012, T
    assert 0.07 < max(told) < aj.simulation(target, particle, method).T / 2


@pytest.mark.quick
@pytest.mark.parametrize("times", [[0.0, 2.0, 1.0], [1.0, 1.0], [0.0, 1e5], [np.nan], [-1.0]])
def test_snapshot_times_that_cannot_be(times):
    for method in ("auto", "driven"):
        with pytest.raises(ValueError, match="must rise and lie between 0 and T"):
            aj.sample(KEY, TWO_MODES, aj.AOUP(0.01), 8, method=method, snapshots=times)
    with pytest.raises(ValueError, match="between 0 and T"):
        aj.sample(KEY, TWO_MODES, aj.AOUP(1.0), 8, drive=40, snapshots=[0.0, 50.0])


def test_the_memory_that_planning_takes_for_each_step():
    def peak(steps):
        tracemalloc.start()
        run = aj.simulation(unit_gaussian(), aj.AOUP(1.0), "driven", steps=steps)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return run, size

    (_, small), (run, large) = peak(4095), peak(24_575)
    assert (large - small) / 20_480 < 200
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(run)) / 24_576 < 200
    assert aj.sample(KEY, None, aj.AOUP(1.0), 4096, method=run).positions.var() == pytest.approx(1, abs=0.09)


def test_the_law_as_printed_takes_a_few_times_the_arithmetic():
    def flops(method):
        force = quietly(aj.force, aj.targets.diamond(), aj.AOUP(0.1), method)
        return jax.jit(force).lower(np.zeros((1024, 2), np.float32), 1.0).cost_analysis()["flops"]

    assert 1 < flops("fox-hessian") / flops("fox") < 5


def test_the_reported_force_does_not_depend_on_chunks_or_jit():
    def force(**options):
        return aj.sample(KEY, TWO_MODES, aj.AOUP(1.0), 5000, method="driven", **options).force_over_thrust

    np.testing.assert_allclose([force(chunk_size=300), jax.jit(force)()], force(), rtol=1e-4)
