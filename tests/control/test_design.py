import h5py
import jax.numpy as jnp
import numpy as np
import pytest
import tifffile
from PIL import Image

import activejax as aj
from activejax.base.pytree import as_arrays
from activejax.control.design import accuracy, held_light, raster, tweezing
from activejax.engine.planning import Setup, planned
from activejax.engine.running import job_for, run
from activejax.laws.frames import Landscape
from activejax.laws.pixels import Pixels
from activejax.pilots import slopes
from activejax.pilots.ground import Ground
from activejax.planners.base import Request
from activejax.planners.frames import FramesPlanner
from activejax.planners.starts import GivenStart
from activejax.storage import checkpoints
from tests import apparatus, oracles
from tests.conftest import KEY, ROOT

TUMBLER = aj.RunAndTumble.from_speed(2.0, 1.0, 1, D_thermal=0.2)
MODES = aj.targets.GaussianMixture([[-4.0], [4.0]], [[[2.0]], [[2.0]]], [0.6, 0.4])
TWEEZERS, BOX = aj.Tweezers(3.0, 0.25, 4), [(-12, 12)]


@pytest.fixture(autouse=True)
def short(monkeypatch):
    monkeypatch.setattr(held_light, "ROUNDS", 75)


def test_tweezers_between_walls_resume_keep_their_limit_and_hold(tmp_path, monkeypatch):
    options, write = {"box": BOX, "walls": True, "checkpoint": tmp_path / "state.aj"}, checkpoints.write
    monkeypatch.setattr("activejax.storage.checkpoints.SECONDS_APART", 0)
    monkeypatch.setattr(checkpoints, "write", lambda *given: (write(*given), 1 / 0))
    with pytest.raises(ZeroDivisionError):
        aj.design(KEY, MODES, TUMBLER, TWEEZERS, **options)
    monkeypatch.setattr(checkpoints, "write", lambda *given: None)
    with pytest.raises(ValueError, match="apparatus differs"):
        aj.design(KEY, MODES, TUMBLER, aj.Tweezers(2.5, 0.25, 4), **options)
    monkeypatch.setattr(tweezing, "tweezed", None)
    aj.save(tmp_path / "protocol.aj", aj.design(KEY, MODES, TUMBLER, TWEEZERS, **options))
    protocol, cells = aj.load(tmp_path / "protocol.aj"), oracles.mixture_cells(MODES.means, MODES.weights, 2**0.5)
    assert protocol.accuracy["total_variation"] < 1.5 * protocol.accuracy["floor"] and protocol.accuracy["naive"] > 0.2
    assert protocol.accuracy["work"] > 0

    aj.export(tmp_path / "frames.h5", MODES, TUMBLER, protocol)
    with h5py.File(tmp_path / "frames.h5") as file:
        assert file["potential"].shape == (protocol.T * 4, 96)
        assert np.abs(np.diff(file["potential"], axis=1)).max() * TUMBLER.D / 0.25 <= 3
    assert max(map(cells.tv, apparatus.played(tmp_path / "frames.h5", 8192, [protocol.T, 4 * protocol.T], 0.05))) < 0.04
    held = aj.replay(KEY, tmp_path / "frames.h5", 8192, hold=50)
    assert cells.tv(held) < 0.04 and float(held.T) == pytest.approx(protocol.T + 50)


