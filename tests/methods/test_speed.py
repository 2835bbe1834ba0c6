import jax
import jax.numpy as jnp
import numpy as np
import pytest

import activejax as aj
from tests.conftest import KEY

N = 16_384


def dimmed(speed, T=1.0, start=(0.0, 0.0), k=0.0):
    return aj.from_potential(lambda x, s: k * x @ x / 2, T=T, start=start, speed=speed)


@pytest.mark.parametrize(("tau", "sharpness"), [(0.002, 1), (0.2, 1e4)])
def test_swimmers_gather_where_they_are_slow(tau, sharpness):
    """Their density is 1/speed, with steps far longer than τ and at an edge of the light alike."""

    def speed(x, s):
        return 1 + 0.5 * jnp.clip(sharpness * jnp.sin(x[0]), -1, 1)

    ring, grid = aj.Chamber([(0, 2 * np.pi)], periodic=True), np.linspace(0, 2 * np.pi, 2000)
    result = aj.sample(KEY, None, aj.RunAndTumble(tau), N, method=dimmed(speed, 15.0, [4.0]), chamber=ring)
    exact = np.average(grid > np.pi, weights=1 / speed([grid], 0))
    assert np.mean(result.positions > np.pi) == pytest.approx(exact, abs=2 / N**0.5) and exact > 0.6


def test_the_energetics_and_their_gradient():
    """In a well of stiffness k the steady power of a speed factor g is g² D / (τ (1 + kτ)) on each axis."""
    swimmer = aj.AOUP(0.5, D_thermal=0.1)

    def active_work(gain, T):
        method = dimmed(lambda x, s: gain, T, k=2.0)
        return aj.sample(KEY, None, swimmer, N, method=method, steps=512, energetics=True).active_work.mean()

    both = jax.jit(jax.value_and_grad(active_work))
    power = np.subtract(both(1.5, 8.0), both(1.5, 4.0)) / 4
    np.testing.assert_allclose(power, [2 * 1.5**2, 4 * 1.5], rtol=0.03)


def test_thermal_noise_is_counted_once_at_any_speed():
    swimmer = aj.AOUP(0.5, D_thermal=0.5)
    x = aj.sample(KEY, None, swimmer, N, method=dimmed(lambda x, s: 2.0), steps=16).positions
    swum = 2 * (1 - 0.5 * (1 - np.exp(-2)))
    assert np.var(x) == pytest.approx(2.0**2 * swum + 1, rel=4 / N**0.5)


def test_velocities_show_the_speed_and_a_loop_agrees():
    swimmer = aj.ActiveBrownian.from_speed(2.0, 1.0, 2)
    run = aj.simulation(None, swimmer, dimmed(lambda x, s: jnp.where(s > 0.5, 0, 1 + x[0] ** 2)), steps=256)
    result = aj.sample(KEY, None, swimmer, 64, method=run, snapshots="all")
    is_dark = np.asarray(result.times) < 0.49
    assert not result.snapshots[is_dark].any() and not result.velocities[is_dark].any()
    np.testing.assert_allclose(
        np.linalg.norm(result.velocities[-1], axis=1), 2 + 2 * result.positions[:, 0] ** 2, rtol=1e-4
    )

    def nudged(state, _):
        return run.step(state._replace(positions=state.positions + 1e-7)), None

    np.testing.assert_allclose(
        jax.lax.scan(nudged, run.init(KEY, 64), length=256)[0].positions, result.positions, atol=2e-3
    )


def test_the_steps_of_pairs_follow_the_speed():
    rods = aj.Pairs(lambda r: 20 * (1 - r / 0.5) ** 2, 2, 0.5)
    method = dimmed(lambda x, s: 30.0, 2.0, [[0.0], [2.0]])
    x = aj.sample(KEY, None, aj.RunAndTumble(1.0), 256, method=method, interaction=rods).positions
    assert (x[::2] < x[1::2]).all() and np.min(x[1::2] - x[::2]) < 0.35


def test_misuse(tmp_path):
    with pytest.raises(ValueError, match="Speed must return a scalar"):
        dimmed(lambda x, s: x)
    with pytest.raises(ValueError, match="without inertia"):
        aj.sample(KEY, None, aj.AOUP(1.0, inertia=0.1), 8, method=dimmed(lambda x, s: 2.0))
    with pytest.raises(ValueError, match="Leave out its speed"):
        aj.export(tmp_path / "a.h5", None, aj.AOUP(1.0), dimmed(lambda x, s: 2.0))
