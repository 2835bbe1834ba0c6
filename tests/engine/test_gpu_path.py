"""What can be checked of the GPU's path without one."""

import types

import jax
import numpy as np
import pytest

import activejax as aj
from activejax.base import checks, limits, threads
from activejax.engine import chunks
from activejax.methods.choice import METHODS
from tests.conftest import KEY, ROOT, prepared, quietly

DIAMOND, STORED = aj.targets.diamond(), ROOT / "tests" / "stored" / "v1"


def never_waits(fn, *arguments, may_branch=False):
    """Whether every loop of the GPU's program has a known length, with no callback in it, and no conditional."""
    leaves, structure = jax.tree.flatten(arguments)
    traced = jax.jit(lambda *leaves: jax.tree.leaves(fn(*structure.unflatten(leaves)))).trace(*leaves)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    waits = any(word in text for word in ("callback", *(() if may_branch else ("stablehlo.if", "stablehlo.case"))))
    return "stablehlo.while" in text and not waits and "while[" not in str(traced.jaxpr)


def chunk_of(job):
    return chunks.run_traced(job, 1024, 512)


@pytest.mark.parametrize(
    ("target", "method"),
    [
        *((None, method) for method in METHODS),
        ("table.aj", "shifted"),
    ],
)
def test_the_loop_never_waits_for_the_host(target, method):
    job = quietly(prepared, KEY, aj.load(STORED / target) if target else DIAMOND, aj.AOUP(0.01), method)
    assert never_waits(chunk_of, job)


@pytest.mark.parametrize(
    ("target", "kind"), [(None, aj.RunAndTumble), (None, aj.ActiveBrownian), ("score-model.aj", aj.AOUP)]
)
def test_a_costly_branch_stays_a_branch(target, kind):
    """So a GPU skips the tumbles that do not happen, and a network's calls under noise that is too wide for it."""
    job = quietly(prepared, KEY, aj.load(STORED / target) if target else DIAMOND, kind(0.1), "shifted")
    assert never_waits(chunk_of, job, may_branch=True) and not never_waits(chunk_of, job)


def test_chunks_shrink_to_the_memory_that_is_free(monkeypatch):
    job = prepared(KEY, DIAMOND, aj.AOUP(0.1), "shifted")
    assert 4096 * 4 * 10 < chunks.bytes_for(job, 4096) < 4096 * 4 * 1000
    monkeypatch.setattr(chunks, "bytes_for", lambda job, chunk: chunk * 2_000_000)
    for module in (chunks, limits):
        monkeypatch.setattr(module, "free_memory", lambda device=None: 2e9)
    assert 32 <= chunks.fitting_chunk(job, 10**6, None) <= 256
    with pytest.raises(ValueError, match="Lower chunk_size"):
        chunks.fitting_chunk(job, 10**6, 4096)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/slurm/job_1/step_0", "slurm/job_1", ("memory.max", "memory.current")),
        ("4:cpu,memory:/slurm/job_1", "memory/slurm/job_1", ("memory.limit_in_bytes", "memory.usage_in_bytes")),
    ],
)
def test_the_guard_reads_a_job_s_limit_and_a_device_s(line, folder, names, tmp_path, monkeypatch):
    (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "own").write_text(line)
    for name, value in zip(names, ("5000", "1000"), strict=True):
        (tmp_path / folder / name).write_text(value)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    assert limits.free_memory() == 4000
    assert limits.free_memory(types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 90, "bytes_in_use": 20})) == 70


@pytest.mark.quick
def test_workers_keep_the_caller_s_settings():
    def seen(_):
        return [(jax.config.jax_default_matmul_precision == "highest"), jax.config.jax_default_device is not None]

    with jax.default_matmul_precision("highest"), jax.default_device(jax.devices()[0]):
        assert np.all(threads.on_all_cores(seen, range(2)))
    assert not np.any(threads.on_all_cores(seen, range(2)))


@pytest.mark.quick
def test_legacy_keys_under_another_generator():
    old = jax.random.PRNGKey(3)
    with jax.default_prng_impl("rbg"):
        for key in (old, jax.random.PRNGKey(3)):
            np.testing.assert_array_equal(jax.random.key_data(checks.random_key(key)), key)


def test_grids_stand_in_for_a_table_whatever_the_count():
    table, particle = aj.load(STORED / "table.aj"), aj.AOUP(0.001)
    job = prepared(KEY, table, particle, "shifted")
    x = np.linspace(-1.3, 1.3, 50, dtype=np.float32)[None]
    for index in (0, 20, len(job.dynamics.plan.time_left) - 1):
        exact = table.score(x.T, job.dynamics.table.coefficients[0].outer[index]).T
        assert np.abs(job.dynamics.grids.gradient(np.int32(index), None, x) - exact).max() < 0.01 * np.abs(exact).max()
    traced = jax.jit(lambda tau: aj.sample(KEY, table, aj.AOUP(tau), 64, method="shifted").positions)(0.001)
    np.testing.assert_allclose(aj.sample(KEY, table, particle, 3).positions, traced[:3], atol=1e-3)
