"""An ordinary day on Windows: a file that is open elsewhere, another drive, a legacy code page, a killed run."""

import errno
import io
import os
import subprocess
import sys
import tomllib
import zlib
from pathlib import Path

import numpy as np
import pytest

import activejax as aj
from tests.conftest import KEY, ROOT, unit_gaussian

SAMPLE = "sample --target diamond -n 500 --out out"


def hold_open(monkeypatch, path):
    """As a spreadsheet does: the file can be neither replaced nor moved."""
    for name, real in (("replace", os.replace), ("rename", os.rename)):

        def guarded(source, destination, real=real):
            if Path(path).resolve() in (Path(source).resolve(), Path(destination).resolve()):
                raise PermissionError(errno.EACCES, "Access is denied")
            real(source, destination)

        monkeypatch.setattr(os, name, guarded)


def files_in(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


@pytest.mark.parametrize("name", ["samples.csv", "snapshots.png"])  # the first to be moved, and the last
def test_a_finished_run_is_kept_when_a_file_is_open(command, monkeypatch, name):
    command(SAMPLE)
    command(SAMPLE + "2 --seed 1")
    before = files_in("out")
    hold_open(monkeypatch, f"out/{name}")
    for kept in ("finished", "finished-2"):
        status, text = command(SAMPLE + " --seed 1 --overwrite")
        assert status == 1 and f"kept in {Path('out', kept)}:" in text and name in text
        assert files_in("out") == before
        assert files_in(Path("out", kept)) == files_in("out2")


@pytest.mark.parametrize("name", ["thing.aj", "run.npy"])
def test_the_library_keeps_a_finished_file_too(tmp_path, monkeypatch, name):
    (tmp_path / name).write_text("earlier")
    hold_open(monkeypatch, tmp_path / name)
    kept = tmp_path / name.replace(".", "-new.")
    with pytest.raises(OSError, match=f"kept as .*{kept.name}"):
        if name == "thing.aj":
            aj.save(tmp_path / name, unit_gaussian(3))
        else:
            aj.sample_to_file(tmp_path / name, KEY, aj.targets.diamond(), aj.AOUP(0.01), 500)
    assert (aj.load(kept).dim == 3) if name == "thing.aj" else (np.load(kept).shape == (500, 2))
    assert (tmp_path / name).read_text() == "earlier"


def test_input_and_output_on_different_drives(command, monkeypatch):
    def relpath(*_):
        raise ValueError("path is on mount 'C:', start on mount 'D:'")

    aj.save("target.aj", aj.targets.diamond())
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", relpath)
        assert command("sample --target target.aj -n 500 --out out")[0] == 0
    assert Path(tomllib.loads(Path("out/settings.toml").read_text())["target"]).is_absolute()
    assert command("sample --config out/settings.toml --out again")[0] == 0


def in_new_process(line, folder, **settings):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **settings}
    done = subprocess.run(
        [sys.executable, "-m", "activejax", *line.split()], cwd=folder, env=environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    return (done.stdout + done.stderr).decode("cp1252", "replace")


def test_a_legacy_code_page(tmp_path, command, monkeypatch):
    assert "at any tau" in in_new_process("--help", tmp_path, PYTHONIOENCODING="cp1252")
    rows = np.random.default_rng(0).normal(size=(60, 2))
    np.savetxt(tmp_path / "data.csv", rows, delimiter=",", header="Δφ,角", comments="", encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert command("train data.csv --steps 20 --batch-size 8")[0] == 0
    assert b"Deltaphi" in console.buffer.getvalue() and aj.load(tmp_path / "runs/train/model.aj").columns == (
        "Δφ",
        "角",
    )


def test_a_truncated_entry_in_the_cache_is_repaired(tmp_path):
    def run():
        return in_new_process(SAMPLE + " --overwrite", tmp_path, JAX_COMPILATION_CACHE_DIR=str(tmp_path / "cache"))

    run()
    entry = max((tmp_path / "cache").iterdir(), key=lambda path: path.stat().st_size)
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    assert "damaged entry" in run() and len(zlib.decompress(entry.read_bytes())) > size
