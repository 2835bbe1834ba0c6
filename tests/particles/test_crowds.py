"""Nothing passes through and nothing explodes, unless that is told. A warning in any other run fails its test."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import spatial

import activejax as aj
from activejax.engine import step_trials
from activejax.particles import cells, neighbours
from tests.conftest import KEY, unit_gaussian

RODS = aj.Pairs(lambda r: (1 - r / 0.1) ** 2, 2, 0.1)


def free(T, start):
    return aj.from_potential(lambda x, s: 0.0, T=T, start=start)


def swapped(result):
    return np.asarray(result.positions[::2, 0] > result.positions[1::2, 0])


@pytest.mark.parametrize("steps", [None, 20_000])
def test_hard_rods_keep_their_order(steps):
    method = free(100.0, [[0.0], [2.0]])
    result = aj.sample(KEY, None, aj.RunAndTumble(1.0), 128, method=method, interaction=RODS, steps=steps)
    assert not swapped(result).any() and not result.lost.any()
    assert np.std(result.positions) > 5  # they have swum much farther than they were apart


def test_rods_that_pass_through_are_marked_under_jit_and_in_a_loop_too():
    run = aj.simulation(None, aj.RunAndTumble(1.0), free(10.0, [[0.0], [2.0]]), interaction=RODS, steps=64)
    with pytest.warns(aj.ActivejaxWarning) as caught:
        result = aj.sample(KEY, None, aj.RunAndTumble(1.0), 128, method=run)
    assert "a step was too long" in str(caught[-1].message)
    assert swapped(result).any() and np.asarray(result.lost)[::2][swapped(result)].all()
    assert jax.jit(lambda key: aj.sample(key, None, aj.RunAndTumble(1.0), 128, method=run).lost)(KEY).all()
    assert jax.lax.scan(lambda state, _: (run.step(state), None), run.init(KEY, 128), length=32)[0].lost.all()


@pytest.mark.parametrize(("swimmer", "dim", "width"), [(aj.RunAndTumble(1.0), 1, 0.02), (aj.AOUP(0.5), 3, 0.05)])
def test_none_pass_a_thin_wall(swimmer, dim, width):
    def wall(x, s):
        """Its steepest slope is six thrusts."""
        across, height = (x.sum() / dim**0.5 - 1) / width, 6 * swimmer.rms_thrust() * width / np.pi
        return height * jnp.where(abs(across) < 0.5, jnp.cos(np.pi * across) ** 2, 0)

    method = aj.from_potential(wall, T=5.0, start=np.zeros(dim))
    beyond = np.sum(aj.sample(KEY, None, swimmer, 2048, method=method).positions, axis=1) / dim**0.5 - 1
    assert beyond.max() < 0 and np.mean(beyond > -width) > 0.03
    if dim == 1:
        with pytest.warns(aj.ActivejaxWarning, match="too few"):
            aj.simulation(None, swimmer, method, steps=256)


def test_an_overlap_beyond_the_pilots_is_marked_and_told():
    start = np.stack([3.0 * np.arange(400), np.zeros(400)], axis=1)
    start[301, 0] = start[300, 0] + 0.3
    discs = aj.Pairs(lambda r: 4 * (r**-12 - r**-6), 2, 2 ** (1 / 6))
    with pytest.warns(aj.ActivejaxWarning, match="2 of 400.*start deep inside"):
        result = aj.sample(KEY, None, aj.ActiveBrownian(1.0), 400, method=free(0.2, start), interaction=discs)
    assert np.flatnonzero(result.lost).tolist() == [300, 301]


def test_a_rare_stiff_place_gets_a_second_run():
    """Only the last particle starts in the narrow well, where the pilots' steps are unstable."""
    start = np.append(np.zeros(299), 50.001)[:, None]
    method = aj.from_potential(lambda x, s: 1e11 * jnp.minimum((x[0] - 50) ** 2, 100), T=2.0, start=start)
    swimmer = aj.AOUP(1.0, 2e-9)
    result = aj.sample(KEY, None, swimmer, 300, method=method)
    assert result.steps > len(aj.simulation(None, swimmer, method).times) and not result.lost.any()
    assert result.positions[-1, 0] == pytest.approx(50, abs=1e-4)


def test_a_kink_takes_few_steps():
    """Between walls of constant slope k, tumblers of speed v have the density exp(−k|x| / (τ(v² − k²)))."""
    kink, n = aj.from_potential(lambda x, s: 2 * abs(x[0]), T=100.0, start=[1.0]), 8192
    result = aj.sample(KEY, None, aj.RunAndTumble(0.1), n, method=kink)
    assert np.mean(abs(result.positions)) == pytest.approx(0.1 * (10 - 4) / 2, rel=4 / n**0.5) and result.steps <= 8192
    assert len(aj.simulation(None, aj.AOUP(1.0), kink).times) <= 2**14


def test_so_does_a_kink_between_pairs():
    trap, pairs = (
        aj.from_potential(lambda x, s: x @ x / 2, T=8.0, start=unit_gaussian(1)),
        aj.Pairs(lambda r: 2 * (0.5 - r) ** 2, 2, 0.5),
    )
    runs = [
        aj.sample(KEY, None, aj.AOUP(1.0), 16_384, method=trap, interaction=pairs, steps=steps)
        for steps in (None, 160, 4096)
    ]
    close = [np.mean(abs(np.diff(np.ravel(run.positions))[::2]) < 0.25) for run in runs]
    assert runs[0].steps <= 512 and close[:2] == pytest.approx([close[2]] * 2, abs=4 * (2 * 0.09 / 8192) ** 0.5)
    assert close[2] < 0.15  # 0.2 without the pair force