def test_a_projector_without_lag_makes_density_times_speed_constant(tmp_path):
    places = np.arange(64.0)
    target = aj.from_grid(2 + np.sin(2 * np.pi * places / 64), [(0, 64)], periodic=True)
    swimmer = aj.RunAndTumble(2.0)
    protocol = aj.design(KEY, target, swimmer, aj.Projector(2, 12, 1.0, 1), box=[(0, 64)])
    about = aj.export(tmp_path / "light.h5", target, swimmer, protocol)
    with h5py.File(tmp_path / "light.h5") as file:
        speeds = file["speed"][...]
    x = apparatus.played(tmp_path / "light.h5", 8192, protocol.T + np.arange(20, 60), 0.05)
    density = np.histogram(x, 64, (0, 64))[0]
    flux = (density * speeds[-1]).reshape(16, 4).mean(axis=1)
    assert (
        speeds.min() >= 2 and speeds.max() <= 12 and flux.std() < 0.025 * flux.mean() and about["quantity"] == "speed"
    )
    assert (
        oracles.Cells([np.linspace(0, 64, 65)], 2 + np.sin(2 * np.pi * (places + 0.5) / 64)).tv(x.reshape(-1, 1)) < 0.02
    )

    aj.export(tmp_path / "frames", target, swimmer, protocol, light_table=[[0, 1], [100, 9], [255, 13]])
    grey = np.asarray(Image.open(sorted((tmp_path / "frames").glob("*.png"))[-1]))[0]
    np.testing.assert_allclose(np.interp(grey, [0, 100, 255], [1, 9, 13]), speeds[-1], atol=0.08)
    assert abs(aj.replay(KEY, tmp_path / "frames", 8192).positions.mean() - (32 - 16 / np.pi)) < 1
    aj.export(tmp_path / "light.tif", target, swimmer, protocol)
    with tifffile.TiffFile(tmp_path / "light.tif") as file:
        assert file.imagej_metadata["finterval"] == 1 and file.pages.first.resolution == (1, 1)


@pytest.mark.parametrize("edge", ["periodic", "walls"])
def test_the_limit_holds_for_every_way_of_taking_a_slope(edge):
    pixels, frame = (
        Pixels(jnp.zeros(2), jnp.full(2, 4.0), (16, 16), (edge,) * 2),
        np.random.default_rng(0).normal(size=(16, 16)),
    )
    ground = as_arrays(Ground(aj.Chamber([(0, 4)] * 2, edge == "periodic"), pixels))
    worn, steepest = slopes.evened(
        ground, slopes.lowered(ground, jnp.asarray(frame), jnp.asarray(frame), 3.0, 16), 3.0, 128
    )
    limited = np.asarray(TWEEZERS.scaled_to_limits(pixels, worn))
    assert steepest < 3.03
    across, along = np.diff(limited, axis=0), np.diff(limited, axis=1)
    for taken in (np.gradient(limited), (across[:, 1:], along[:-1]), (across[:, :-1], along[:-1])):
        assert 2 < np.hypot(*taken).max() / 0.25 <= 3
    assert raster.greatest_slope(pixels, jnp.asarray(frame)) > 10


def test_the_work_of_a_moving_trap():
    """At a speed u and stiffness k it is u²(t − (1 − exp(−kt))/k), over the drag, after k/2 to switch it on."""
    k, u, T, n, particle = 2.0, 1.5, 2.0, 16_384, aj.AOUP(0.5, 0.1)
    pixels, borders = Pixels(np.array([-6.0]), np.array([10.0]), (320,), ("open",)), np.linspace(T, 0, 101)
    centres = np.append(0, u * (T - (borders[1:-1] + borders[2:]) / 2))
    frames = k / 2 * (pixels.grid().axes()[0] - centres[:, None]) ** 2
    trap, start = Landscape(frames, borders[1:-1], pixels), GivenStart(np.array([[-1.0], [1.0]]))
    dynamics = planned(Setup(trap, FramesPlanner(borders, 0.005, start), particle), particle, Request())
    work = accuracy.mean_work(trap, np.asarray(run(job_for(dynamics, KEY, T - borders[:-1]), n).snapshots))
    assert work == pytest.approx(k / 2 + u**2 * (T + np.expm1(-k * T) / k), rel=0.02)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: aj.Projector(5, 2, 1, 1), "must be below max_speed"),
        (lambda: aj.Tweezers(0, 1, 1), "max_drift must"),
        (lambda: aj.design(KEY, MODES, TUMBLER, TWEEZERS, box=[(0, 12)]), "cuts off 6"),
        (lambda: aj.design(KEY, MODES, TUMBLER, aj.Tweezers(3, 4.0, 1), box=BOX), "coarser than the pattern"),
        (
            lambda: aj.design(KEY, MODES, aj.RunAndTumble.from_speed(47, 1, 1), TWEEZERS, box=[(-60, 60)]),
            "cannot hold swimmers with a speed of 47.*Raise it to 5",
        ),
        (lambda: aj.design(KEY, MODES, TUMBLER, TWEEZERS, box=BOX, T=0.2), "too short"),
        (lambda: aj.design(KEY, MODES, TUMBLER, aj.Projector(2, 6, 0.25, 1), box=BOX), "contrast.*background"),
        (lambda: aj.design(KEY, MODES, TUMBLER, TWEEZERS, box=BOX, start=np.zeros((5, 2))), "start must"),
    ],
)
def test_bad_requests_are_refused_before_any_work(call, words, monkeypatch):
    monkeypatch.setattr(held_light, "begun", None)
    monkeypatch.setattr(tweezing, "tweezed", None)
    with pytest.raises(ValueError, match=words):
        call()


