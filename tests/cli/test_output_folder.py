"""What happens to an output folder when a run is stopped, fails, or meets another."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import filelock
import pytest

from activejax.cli.interrupts import reliable_interrupts
from tests.conftest import ROOT

SAMPLE = "sample --target diamond -n 500 --out out"


def started(tmp_path, monkeypatch, code):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")  # a stopped run must not leave half an entry in the shared one
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "samples.csv").write_text("earlier")
    program = f"{code}; from activejax.cli.main import main; main()"
    arguments = [sys.executable, "-c", program, *SAMPLE.split(), "--overwrite"]
    return lambda *more: subprocess.Popen([*arguments, *more], cwd=tmp_path, stderr=subprocess.PIPE, text=True)


def assert_failed_cleanly(process, tmp_path, words):
    message = process.communicate(timeout=300)[1].strip()
    assert process.returncode > 0 and message.startswith("Error: ") and words in message and "\n" not in message
    assert {path.name: path.read_text() for path in (tmp_path / "out").iterdir()} == {"samples.csv": "earlier"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_real_signal(tmp_path, monkeypatch, number):
    start = started(tmp_path, monkeypatch, "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)")
    process = start("--schedule", "paper", "--method", "uncorrected", "--tau", "0.01", "-n", "90000")
    while process.poll() is None and not (tmp_path / "out" / ".unfinished" / "settings.toml").exists():
        time.sleep(0.05)
    process.send_signal(number)
    assert_failed_cleanly(process, tmp_path, "Interrupted")


def test_a_write_that_the_system_refuses(tmp_path, monkeypatch):
    start = started(tmp_path, monkeypatch, "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))")
    assert_failed_cleanly(start("--steps", "12"), tmp_path, "Free some space")


def test_an_interrupt_that_python_swallows_comes_again():
    class Untimely:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(KeyboardInterrupt), reliable_interrupts():
        Untimely()
        for _ in range(600):
            time.sleep(0.05)


def test_an_interrupt_waits_for_an_import(tmp_path, monkeypatch):
    (tmp_path / "slow_to_load.py").write_text("import signal\nsignal.raise_signal(signal.SIGTERM)\nis_whole = True\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(KeyboardInterrupt), reliable_interrupts():
        __import__("slow_to_load")
    assert sys.modules["slow_to_load"].is_whole


def test_two_runs_do_not_share_a_folder(command):
    Path("out/.unfinished").mkdir(parents=True)
    with filelock.FileLock("out/.unfinished/.lock"):
        assert "Another run is writing" in command(SAMPLE)[1]


def test_what_earlier_runs_left(command):
    Path("out/.unfinished").mkdir(parents=True)
    for name in ("animation.gif", ".unfinished/tracks.csv", ".unfinished/checkpoint.aj"):
        Path("out", name).write_text("earlier")
    assert "from an earlier run: animation.gif" in command(SAMPLE + " --overwrite")[1]
    assert not list(Path("out").rglob("tracks.csv")) and Path("out/.unfinished/checkpoint.aj").exists()


def test_a_large_run_writes_the_same_files(command, monkeypatch):
    command(SAMPLE)
    monkeypatch.setattr("activejax.cli.sample._HELD_AT_ONCE", 10)
    assert command(SAMPLE + "2")[0] == 0
    assert command(SAMPLE + "3 --tau 0.5 --method shifted")[1].count("Warning") == 1
    small, large = ({path.name: path.read_bytes() for path in Path(name).iterdir()} for name in ("out", "out2"))
    assert small == large