def test_a_planned_run_is_not_tried_again(monkeypatch):
    run = aj.simulation(None, aj.RunAndTumble(1.0), free(0.1, [[0.0], [2.0]]), interaction=RODS)
    monkeypatch.setattr(step_trials, "_marched", None)
    for options in ({}, {"steps": 512}, {"interaction": RODS}):
        assert aj.sample(KEY, None, aj.RunAndTumble(1.0), 2, method=run, **options).steps == len(run.times) - 1
    with pytest.raises(TypeError):
        aj.simulation(None, aj.RunAndTumble(1.0), run, interaction=aj.Pairs(jnp.cos, 2))


def test_a_periodic_target_makes_space_periodic():
    ring = aj.from_log_density(lambda x: jnp.cos(x[0]), 1, bounds=[(0, 5)], periodic=True)
    pairs, still = aj.Pairs(lambda r: (1 - r) ** 2, 2, 1.0), aj.AOUP(1.0, 1e-9)
    result = aj.sample(KEY, ring, still, 2, method=free(5.0, [[0.1], [4.7]]), interaction=pairs)
    np.testing.assert_allclose(result.positions[:, 0], [0.4, 4.4], atol=1e-3)
    x = aj.sample(KEY, None, aj.AOUP(1.0), 64, method=free(20.0, ring), steps=16).positions
    assert x.min() >= 0 and x.max() <= 5


def test_a_cutoff_above_half_the_period_is_warned_of():
    box, pairs = aj.Chamber([(0, 1.5)], periodic=True), aj.Pairs(lambda r: 0.1 * (1 - r) ** 2, 2, 1.0)
    with pytest.warns(aj.ActivejaxWarning, match="lower the cutoff to 0.75"):
        aj.simulation(None, aj.AOUP(1.0), free(1.0, [[0.2], [0.9]]), interaction=pairs, chamber=box, steps=64)


def test_small_moves_far_from_the_origin_add_up():
    swimmer, n = aj.ActiveBrownian.from_speed(1.0, 1.0, 2), 1024
    x = aj.sample(KEY, None, swimmer, n, method=free(1.0, [1e4, 1e4]), steps=20_000).positions
    squares = np.sum((np.asarray(x, float) - 1e4) ** 2, axis=1)
    assert squares.mean() == pytest.approx(2 / np.e, abs=4 * squares.std() / n**0.5)


def test_the_heat_of_a_hertzian_contact():
    contact = aj.Pairs(lambda r: (1 - r / 0.9) ** 2.5, 2, 0.9)
    method, still = free(0.5, [[0.0], [0.4]]), aj.AOUP(1.0, 1e-12)
    np.testing.assert_allclose(
        aj.sample(KEY, None, still, 2, method=method, interaction=contact, energetics=True).heat, 0.11252, atol=1e-4
    )


def test_a_traced_stiffness_is_told_of():
    @jax.jit
    def variance(k):
        well = aj.from_potential(lambda x, s: k * x @ x / 2, T=8.0, start=[0.0])
        return jnp.var(aj.sample(KEY, None, aj.AOUP(0.01), 4096, method=well).positions)

    assert variance(1.0) == pytest.approx(1 / 1.01, rel=4 * (2 / 4096) ** 0.5)
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="give steps"):
        variance(1000.0).block_until_ready()


def test_the_rounds_over_cells_end_with_the_fullest():
    """The loop's length is found at run time, so that is so on any device."""
    x = np.random.default_rng(0).uniform(0, 64, (2, 4096))
    fullest, box = np.histogram2d(*x, 64, [(0, 64)] * 2)[0].max(), jnp.array([[0.0, 0], [64, 64]])
    assert cells.over_cells(lambda count, *_: count + 1, 0, jnp.asarray(x), 4096, 1.0, box) == 9 * fullest


def test_a_list_is_kept_until_it_could_miss_a_pair():
    rng, pairs = np.random.default_rng(0), aj.Pairs(lambda r: (1 - r) ** 2, 400, 1.0)
    x, pushed, origins = rng.uniform(0, 20, (2, 400)), jax.jit(pairs.pushed), set()
    box, listed = jnp.array([[0.0, 0], [20, 20]]), neighbours.empty_list(jnp.asarray(x), 400, 1.0)
    for _ in range(60):
        x += 0.02 * rng.normal(size=x.shape)
        (drift, listed), exact = pushed(jnp.asarray(x), box, listed), np.zeros((400, 2))
        for i, j in spatial.KDTree(x.T % 20, boxsize=20).query_pairs(1.0):
            gap = (x[:, i] - x[:, j] + 10) % 20 - 10
            exact[[i, j]] += np.outer([1, -1], 2 * gap * (1 / np.linalg.norm(gap) - 1))
        np.testing.assert_allclose(drift.T, exact, atol=2e-3)
        origins.add(float(listed.origin[0, 0]))
    assert 3 < len(origins) < 15


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_too_many_particles_under_a_cap_on_the_address_space():
    code = """
import resource, jax, psutil, pytest, activejax as aj
key, swimmer, method = jax.random.key(0), aj.AOUP(1.0), aj.from_potential(lambda x, s: 0.0, T=1.0, start=[0.0])
run = aj.simulation(None, swimmer, method, steps=4)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**29,) * 2)
for n in (10**8, 2 * 10**9):
    for call in (lambda: aj.sample(key, None, swimmer, n, method=run), lambda: run.init(key, n)):
        with pytest.raises(ValueError, match="Ask for fewer"):
            call()
"""
    subprocess.run([sys.executable, "-c", code], check=True)
