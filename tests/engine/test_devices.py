import socket
import subprocess
import sys
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest

import activejax as aj
from activejax.base import hardware
from activejax.engine import chunks, running
from tests.conftest import KEY, ROOT, prepared
from tests.engine import devices_worker


@pytest.fixture(scope="module")
def alone():
    return devices_worker.work()[1]


def run_workers(*argument_lists):
    command = [sys.executable, "-m", "tests.engine.devices_worker"]
    workers = [
        subprocess.Popen([*command, *map(str, more)], cwd=ROOT, stderr=subprocess.PIPE, text=True)
        for more in argument_lists
    ]
    try:
        for worker in workers:
            errors = worker.communicate(timeout=400)[1]
            assert worker.returncode == 0, errors[-3000:]
    finally:
        for worker in workers:
            worker.kill()


def assert_same(path, alone):
    for name, values in np.load(path).items():
        np.testing.assert_allclose(values, alone[name.split()[0]], atol=1e-6 if "positions" in name else 1e-5)


def test_two_devices_and_a_user_s_mesh(alone, tmp_path):
    run_workers([tmp_path / "out.npz"])
    assert_same(tmp_path / "out.npz", alone)
    saved_from_second_device = aj.load(tmp_path / "out.npz.aj")
    np.testing.assert_allclose(saved_from_second_device.score(np.ones((3, 4)), 0.1), alone["scores"], atol=1e-5)


def test_two_processes(alone, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    run_workers(*([tmp_path / f"{rank}.npz", port, rank] for rank in range(2)))
    for rank in range(2):
        assert_same(tmp_path / f"{rank}.npz", alone)


def test_results_must_fit_the_device_too(monkeypatch):
    small = mock.Mock(memory_stats=lambda: {"bytes_limit": 2 * 10**8, "bytes_in_use": 10**8})
    monkeypatch.setattr(running, "working_device", lambda: small)
    with pytest.raises(ValueError, match=r"on the device needs 160.*sample_to_file"):
        aj.sample(KEY, aj.targets.diamond(), aj.AOUP(0.01), 20_000_000)


def test_the_first_chunk_on_a_gpu_allows_for_a_network_s_width(monkeypatch):
    def first_chunk(width):
        target = aj.from_score(lambda x, var: -jnp.tile(x, (width, 1)).mean(axis=0) / (1 + var), 4)
        job = prepared(KEY, target, aj.AOUP(1.0), "ode")
        with monkeypatch.context() as patch:
            patch.setattr(hardware, "working_device", lambda: mock.Mock(platform="gpu"))
            return chunks.default_chunk(job, 10**7)

    assert first_chunk(64) == 16 * first_chunk(1024)


@pytest.mark.parametrize("axes", ["Explicit", "Auto", "unset"])
def test_sharded_inputs_and_outputs(axes):
    worker = subprocess.run(
        [sys.executable, "-m", "tests.engine.mesh_worker", axes], cwd=ROOT, capture_output=True, text=True
    )
    assert worker.returncode == 0, worker.stderr[-3000:]
