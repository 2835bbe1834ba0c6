import codecs
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import activejax as aj
from activejax.particles.equivalents import averaged
from activejax.readers.tracks import Tracks
from tests.conftest import KEY, ROOT, quietly
from tests.swimmers import KINDS, TRUTH, tracked

DATA = ROOT.parent / "shared" / "data"
TRACKMATE = """LABEL,ID,TRACK_ID,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME
Label,Spot ID,Track ID,X,Y,Z,T,Frame
Label,Spot ID,Track ID,X,Y,Z,T,Frame
,,,(nm),(nm),(nm),(msec),
ID3,3,7,3000.5,10.0,2.0,150.0,3
ID1,1,7,1000.5,20.0,2.0,0.0,0
ID2,2,4,2000.5,30.0,2.0,50.0,1
"""


def in_memory(table):
    table = table.sort_values(["particle", "frame"])
    return Tracks(table.particle.values, table.frame.values, table[["x", "y"]].values, 0.1, "um", "s")


@pytest.mark.parametrize("kind", KINDS)
def test_each_swimmer_is_measured_and_named(kind):
    fit = aj.fit_particle(in_memory(tracked(kind, 0)))
    assert fit.particle.name == kind and fit.particle.has_plain_form() and fit.angular_velocity == fit.speed_spread == 0
    for name, truth in TRUTH.items():
        assert abs(getattr(fit.particle, name, fit.position_error) - truth) < 4 * fit.errors[name]
    np.testing.assert_allclose([fit.particle.tau, fit.particle.D], [TRUTH["tau"], TRUTH["D"]], rtol=0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tau": 30.0}, "too short"),
        ({"speeds": np.zeros(300)}, "No persistent swimming"),
        ({"drift": 1.0}, "drift at"),
        ({"speeds": np.arange(300) > 45}, "stuck cells"),
    ],
)
def test_what_no_swimmer_describes_is_told(options, words):
    with pytest.warns(aj.ActivejaxWarning) as caught:
        aj.fit_particle(in_memory(tracked("active-brownian", 1, **options)))
    assert any(words in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("turning", "speeds"), [(-0.4, 1.0), (np.resize([2.0, 2.0, -2.0], 300), 1.0), (3.0, np.linspace(0.4, 1.6, 300))]
)
def test_circling_and_a_spread_of_speeds_are_found(turning, speeds):
    fit = aj.fit_particle(in_memory(tracked("active-brownian", 1, turning=turning, speeds=speeds)))
    assert fit.angular_velocity == pytest.approx(np.ravel(turning)[0], abs=4 * fit.errors["angular_velocity"])
    assert fit.errors["angular_velocity"] < 0.1 and fit.particle.tau == pytest.approx(1, abs=0.08)
    assert fit.speed_spread == pytest.approx(np.std(speeds), abs=0.03)
    assert averaged(fit.particle, lambda kind: kind.angular_velocity) == pytest.approx(np.mean(turning), abs=0.3)


@pytest.mark.quick
@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode(),
        lambda text: codecs.BOM_UTF16_LE + text.replace(",", "\t").lower().encode("utf-16-le"),
        lambda text: text.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("cp1252"),
    ],
)
def test_trackmate_brings_its_units(saved, tmp_path):
    (tmp_path / "spots.csv").write_bytes(saved(TRACKMATE))
    tracks = aj.read_tracks(tmp_path / "spots.csv")
    assert (tracks.track.tolist(), tracks.frame.tolist(), tracks.length_unit) == ([0, 1, 1], [1, 0, 3], "um")
    np.testing.assert_allclose([*tracks.positions[1], tracks.interval], [1.0005, 0.02, 0.05])
    with pytest.raises(ValueError, match="Leave out pixel_size"):
        aj.read_tracks(tmp_path / "spots.csv", pixel_size=2)


@pytest.mark.quick
def test_units_are_never_guessed_in_silence(tmp_path):
    (tmp_path / "a.csv").write_text("ID,t,x,y,z\n1,0,1,2,0\n1,1,2,3,0\n")
    with pytest.warns(aj.ActivejaxWarning, match="pixels .* and frames"):
        assert aj.read_tracks(tmp_path / "a.csv").positions.shape == (2, 2)
    assert aj.read_tracks(tmp_path / "a.csv", pixel_size=2, frame_rate=4).interval == 0.25
    for text, words in [("x,y\n1,2\n", "No header names"), ("ID,t,x\n1,0,1\n1,0,2\n", "two positions")]:
        (tmp_path / "a.csv").write_text(text)
        with pytest.raises(ValueError, match=words):
            aj.read_tracks(tmp_path / "a.csv")