def test_a_weak_force_that_still_gathers_some_is_told_and_not_refused():
    swimmer, box = aj.ActiveBrownian.from_speed(2.0, 0.16, 2, D_thermal=0.215), [(-32, 32)] * 2
    with pytest.warns(aj.ActivejaxWarning, match="cannot hold"), pytest.raises(ValueError, match="too short"):
        aj.design(KEY, aj.targets.Boxes(*apparatus.LETTER), swimmer, aj.Tweezers(1.2, 0.5, 10), box=box, T=0.1)


def test_a_held_frame_near_the_swimmers_speed_leaves_no_notch():
    target = aj.targets.GaussianMixture([[-3.0], [3.0]], [[[0.5]]] * 2, [0.25, 0.75])
    swimmer = aj.RunAndTumble.from_speed(1, 1, 1, D_thermal=0.05)
    protocol = aj.design(KEY, target, swimmer, aj.Tweezers(1.5, 0.1, 10), box=[(-8, 8)])
    x = np.asarray(aj.sample(KEY, None, swimmer, 100_000, method=protocol, T=3 * protocol.T).positions)
    assert x[x > 0].var() == pytest.approx(0.5, abs=0.02)
    assert oracles.mixture_cells(target.means, target.weights, 0.5**0.5, 0.25).tv(x) < 0.012


def test_a_design_in_a_chamber_allows_for_its_flow_and_its_obstacle(tmp_path):
    chamber = aj.Chamber(BOX, True, lambda x: abs(x[0] - 11) < 0.5, lambda x: -0.4 + 0 * x)
    protocol = aj.design(KEY, MODES, TUMBLER, TWEEZERS, chamber=chamber)
    aj.export(tmp_path / "frames.h5", None, TUMBLER, protocol)
    x, cells = aj.replay(KEY, tmp_path / "frames.h5", 16_384), oracles.mixture_cells(MODES.means, MODES.weights, 2**0.5)
    still = aj.sample(KEY, None, TUMBLER, 16_384, method=protocol, chamber=aj.Chamber(BOX, True))
    assert cells.tv(x) < 0.025 and cells.tv(still) > 0.1
    with pytest.raises(ValueError, match="either box"):
        aj.design(KEY, MODES, TUMBLER, TWEEZERS, box=BOX, chamber=chamber)


def test_tweezers_do_not_overwrite_an_earlier_release_s_checkpoint_of_other_work(tmp_path):
    earlier = (ROOT / "tests" / "stored" / "v4" / "checkpoint.aj").read_bytes()
    (tmp_path / "state.aj").write_bytes(earlier)
    with pytest.raises(ValueError, match="not a checkpoint of this run"):
        aj.design(KEY, MODES, TUMBLER, TWEEZERS, box=BOX, checkpoint=tmp_path / "state.aj")
    assert (tmp_path / "state.aj").read_bytes() == earlier
