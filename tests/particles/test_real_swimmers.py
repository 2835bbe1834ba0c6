"""Chiral, heavy, unequal and users' swimmers against closed forms. The control of each is the plain swimmer."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import activejax as aj
from tests import oracles
from tests.conftest import KEY, ROOT, quietly, unit_gaussian

N = 16_384
NOISE = 4 / N**0.5  # four standard errors of a variance over two axes


class Circling(aj.Particle):
    def __init__(self, tau, turning):
        super().__init__(tau)
        self.turning = turning

    def start(self, key, dim):
        return jax.random.normal(key, (dim,))

    def turn(self, key, velocity, u):
        cos, sin = jnp.cos(self.turning * u), jnp.sin(self.turning * u)
        turned = jnp.array([[cos, -sin], [sin, cos]]) @ velocity
        return jnp.exp(-u) * turned + jnp.sqrt(-jnp.expm1(-2 * u)) * jax.random.normal(key, (2,))


class TwoMemories(aj.Particle):
    """Each axis keeps one of two speeds, and the faster reverses less often."""

    def start(self, key, dim):
        return jax.random.choice(key, jnp.array([-1.2, -(0.56**0.5), 0.56**0.5, 1.2]), (dim,))

    def turn(self, key, velocity, u):
        kept = jnp.exp(-u * jnp.where(jnp.abs(velocity) > 1, 0.5, 4.0))
        return jnp.where(jax.random.bernoulli(key, (1 + kept) / 2), velocity, -velocity)


def chiral_variance(t, tau, turning, D=1.0, thermal=0.0):
    z = 1 / tau - 1j * turning
    return 2 * thermal * t + 2 * D / tau * (t / z - (1 - np.exp(-z * t)) / z**2).real


def heavy_variance(t, tau, m, D=1.0, thermal=0.0):
    lag = (tau**3 * (1 - np.exp(-t / tau)) - m**3 * (1 - np.exp(-t / m))) / (tau**2 - m**2)
    return 2 * D * (t - lag) + 2 * thermal * (t - m * (1 - np.exp(-t / m)))


def in_trap(correlation, k):
    return integrate.quad(lambda t: correlation(t) * np.exp(-k * t), 0, 40, limit=200)[0] / k


def heavy_in_trap(tau, m, k, D=1.0, thermal=0.0):
    return D * (tau + m) / (k * (tau + m + k * tau**2)) + thermal / k


K = 1.0
MIXED = aj.Population([aj.AOUP(2.0, 3.0), aj.AOUP(0.2, 1.0, 0.1), aj.RunAndTumble(1.0, inertia=0.6)], [1, 1, 2])
CASES = {  # the swimmer, its free variance, and its variance in the trap
    "chiral": (
        aj.ActiveBrownian(1.0, 1.0, 0.1, 2.0),
        lambda t: chiral_variance(t, 1, 2, thermal=0.1),
        in_trap(lambda t: np.exp(-t) * np.cos(2 * t), K) + 0.1 / K,
    ),
    "heavy": (
        aj.AOUP(1.0, 1.0, 0.1, inertia=2.0),
        lambda t: heavy_variance(t, 1, 2, thermal=0.1),
        heavy_in_trap(1, 2, K, thermal=0.1),
    ),
    "population": (
        MIXED,
        lambda t: (
            (chiral_variance(t, 2, 0, 3) + chiral_variance(t, 0.2, 0, 1, 0.1) + 2 * heavy_variance(t, 1, 0.6)) / 4
        ),
        (heavy_in_trap(2, 0, K, 3) + heavy_in_trap(0.2, 0, K, 1, 0.1) + 2 * heavy_in_trap(1, 0.6, K)) / 4,
    ),
    "a user's chiral": (
        Circling(1.0, 1.5),
        lambda t: chiral_variance(t, 1, 1.5),
        in_trap(lambda t: np.exp(-t) * np.cos(1.5 * t), K),
    ),
    "a user's with two memories": (
        TwoMemories(1.0),
        lambda t: 0.72 * chiral_variance(t, 2, 0, 2) + 0.28 * chiral_variance(t, 0.25, 0, 0.25),
        in_trap(lambda t: 0.72 * np.exp(-0.5 * t) + 0.28 * np.exp(-4 * t), K),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_free_spreading_at_any_step(name):
    particle, variance, _ = CASES[name]
    for T in (0.4, 6.0, 300.0):
        result = aj.forward(KEY, np.zeros((N, 2)), particle, T, steps=4)
        times, found = np.asarray(result.times, float)[1:], np.var(result.snapshots[1:], axis=(1, 2))
        np.testing.assert_allclose(found, variance(times), rtol=1.5 * NOISE)
        if not name.startswith("a user"):
            np.testing.assert_allclose(particle.variance(times), variance(times), rtol=1e-3)
    times = np.array([0.3, 3.0])
    assert (
        np.abs(aj.AOUP(particle.tau, particle.D, particle.D_thermal).variance(times) / variance(times) - 1).max() > 0.08
    )


@pytest.mark.parametrize("name", CASES)
def test_the_variance_in_a_trap(name):
    particle, _, variance = CASES[name]
    trap = aj.from_potential(lambda x, s: K / particle.D * x @ x / 2, T=25.0, start=[0.0, 0.0])
    assert np.var(aj.sample(KEY, None, particle, N, method=trap).positions) == pytest.approx(variance, rel=1.5 * NOISE)
    plain = heavy_in_trap(particle.tau, 0, K, particle.D, particle.D_thermal)
    assert plain != pytest.approx(variance, rel=1.5 * NOISE)


def test_a_chiral_swimmer_turns_anticlockwise():
    result = aj.forward(KEY, np.zeros((N, 2)), CASES["chiral"][0], 0.4, steps=4)
    first, last, moved = (np.asarray(rows) @ [1, 1j] for rows in (*result.velocities[::4], result.positions))
    z = 1 - 2j
    assert np.mean(last * first.conj()) / 2 == pytest.approx(np.exp(-0.4 * z), abs=NOISE)
    assert np.mean(moved * first.conj()) / 2 == pytest.approx((1 - np.exp(-0.4 * z)) / z, abs=0.4 * NOISE)


def test_an_inertia_equal_to_tau_is_no_special_case():
    found = aj.AOUP(1.0, inertia=1.0).variance(np.array([0.1, 2.0]))
    np.testing.assert_allclose(found, heavy_variance(np.array([0.1, 2.0]), 1, 1.0001), rtol=1e-3)


def test_gradients_in_the_turning_rate_and_the_inertia():
    def spread(turning, inertia):
        particle = aj.ActiveBrownian(1.0, angular_velocity=turning, inertia=inertia)
        return aj.forward(KEY, np.zeros((N, 2)), particle, 2.0, steps=4, snapshots=None).positions.var()

    def exact(turning, inertia):
        return aj.ActiveBrownian(1.0, angular_velocity=turning, inertia=inertia).variance(2.0)

    np.testing.assert_allclose(*(jax.grad(fn, (0, 1))(1.0, 0.3) for fn in (spread, exact)), rtol=0.08)


DIAMOND, CELLS = aj.targets.diamond(), oracles.diamond_cells()


@pytest.mark.parametrize(
    "particle",
    [
        aj.ActiveBrownian(1.0, angular_velocity=2.0),
        aj.AOUP(1.0, inertia=1.0),
        aj.Population([aj.AOUP(0.01, 0.3), aj.AOUP(0.02, 2.0)]),
    ],
    ids=["chiral", "heavy", "population"],
)
def test_the_default_is_right_for_them(particle):
    result = aj.sample(KEY, DIAMOND, particle, 4 * N)
    assert CELLS.ratio(result) < 1.3 and result.force_over_thrust < 3
    with pytest.warns(aj.ActivejaxWarning, match="driven law does not allow for"):
        aj.simulation(DIAMOND, particle, "driven")
    plain = aj.simulation(DIAMOND, aj.AOUP(particle.tau, particle.D))
    assert CELLS.ratio(aj.sample(KEY, None, particle, 4 * N, method=plain)) > 2


def test_the_default_measures_a_user_s_correlation():
    """It is so slightly chiral, and τ so small, that a closed form would be taken for a plain swimmer."""
    target, particle = unit_gaussian(2), Circling(0.005, 0.5)
    assert np.var(aj.sample(KEY, target, particle, N).positions) == pytest.approx(1, abs=NOISE)
    with pytest.warns(aj.ActivejaxWarning, match="this swimmer's correlation"):
        assert np.var(aj.sample(KEY, target, particle, N, method="shifted").positions) < 0.9
    assert aj.simulation(target, Circling(0.005, 0.0)).method == "shifted"


def test_a_heavy_particle_coasts_on_when_it_is_moved_by_hand():
    push = aj.from_potential(lambda x, s: -x[0] * 1e9, T=2.0, start=[0.0])
    run = aj.simulation(None, aj.AOUP(1.0, 1e-9, inertia=0.5), push, steps=16)
    state = run.init(KEY, 4)
    for _ in run.times[1:]:
        state = run.step(state._replace(positions=state.positions + 1))
    np.testing.assert_allclose(state.positions - 16, 2 - 0.5 * (1 - np.exp(-4)), rtol=1e-3)


def test_a_protocol_acts_on_another_swimmer():
    protocol = aj.load(ROOT / "tests/stored/v4/protocol.aj")
    slower = dataclasses.replace(protocol.particle, D=0.9**2 * protocol.particle.D)
    same, other = (aj.sample(KEY, None, one, N, method=protocol).positions for one in (protocol.particle, slower))
    np.testing.assert_allclose(*(aj.force(None, one, protocol)(same[:5], 1.0) for one in (protocol.particle, slower)))
    assert 0.7 < np.var(other) / np.var(same) < 0.99


@pytest.mark.parametrize("name", ["chiral", "heavy", "population", "a user's chiral"])
def test_they_are_saved_exported_and_replayed(name, tmp_path):
    particle, _, variance = CASES[name]
    trap = aj.from_potential(lambda x, s: K / particle.D * x @ x / 2, T=25.0, start=[[0.0, 0.0], [0.1, 0.1]])
    aj.export(tmp_path / "trap.h5", None, particle, trap, frame_rate=0.6, pixel_size=0.2)
    if name.startswith("a user"):
        with pytest.raises(ValueError, match="Pass it as particle"):
            aj.replay(KEY, tmp_path / "trap.h5", N)
    else:
        aj.save(tmp_path / "swimmer.aj", particle)
        np.testing.assert_array_equal(aj.load(tmp_path / "swimmer.aj").variance(3.0), particle.variance(3.0))
        particle = None
    result = quietly(aj.replay, KEY, tmp_path / "trap.h5", N // 4, substeps=64, particle=particle)
    assert (
        np.var(result.positions[~result.lost]) == pytest.approx(variance, rel=3 * NOISE) and result.lost.mean() < 1e-3
    )


def test_the_command_takes_them(command):
    status, text = command("sample --config diamond --method ode --angular-velocity 2 --inertia 0.1 -n 64 --out a")
    assert status == 0 and "inertia=0.1, angular_velocity=2.0" in text
    assert "inertia=0.1, angular_velocity=2.0" in command("sample --config a/settings.toml --out b")[1]
    aj.save("mixed.aj", MIXED)
    assert "Population of 3" in command("sample --target diamond --method ode --particle mixed.aj -n 64 --out c")[1]
    assert "Population of 3" in command("sample --config c/settings.toml --out d")[1]
    assert "have their own tau" in command("sample --config c/settings.toml --tau 1 --out e")[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aj.AOUP(1.0, inertia=-1), "inertia must be a finite number, zero or more"),
        (lambda: aj.ActiveBrownian(1.0, angular_velocity=np.nan), "angular_velocity must be a finite"),
        (lambda: aj.ActiveBrownian.from_speed(1, 1, 3, angular_velocity=1), "turns in a plane"),
        (lambda: aj.sample(KEY, unit_gaussian(3), aj.Population([CASES["chiral"][0]]), 8), "turns in a plane"),
        (lambda: aj.Population([]), "must be a list of swimmers"),
        (lambda: aj.Population([aj.AOUP(1.0), 2.0]), "must be one such as AOUP"),
        (lambda: aj.Population([aj.AOUP(1.0)] * 2, [1, -1]), "zero or more"),
        (lambda: aj.Population([aj.AOUP(1.0)] * 2, [1]), "one number for each of the 2"),
        (lambda: aj.sample(KEY, DIAMOND, CASES["heavy"][0], 8, method="velocity"), "or inertia"),
    ],
)
def test_senseless_parameters_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
