import errno
import json
import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import activejax as aj
from activejax.cli.config import bundled_configs, read_config
from activejax.pilots import ground
from activejax.sources.gallery import NAMED
from tests.conftest import ROOT


def test_settings_repeat_a_run_and_flags_override_them(command):
    assert command("sample --target diamond -n 500 --seed 3 --out a")[0] == 0
    assert command("sample --config a/settings.toml --out b --format npy")[0] == 0
    assert command("sample --config a/settings.toml --out c --seed 4")[0] == 0
    first = np.float32(aj.read_samples("a/samples.csv").values)
    np.testing.assert_array_equal(first, np.load("b/samples.npy"))
    assert not np.allclose(first, aj.read_samples("c/samples.csv").values)
    assert tomllib.loads(Path("a/settings.toml").read_text())["tau"] == 0.01
    assert np.asarray(Image.open("a/snapshots.png")).std() > 10
    figures = json.loads(command("evaluate a/samples.csv --target diamond --json")[1])
    assert figures["total_variation"]["value"] < 2 * figures["total_variation"]["floor"]
    Path("lost.csv").write_text(Path("a/samples.csv").read_text() + "nan,nan\n" * 500)
    assert json.loads(command("evaluate lost.csv c/samples.csv --json")[1])["lost"]["value"] == 0.5


def test_a_user_s_function(command):
    Path("well.py").write_text("def log_density(x):\n    return -(x[0] - 3) ** 2 / 2\n")
    Path("run.toml").write_text('target = "well.py:log_density"\nbounds = [[-5, 10]]\nD-thermal = 0.1\nn = 2000\n')
    assert command("sample --config run.toml --out out")[0] == 0
    assert aj.read_samples("out/samples.csv").values.mean() == pytest.approx(3, abs=0.1)
    assert tomllib.loads(Path("out/settings.toml").read_text())["target"] == "../well.py:log_density"


def test_tracks_and_animation(command):
    assert command("sample --target diamond -n 50 --tracks 4 --animate --steps 12 --out out")[0] == 0
    tracks = pd.read_csv("out/tracks.csv")
    assert list(tracks.columns[:4]) == ["frame", "particle", "x", "y"] and len(tracks) == 200
    np.testing.assert_array_equal(tracks[tracks.frame == 3][["x", "y"]], pd.read_csv("out/samples.csv"))
    assert Image.open("out/animation.gif").n_frames == 13


def test_from_a_file_to_samples_under_its_names(command):
    pd.DataFrame(np.random.default_rng(0).normal(50, size=(60, 2)), columns=["=cmd()", r"$\bad$"]).to_csv(
        "data.csv", index=False
    )
    assert command("train data.csv --steps 20 --batch-size 8 --out model")[0] == 0
    assert command("sample --target model/model.aj -n 100 --out out")[0] == 0
    assert Path("out/samples.csv").read_text().startswith("'=cmd(),$\\bad$\n")
    assert aj.read_samples("out/samples.csv").values.mean() == pytest.approx(50, abs=0.6)
    assert sorted(path.name for path in Path("model").iterdir()) == ["loss.png", "model.aj", "settings.toml"]


