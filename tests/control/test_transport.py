import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import activejax as aj
from activejax.pilots import transporting
from tests import oracles
from tests.conftest import KEY, without_swimming
from tests.plain_integrator import played_in_a_box

N, LINE = 32_768, aj.Chamber([(-9, 9)])
MODES = aj.targets.GaussianMixture([[-3.0], [3.0]], [[[0.5]]] * 2, [0.25, 0.75])
SWAPPED = aj.targets.GaussianMixture([[-3.0], [3.0]], [[[0.5]]] * 2, [0.75, 0.25])
CELLS = oracles.mixture_cells(MODES.means, MODES.weights, 0.5**0.5, 0.25)


@pytest.fixture(autouse=True)
def fewer_pilots(monkeypatch):
    monkeypatch.setattr(transporting, "PILOTS", 2**17)


def gaussian(mean, variance):
    return aj.targets.GaussianMixture([np.ravel(mean)], [variance * np.eye(np.size(mean))])


def error(points, cells=CELLS):
    return cells.tv(np.asarray(points)) / cells.floor(len(points))


def test_round_a_wall_in_a_flow_and_then_held(tmp_path):
    def solid(x):
        return (abs(x[0]) < 0.3) & (x[1] < 1)

    def flow(x):
        return [0.05 * x[1], -0.2 + 0 * x[0]]

    chamber, swimmer = aj.Chamber([(-7, 7)] * 2, obstacles=solid, flow=flow), aj.ActiveBrownian(1.0)
    start, cells = gaussian([-3.5, -2], 0.5), oracles.mixture_cells(np.array([[3.5, -2.0]]), sigma=0.8, cell=0.5)
    aj.save(tmp_path / "way.aj", aj.transport(KEY, start, gaussian([3.5, -2], 0.64), swimmer, 10.0, chamber=chamber))
    protocol = aj.load(tmp_path / "way.aj")
    result = aj.sample(KEY, None, swimmer, N, method=protocol, T=40.0, snapshots=[5, 10, 40])
    assert max(error(cloud, cells) for cloud in result.snapshots[1:]) < 1.4 and result.force_over_thrust < 2
    assert not solid(np.asarray(result.snapshots).reshape(-1, 2).T).any()
    assert error(without_swimming(protocol, swimmer, N).positions, cells) > 5

    force = aj.force(None, swimmer, protocol)
    plain = played_in_a_box(KEY, force, swimmer, start.draw(KEY, N // 2), (10, -2), 0.01, 14, False, solid, flow)
    assert error(plain, cells) < 1.4
    np.testing.assert_array_equal(force(plain[:9], -20.0), force(plain[:9], -200.0))

    about = aj.export(tmp_path / "frames.h5", None, swimmer, protocol, frame_rate=10, pixel_size=0.14)
    with h5py.File(tmp_path / "frames.h5") as file:
        assert len(file["potential"]) == 100 + about["settling_frames"] and file["solid"][0].any()
    assert error(aj.replay(KEY, tmp_path / "frames.h5", N // 2, hold=6).positions, cells) < 1.4
    assert len(aj.plots.snapshots(result).axes[0].images) == 1


@pytest.mark.parametrize(
    ("particle", "T", "least", "tolerance"),
    [(aj.AOUP(1e-3, 1e-8, 1.0), 2.0, None, 0.03), (aj.AOUP(1.0), 2.0, 2.031, 0.05), (aj.AOUP(5.0), 6.0, 1.193, 0.06)],
    ids=["passive", "swimming", "persistent"],
)
def test_the_control_cost_between_gaussians_is_near_the_least(particle, T, least, tolerance):
    a, b, e = 4.0, 0.5, 2 * T
    c = (np.sqrt(4 * a * b + e**2) - e) / 2
    least = least or 2 * ((a + b - 2 * c) / e - 1 + np.log(e / (b - c**2 / a)))
    protocol = aj.transport(KEY, gaussian(0, a), gaussian(0, b), particle, T)
    result = aj.sample(KEY, None, particle, N, method=protocol, energetics=True)
    assert result.control_cost.mean() == pytest.approx(least, rel=tolerance)
    assert result.positions.var() == pytest.approx(b, rel=0.035)


def test_one_shape_after_another_from_measured_points_in_float64(x64):
    swimmer, points = aj.Population([aj.AOUP(1.0), aj.AOUP(0.5, inertia=0.2)]), np.linspace(-6, -4, 50)
    protocol = aj.transport(KEY, points, [SWAPPED, MODES], swimmer, [7.0, 6.0], chamber=LINE)
    first, between, last = aj.sample(KEY, MODES, swimmer, N, method=protocol, snapshots=[0, 7, 13]).snapshots
    np.testing.assert_allclose(first[:50, 0], points)
    assert protocol.T == 13 and max(error(-between), error(last)) < 1.6 and last.dtype == np.float64


def test_a_cap_holds_everywhere_and_finds_the_soonest_time():
    swimmer = aj.RunAndTumble(1.0)
    protocol = aj.transport(KEY, SWAPPED, MODES, swimmer, None, chamber=LINE, max_drift=2.0)
    force, x = aj.force(None, swimmer, protocol), np.linspace(-9, 9, 2001)[:, None]
    assert 1.9 < max(np.abs(force(x, s)).max() for s in np.linspace(protocol.T, -9, 200)) <= 2.0001
    assert 18**0.5 / 3 < protocol.T < 8 and error(aj.sample(KEY, None, swimmer, N, method=protocol).positions) < 3
    with pytest.warns(aj.ActivejaxWarning, match="transport is poor.*longer T"):
        aj.transport(KEY, SWAPPED, MODES, swimmer, 1.6, chamber=LINE, max_drift=2.0)


def test_the_default_allows_for_gravity_also_under_jit():
    chamber, swimmer = aj.Chamber([(-9, 9)], flow=lambda x: [-0.1]), aj.AOUP(1.0)
    result = jax.jit(lambda key: aj.sample(key, MODES, swimmer, N, chamber=chamber))(KEY)
    assert result.method == "transport" and error(result.positions) < 1.6
    with pytest.warns(aj.ActivejaxWarning, match="does not allow for a chamber"):
        unaware = aj.sample(
            KEY,
            None,
            swimmer,
            N,
            method=aj.simulation(MODES, swimmer),
            chamber=aj.Chamber([(-99, 99)], flow=lambda x: [-0.1]),
        )
    assert np.mean(unaware.positions > 0) < 0.7
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda tau: aj.sample(KEY, MODES, aj.AOUP(tau), 8, chamber=chamber))(1.0)


def test_a_crowd_and_a_file_that_has_lost_its_pairs(tmp_path, monkeypatch):
    monkeypatch.setattr(transporting, "_PILOTS_WITH_PAIRS", 2**15)
    pairs, swimmer = aj.Pairs(lambda r: 0.5 * jnp.exp(-(r**2)), 8), aj.AOUP(1.0)
    protocol = aj.transport(KEY, None, MODES, swimmer, 5.0, chamber=LINE, interaction=pairs)
    assert error(aj.sample(KEY, None, swimmer, N // 4, method=protocol).positions) < 1.6
    aj.save(tmp_path / "crowd.aj", protocol)
    with pytest.warns(aj.ActivejaxWarning, match="pair forces in systems of 8"):
        assert error(aj.sample(KEY, None, swimmer, N // 4, method=aj.load(tmp_path / "crowd.aj")).positions) > 4


def test_a_calibrated_protocol_holds_its_shape():
    swimmer = aj.AOUP(1.0)
    protocol = aj.calibrate(KEY, MODES, swimmer, pilots=40_000)
    result = aj.sample(
        KEY, MODES, swimmer, N, method=protocol, T=protocol.T + 30, snapshots=protocol.T + np.array([0, 1, 30])
    )
    assert max(map(error, result.snapshots)) < 1.7
    force = aj.force(None, swimmer, protocol)
    assert force([[4.0]], -50.0) == force([[4.0]], -99.0) < -0.3
    jitted = jax.jit(force)(jnp.array([[4.0]]), -99.0)  # another program, which may round differently
    np.testing.assert_allclose(jitted, force([[4.0]], -50.0), rtol=1e-6)
    again = aj.sample(KEY, None, swimmer, 8, method=protocol, T=protocol.T + 30, start=[[0.0]])
    assert pytest.approx(protocol.T + 30) == again.T


def test_a_start_that_is_off_the_path_is_told_to_use_transport():
    with pytest.warns(aj.ActivejaxWarning, match="use transport"):
        aj.simulation(MODES, aj.AOUP(1.0), start=SWAPPED, T=3.0)
    noised = aj.forward(KEY, MODES.draw(KEY, 4000), aj.AOUP(1.0), 3.0).positions
    for start in (noised, [[-3.0]]):
        aj.simulation(MODES, aj.AOUP(1.0), start=start, T=3.0)


WALLED = {"chamber": aj.Chamber([(-9, 9)], obstacles=np.arange(18) == 9)}


@pytest.mark.parametrize(
    ("start", "target", "T", "options", "words"),
    [
        (SWAPPED, MODES, 5.0, WALLED, "walled off: 5"),
        (None, gaussian(0.5, 0.1), 5.0, WALLED, "inside an obstacle"),
        (None, gaussian(9, 1.0), 5.0, {"chamber": LINE}, "walls cut off 50%"),
        (gaussian(-5, 0.5), gaussian(5, 0.5), 3.0, {"max_drift": 2.0}, "too short.*travel 9.7"),
        (None, MODES, 5.0, {}, "needs a chamber"),
        (SWAPPED, MODES, None, {}, "Give T, or max_drift"),
        (SWAPPED, [MODES], [1.0, 2.0], {}, "1 targets and 2 times"),
        (np.zeros((5, 2)), MODES, 1.0, {}, "start has dimension 2"),
        (None, gaussian([0] * 4, 1.0), 1.0, {}, "1 to 3 dimensions"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_pilot_moves(start, target, T, options, words, monkeypatch):
    monkeypatch.setattr("activejax.pilots.cloud.PilotCloud.show", None)
    with pytest.raises(ValueError, match=words):
        aj.transport(KEY, start, target, aj.AOUP(1.0), T, **options)
