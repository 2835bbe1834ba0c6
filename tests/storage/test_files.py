import json
import shutil
import struct

import jax
import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given, settings, strategies

import activejax as aj
from activejax.storage import container
from tests.conftest import ROOT
from tests.storage import make_stored_samples as stored

VERSION_1 = ROOT / "tests" / "stored" / "v1"


EXPECTED = {
    f"{path.parent.name}/{name}": figures
    for path in sorted(VERSION_1.parent.glob("*/expected.json"))
    for name, figures in json.loads(path.read_text()).items()
}


@pytest.mark.parametrize("name", EXPECTED)
def test_stored_samples_still_open(name):
    np.testing.assert_allclose(stored.figures(VERSION_1.parent / name), EXPECTED[name], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(("version", "tau"), [("v1", 0.1), ("v2", 2.0), ("v3", 2.0), ("v4", 2.0), ("v5", 2.0)])
def test_stored_unfinished_work_still_resumes(version, tau, tmp_path, command):
    shutil.copytree(VERSION_1.parent / version, tmp_path, dirs_exist_ok=True)
    history = container.read("checkpoint.aj")[1]["history"]
    np.testing.assert_array_equal(stored.train("checkpoint.aj").losses[: len(history)], history)
    started = np.fromfile("stream.npy.part", np.float32, offset=128)
    stored.stream("stream.npy", tau)
    np.testing.assert_array_equal(np.load("stream.npy").ravel()[: len(started)], started)
    assert np.isfinite(np.load("stream.npy")).all() and len(np.load("stream.npy")) == 200
    assert command("sample --config settings.toml --out out")[0] == 0
    assert aj.read_samples("out/samples.csv").values.shape == aj.read_samples("samples.csv").values.shape


def test_an_earlier_release_s_run_refuses_another_target(tmp_path):
    for name in ("stream.npy.part", "stream.npy.part.json"):
        shutil.copy(VERSION_1.parent / "v2" / name, tmp_path)
    with pytest.raises(ValueError, match="other settings"):
        aj.sample_to_file(
            tmp_path / "stream.npy", stored.KEY, aj.targets.Boxes([[3]], [[4]]), aj.AOUP(2.0), 200, method="driven"
        )


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(strategies.integers(1, 4), strategies.integers(1, 5), strategies.booleans())
def test_saving_and_loading_changes_nothing(tmp_path_factory, k, dim, boxes):
    path, corners = tmp_path_factory.getbasetemp() / "thing.aj", np.random.default_rng(k).normal(size=(k, dim))
    thing = (
        aj.targets.Boxes(corners, corners + 1)
        if boxes
        else aj.targets.GaussianMixture(corners, np.tile(np.eye(dim), (k, 1, 1)))
    )
    aj.save(path, thing)
    jax.tree.map(np.testing.assert_array_equal, aj.load(path), thing)


def test_broken_foreign_and_newer_files(tmp_path):
    whole = (VERSION_1 / "learned.aj").read_bytes()
    for content, words in [
        (whole[:-10], "truncated"),
        (whole[:50], "truncated"),
        (b"", "truncated"),
        (struct.pack("<Q", 2**60) + b"{}", "truncated"),
        (whole[:-4] + b"\1\2\3\4", "checksum"),
        (safetensors.numpy.save({"w": np.ones(3)}), "not a file that activejax saved"),
        (whole.replace(b'format_version\\": 1', b'format_version\\": 9'), "newer release"),
        ((VERSION_1 / "checkpoint.aj").read_bytes(), "is a checkpoint"),
    ]:
        (tmp_path / "file.aj").write_bytes(content)
        with pytest.raises(ValueError, match=words):
            aj.load(tmp_path / "file.aj")