def test_calibrate_export_replay(command):
    aj.save("target.aj", aj.targets.GaussianMixture([[0.0]], [[[1.0]]]))
    assert "total variation" in command("calibrate --target target.aj --tau 2 --pilots 8192 --out a")[1]
    assert "Greatest force" in command("export --method a/protocol.aj --format tif --out b")[1]
    assert command("replay b/potential.tif -n 2000 --out c")[0] == 0
    assert aj.read_samples("c/samples.csv").values.std() == pytest.approx(1, abs=0.08)
    assert "AOUP(tau=1.0" in command("sample --method a/protocol.aj --tau 1")[1]  # the same force on another swimmer


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize(
    ("error", "words"),
    [(OSError(errno.ENOSPC, "No space left on device"), "No space"), (KeyboardInterrupt(), "Interrupted")],
)
def test_a_failure_leaves_earlier_results_whole(command, monkeypatch, error, words):
    command("sample --target diamond -n 500 --out out")
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    assert "--overwrite" in command("sample --target diamond --out out")[1]
    monkeypatch.setattr("activejax.drawing.figures.clouds_figure", raising(error))
    status, text = command("sample --target diamond -n 500 --seed 1 --out out --overwrite")
    assert status != 0 and words in text
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sample", "--target"),
        ("sample --target dimond", "Did you mean 'diamond'"),
        ("sample --target diamond --method foxx", "Did you mean 'fox'"),
        ("sample --target diamond --tau -1", "tau must"),
        ("sample --target diamond -n 0", "n must"),
        ("sample --target diamond --speed 3", "--tumble-rate"),
        ("sample --target diamond --width 3", "does not apply"),
        ("sample --target diamond --out typo.toml/below", "Not a directory"),
        ("sample --target missing.png", "no file"),
        ("sample --target typo.toml", "--target takes"),
        ("sample --target broken.py:f", "ZeroDivisionError"),
        ("sample --config typo.toml", "Did you mean 'tau'"),
        ("sample --config broken.py", "not valid TOML"),
        ("sample --config fraction.toml", "not a valid integer"),
        ("sample --target data.csv", "activejax train data.csv"),
        ("sample --target many-well --animate", "needs a 2-D target"),
        ("sample --target wide.py:f", "Raise dim"),
        ("calibrate --target funnel", "1 to 3 dimensions"),
        ("export --target diamond --frame-rate 1e300", "Change the units"),
        ("train typo.toml --image-shape 1", "height,width"),
        ("evaluate protocol.aj --target diamond", "holds no samples"),
        ("train typo.toml --columns z", "Unknown column"),
        ("calibrate --target diamond --pilots 5", "pilots must"),
        ("export --target diamond --method ode", "baseline"),
        ("replay typo.toml", "not a potential"),
        ("evaluate typo.toml", "--target"),
        ("reproduce --config typo.toml", "Did you mean 'tau'"),
        ("smaple", "No such command"),
    ],
)
def test_mistakes_get_one_message(command, line, words):
    Path("typo.toml").write_text("taus = 0.1\n")
    Path("fraction.toml").write_text("n = 1.5\n")
    Path("broken.py").write_text("1 / 0\n")
    Path("wide.py").write_text("def f(x):\n    return -x[0] ** 2 - x[2] ** 2\n")
    shutil.copy(ROOT / "tests" / "stored" / "v1" / "protocol.aj", ".")
    status, text = command(line)
    assert status != 0 and words in text and len(re.findall("^Error: ", text, re.MULTILINE)) == 1
    assert not list(Path().glob("runs/*"))


def test_every_named_target_has_a_config():
    assert {read_config(name)[0].get("target") for name in bundled_configs()} >= set(NAMED)


def test_design_from_the_command_line(command, monkeypatch):
    monkeypatch.setattr("activejax.control.design.held_light.ROUNDS", 20)
    Path("light.txt").write_text("".join(f"{x} {2 + np.sin(np.pi * x / 32)}\n" for x in range(64)))
    Path("grey.csv").write_text("grey,speed\n0,2\n255,12\n")
    line = "design --target light.txt --periodic yes --tumble-rate 0.5 --box 0:64 --pixel-size 1 --frame-rate 1"
    assert "Give either --max-drift" in command(line)[1]
    assert "naive protocol" in command(f"{line} --min-speed 2 --max-speed 12 --out a")[1]
    for _ in range(2):
        assert command("export --method a/protocol.aj --format png --light-table grey.csv --out b --overwrite")[0] == 0
    assert sorted(path.name for path in Path("b").iterdir()) == ["frames", "settings.toml"]
    assert command("replay b/frames -n 8192 --tracks 3 --out c")[0] == 0
    assert aj.read_samples("c/samples.csv").values.mean() == pytest.approx(32 - 16 / np.pi, abs=1)


def test_transport_from_one_picture_to_another_round_a_third(command, monkeypatch):
    monkeypatch.setattr("activejax.pilots.transporting.PILOTS", 2**15)
    monkeypatch.setitem(ground._USUAL_CELLS, 2, 48**2)
    for name, part in {"a": np.s_[4:12, 2:7], "b": np.s_[4:12, 17:22], "c": np.s_[6:, 11:13]}.items():
        picture = np.full((16, 24), 255, np.uint8)
        picture[part] = 0
        Image.fromarray(picture).save(f"{name}.png")
    line = "transport --start a.png --target b.png --width 12 --T 8"
    assert "inside an obstacle" in command(f"{line} --obstacles b.png")[1]
    assert "--flow takes 2 numbers" in command(f"{line} --flow 1")[1]
    status, said = command(f"{line} --obstacles c.png --out there")
    assert status == 0 and "animation.gif, protocol.aj, settings.toml, snapshots.png" in said
    protocol = aj.load("there/protocol.aj")
    assert protocol.accuracy["held"] < 0.1 and protocol.chamber.is_clear(np.array([[0.0, 0], [3, -3]])).tolist() == [
        1,
        0,
    ]
