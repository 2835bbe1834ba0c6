import jax
import jax.extend.random
import numpy as np
import pytest
from scipy import stats

import activejax as aj
from activejax.particles.noise import Noise, threefry
from tests import oracles
from tests.conftest import KEY

N = 40_000


def assert_mean(samples, wanted):
    assert abs(samples.mean() - wanted) < 4.5 * samples.std() / len(samples) ** 0.5 + 1e-5 * abs(wanted)


def test_generator_is_jax_s_own():
    key, counters = np.uint32([123, 4_000_000_000]), np.arange(64, dtype=np.uint32)
    ours = np.concatenate(threefry(tuple(jax.numpy.asarray(key)), counters[:32], counters[32:]))
    np.testing.assert_array_equal(ours, jax.extend.random.threefry_2x32(key, counters))


def test_draws_are_normal_and_independent():
    noise = Noise(jax.numpy.uint32([1, 2]), jax.numpy.arange(N, dtype=np.uint32))
    sources = [
        noise,
        noise.at_step(1),
        noise.stream(0),
        noise.stream(1),
        noise.stream(0).stream(1),
        noise.stream(1).stream(0),
    ]
    draws = np.concatenate(
        [source.normal(2) for source in sources[::2]]
        + [np.concatenate(source.normal_pair(1)) for source in sources[1::2]]
    )
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(np.concatenate([draws, np.roll(draws, 2048, axis=1)])) - np.eye(24)).max() < 4.5 / N**0.5


@pytest.mark.parametrize(
    ("kind", "dim"),
    [(aj.AOUP, 2), (aj.RunAndTumble, 1), (aj.RunAndTumble, 3), (aj.ActiveBrownian, 2), (aj.ActiveBrownian, 3)],
)
def test_free_motion_at_any_step(kind, dim, strict):
    tau, D = 0.5, 1.7
    for step, thermal in ((1e-3, 0), (0.3, 0), (0.3, 0.4), (2, 0), (12, 0), (200, 0)):
        run = aj.forward(KEY, np.zeros((N, dim)), kind(tau, D, thermal), 4 * step * tau, steps=4)
        x, v = np.float64(run.snapshots), np.float64(run.velocities)
        for index in (1, 4):
            t = index * step * tau
            assert_mean((x[index] ** 2).mean(1), oracles.blur_variance(t, tau, D, thermal))
            assert_mean((v[index] * v[0]).mean(1), D / tau * np.exp(-t / tau))
            assert_mean((x[index] * v[index]).mean(1), -D * np.expm1(-t / tau))
        if kind is not aj.AOUP:
            np.testing.assert_allclose((v**2).sum(2), dim * D / tau, rtol=1e-4)
        assert len(np.unique(x[-1], axis=0)) == N or kind is aj.RunAndTumble or step < 0.01


@pytest.mark.parametrize(("kind", "dim"), [(aj.RunAndTumble, 1), (aj.ActiveBrownian, 2)])
def test_long_steps_have_the_shape_of_short_ones(kind, dim):
    def distances(kind, seed, steps):
        return np.linalg.norm(
            aj.forward(jax.random.key(seed), np.zeros((N, dim)), kind(1.0), 8.0, steps=steps).positions, axis=1
        )

    fine = distances(kind, 1, 64)
    assert stats.ks_2samp(distances(kind, 0, 4), fine).pvalue > 1e-3
    assert stats.ks_2samp(distances(aj.AOUP, 0, 4), fine).pvalue < 1e-3


def test_variance_does_not_cancel():
    times = np.geomspace(1e-7, 1e3, 50)
    wanted = 2 * np.where(times < 1e-4, times**2 / 2 - times**3 / 6, times + np.expm1(-times))
    np.testing.assert_allclose(aj.AOUP(1.0).variance(times), wanted, rtol=3e-6)


def test_from_what_labs_measure():
    assert list(vars(aj.RunAndTumble.from_speed(20, 2, 2)).values()) == [0.5, 100, 0, 0]
    assert list(vars(aj.ActiveBrownian.from_speed(3, 0.25, 3, 0.2)).values()) == [2, 6, 0.2, 0, 0]
