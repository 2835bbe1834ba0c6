import jax
import jax.numpy as jnp
import numpy as np
import pytest

import activejax as aj
from tests.conftest import KEY, quietly, unit_gaussian

N, SQUARE = 16_384, [(-4, 4)] * 2


def test_gravity_against_a_wall_gives_the_barometric_profile_even_on_long_steps():
    """A wall that only clips would leave about a tenth of the particles on it."""
    chamber = aj.Chamber([(0, 12)], flow=lambda x: [-1.0])
    x = aj.forward(
        KEY, np.ones((N, 1)), aj.AOUP(1e-4, 0.5, 0.5), 20.0, steps=1000, chamber=chamber, snapshots=None
    ).positions
    assert x.mean() == pytest.approx(1, abs=4 / N**0.5) and np.mean(x < 0.05) == pytest.approx(0.049, abs=0.007)


def test_tumblers_stick_to_walls_for_their_share_of_the_time():
    """Between walls L apart, that is 2vτ/(2vτ + L)."""
    result = aj.forward(KEY, np.full((N, 1), 2.0), aj.RunAndTumble(1.0), 30.0, chamber=aj.Chamber([(0, 4)]))
    assert np.mean(np.abs(result.positions - 2) > 1.98) == pytest.approx(1 / 3 + 0.007, abs=0.015)
    assert result.snapshots.shape == (101, N, 1)


@pytest.mark.parametrize("particle", [aj.AOUP(0.3, 3.0, 0.5), aj.AOUP(1.0, 4.0, inertia=0.5)], ids=["thermal", "heavy"])
def test_nothing_passes_a_thin_slanted_wall_or_enters_a_disc(particle):
    def solid(x):
        return (abs(x[0] - 0.3 * x[1]) < 0.005) | ((x[0] + 2.5) ** 2 + x[1] ** 2 < 0.5)

    chamber = aj.Chamber(SQUARE, obstacles=solid, flow=lambda x: [3.0, 0.0])
    result = aj.forward(KEY, np.tile([-3.5, 0.1], (2048, 1)), particle, 4.0, steps=100, chamber=chamber)
    x = np.asarray(result.snapshots, float).reshape(-1, 2).T
    assert (x[0] < 0.3 * x[1]).all() and not solid(x).any() and np.abs(x).max() <= 4
    assert np.mean(x[0, -2048:] - 0.3 * x[1, -2048:] > -1) > 0.5


def test_passive_particles_stay_even_beside_an_obstacle_across_a_seam():
    chamber = aj.Chamber(SQUARE, True, lambda x: (abs(x[0]) - 4) ** 2 + x[1] ** 2 < 4)
    start = np.random.default_rng(0).uniform(-4, 4, (2 * N, 2))
    start = start[np.hypot(abs(start[:, 0]) - 4, start[:, 1]) > 2.02][:N]
    x = np.asarray(aj.forward(KEY, start, aj.AOUP(1e-4), 2.0, chamber=chamber, snapshots=None).positions)
    radii = np.hypot(abs(x[:, 0]) - 4, x[:, 1])
    share = np.pi * (2.2**2 - 2.018**2) / (64 - np.pi * 2.018**2)
    assert radii.min() > 2 and np.mean(radii < 2.2) == pytest.approx(share, abs=4 * (share / N) ** 0.5)


def test_a_picture_is_upright_and_a_file_keeps_the_chamber(tmp_path):
    picture = np.zeros((2, 4), bool)
    picture[0, 3] = True
    aj.save(tmp_path / "chamber.aj", aj.Chamber(SQUARE, (True, False), picture, lambda x: (x[1] if x[1] > 0 else 0, 0)))
    chamber, x = aj.load(tmp_path / "chamber.aj"), np.array([[3.0, 3, -3], [3, -3, 3]])
    assert chamber.is_clear(x).tolist() == [False, True, True]
    np.testing.assert_allclose(chamber.flow_at(jnp.asarray(x[:, 1:]))[0], [0, 3], atol=1e-5)


def test_a_potential_in_a_chamber_under_jit_and_grad(x64):
    """A flow shifts a trap's centre by its speed over the stiffness. The last trap is felt across the seam."""

    def centre(speed):
        trap = aj.from_potential(lambda x, s: x @ x, T=6.0, start=[0.0])
        chamber = aj.Chamber([(-9, 9)], flow=lambda x: speed + 0 * x)
        return aj.sample(KEY, None, aj.AOUP(0.5), 2048, method=trap, chamber=chamber, steps=128).positions.mean()

    value, slope = jax.jit(jax.value_and_grad(centre))(1.0)
    assert value == pytest.approx(0.5, abs=0.05) and slope == pytest.approx(0.5, abs=1e-3)


def test_a_closed_form_says_that_it_knows_no_chamber():
    with pytest.warns(aj.ActivejaxWarning, match="does not allow for a chamber"):
        aj.simulation(unit_gaussian(), aj.AOUP(0.01), "fox", chamber=aj.Chamber([(-3, 3)]))
    aj.simulation(unit_gaussian(), aj.AOUP(0.01), "fox", chamber=aj.Chamber([(-99, 99)]))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: aj.Chamber([(1, 0)]), "low < high"),
        (lambda: aj.Chamber([(0, 1)] * 4), "1 to 3 axes"),
        (lambda: aj.Chamber(SQUARE, obstacles=lambda x: x @ x - 1), "True or False"),
        (lambda: aj.Chamber(SQUARE, obstacles=np.full((4, 4), 200)), "compare it with a level"),
        (lambda: aj.Chamber(SQUARE, obstacles=np.ones((4, 4))), "fill the whole"),
        (lambda: aj.Chamber(SQUARE, flow=lambda x: x[0]), r"shape \(2,\)"),
        (lambda: aj.Chamber(SQUARE, flow=lambda x: x / (x @ x)), "not finite at"),
        (lambda: aj.forward(KEY, [[9.0, 0.0]], aj.AOUP(1.0), 1.0, chamber=aj.Chamber(SQUARE)), "walls cut off"),
        (lambda: aj.sample(KEY, unit_gaussian(), aj.AOUP(1.0), 8, chamber=SQUARE), "must be Chamber"),
        (lambda: aj.sample(KEY, unit_gaussian(), aj.AOUP(1.0), 8, chamber=aj.Chamber(SQUARE)), "dimension 1 and"),
        (lambda: aj.simulation(unit_gaussian(2), aj.AOUP(1.0), "ode", chamber=aj.Chamber(SQUARE)), "baseline"),
    ],
)
def test_bad_chambers(call, words):
    with pytest.raises(ValueError, match=words):
        quietly(call)