@pytest.mark.skipif(not DATA.exists(), reason="the algae are not ours to ship")
def test_real_algae(command):
    shutil.copy(DATA / "chlamydomonas_tracks.csv", "algae.csv")
    status, text = command("fit algae.csv --pixel-size 1.3 --frame-rate 14.2 --out a")
    assert status == 0 and "None of our swimmers" in text and Path("a/fit.png").exists()
    assert "too short to show τ" in text and "No persistent" not in text
    assert isinstance(aj.load("a/particle.aj"), aj.Population) and "speed_spread" in text


def test_trackpy_and_gsd_read_our_tracks(tmp_path):
    import gsd.hoomd
    import trackpy

    particle = aj.AOUP(2.0)
    result = aj.forward(KEY, np.zeros((600, 2)), particle, 10.0, steps=20)
    aj.write_tracks(tmp_path / "tracks.csv", result)
    squares = trackpy.emsd(pd.read_csv(tmp_path / "tracks.csv"), 1, 2, max_lagtime=4)
    np.testing.assert_allclose(squares, 2 * particle.variance(squares.index.values), rtol=0.08)
    assert aj.read_tracks(tmp_path / "tracks.csv").interval == 0.5

    aj.write_tracks(tmp_path / "tracks.gsd", result)
    with gsd.hoomd.open(tmp_path / "tracks.gsd") as file:
        last = file[20]
    np.testing.assert_allclose(last.particles.position[:, :2], result.positions, atol=1e-5)
    turned = 2 * np.arctan2(last.particles.orientation[:, 3], last.particles.orientation[:, 0])
    np.testing.assert_allclose(turned, np.arctan2(*np.asarray(result.velocities[-1]).T[::-1]), atol=1e-5)
    assert (np.abs(last.particles.position[:, :2]) < last.configuration.box[:2] / 2).all()

    uneven = jax.tree.map(np.asarray, result)
    object.__setattr__(uneven, "times", uneven.times**2)
    with pytest.warns(aj.ActivejaxWarning, match="not evenly spaced"):
        aj.write_tracks(tmp_path / "tracks.csv", uneven)
    np.testing.assert_allclose(np.diff(pd.read_csv(tmp_path / "tracks.csv").time.unique()), 5, rtol=1e-5)


def test_a_shutter_s_blur_is_allowed_for():
    tracks = in_memory(tracked("active-brownian", 2, exposure=0.1))
    fit = aj.fit_particle(tracks, exposure=0.1)
    assert fit.particle.name == "active-brownian"
    for name, truth in TRUTH.items():
        assert abs(getattr(fit.particle, name, fit.position_error) - truth) < 3 * fit.errors[name] < 0.3 * truth
    tracks = in_memory(tracked("active-brownian", 2, exposure=0.1, error=0.0))  # so that no error hides the blur
    with pytest.warns(aj.ActivejaxWarning, match="blurred, as by a shutter.*--exposure"):
        guessed = aj.fit_particle(tracks)
    for found in (fit, guessed):
        np.testing.assert_allclose([found.particle.tau, found.particle.D], [TRUTH["tau"], TRUTH["D"]], rtol=0.05)
    assert guessed.errors["position_error"] > 0 and guessed.particle.D_thermal == pytest.approx(0.3, rel=0.12)
    assert abs(quietly(aj.fit_particle, tracks, exposure=0).particle.D_thermal - TRUTH["D_thermal"]) > 0.06
    with pytest.raises(ValueError, match="at most the time between frames"):
        aj.fit_particle(tracks, exposure=100)


@pytest.mark.quick
def test_other_units_dummy_rows_and_no_rows(tmp_path):
    path = tmp_path / "tracks.csv"
    path.write_text(TRACKMATE.replace("nm", "cm"))
    assert aj.read_tracks(path).positions[0, 0] == pytest.approx(2000.5e4)
    path.write_text(TRACKMATE.replace("nm", "inch"))
    with pytest.warns(aj.ActivejaxWarning, match="inches.*uncalibrated"):
        assert aj.read_tracks(path).positions[0, 0] == pytest.approx(2000.5 * 25_400)
    path.write_text("ID,t,x,y,dummy\n1,0,1.5,2,False\n1,1,9,9,True\n1,2,2.5,3,False\n")
    with pytest.warns(aj.ActivejaxWarning, match="1 dummy rows"):
        assert aj.read_tracks(path, pixel_size=1, frame_rate=1).frame.tolist() == [0, 2]
    path.write_text("ID,t,x,y\n")
    with pytest.raises(ValueError, match="no tracks"):
        aj.read_tracks(path)
