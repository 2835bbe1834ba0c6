import json
import shutil
import struct

import jax
import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given, settings, strategies

import activejax as aj
from activejax import execution
from activejax.files import container, streaming
from tests import make_stored_samples as stored
from tests.conftest import KEY, ROOT

VERSION_1 = ROOT / "tests" / "stored" / "v1"
DIAMOND = aj.targets.diamond()


@pytest.mark.parametrize("name", stored.OBJECTS + stored.MOVIES)
def test_stored_samples_still_open(name):
    wanted = json.loads((VERSION_1 / "expected.json").read_text())[name]
    np.testing.assert_allclose(stored.figures(VERSION_1 / name), wanted, rtol=1e-3, atol=1e-4)


def test_stored_unfinished_work_still_resumes(tmp_path, command):
    shutil.copytree(VERSION_1, tmp_path, dirs_exist_ok=True)
    history = container.read("checkpoint.aj")[1]["history"]
    np.testing.assert_array_equal(stored.train("checkpoint.aj").losses[: len(history)], history)
    started = np.fromfile("stream.npy.part", np.float32, offset=128)
    stored.stream("stream.npy")
    np.testing.assert_array_equal(np.load("stream.npy").ravel()[: len(started)], started)
    assert command("sample --config settings.toml --out out")[0] == 0
    np.testing.assert_allclose(
        *(aj.read_samples(path).values for path in ("out/samples.csv", "samples.csv")), atol=1e-3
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


@pytest.mark.parametrize("name", ["big.npy", "big.csv"])
def test_a_large_run_resumes(name, tmp_path, monkeypatch):
    run, firsts = execution.run_eagerly, []

    def dying_once(job, first, *rest):
        firsts.append(first)
        if len(firsts) == 2:
            raise KeyboardInterrupt
        return run(job, first, *rest)

    wanted = aj.sample(KEY, DIAMOND, aj.AOUP(0.1), 20_001).positions
    monkeypatch.setattr(streaming, "BLOCK_FLOATS", 1)
    monkeypatch.setattr(execution, "run_eagerly", dying_once)
    with pytest.raises(KeyboardInterrupt):
        aj.sample_to_file(tmp_path / name, KEY, DIAMOND, aj.AOUP(0.1), 20_001)
    with pytest.raises(ValueError, match="other settings"):
        aj.sample_to_file(tmp_path / name, KEY, DIAMOND, aj.AOUP(0.2), 20_001)
    part = tmp_path / f"{name}.part"
    whole = part.read_bytes()
    part.write_bytes(whole[:-8])
    with pytest.raises(ValueError, match="lost some"):
        aj.sample_to_file(tmp_path / name, KEY, DIAMOND, aj.AOUP(0.1), 20_001)
    part.write_bytes(whole)
    assert aj.sample_to_file(tmp_path / name, KEY, DIAMOND, aj.AOUP(0.1), 20_001) == 0
    assert firsts == [0, 8192, 0, 8192, 16_384] and [path.name for path in tmp_path.iterdir()] == [name]
    np.testing.assert_array_equal(np.float32(aj.read_samples(tmp_path / name).values), wanted)
