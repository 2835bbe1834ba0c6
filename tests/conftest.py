import gc
import os
import tempfile
import time
import warnings
from pathlib import Path

import jax
import pytest

import activejax as aj
from activejax.base.pytree import replace
from activejax.cli.main import run
from activejax.engine.running import job_for

ROOT = Path(__file__).parents[1]
KEY = jax.random.key(0)
QUICK_COMPILING = "--xla_backend_optimization_level=1"
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer knows
    QUICK_COMPILING += " --xla_cpu_use_fusion_emitters=false"


def pytest_configure(config):
    """Most of the suite's time goes on compiling, so the compiled programs are kept for the next run."""
    gc.set_threshold(100_000)
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["XDG_CACHE_HOME"] = folder.name
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "compiled"))
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
        if config.option.markexpr != "examples":  # which run with the compiler's usual settings, as users' code does
            os.environ.setdefault("XLA_FLAGS", QUICK_COMPILING)


@pytest.fixture(autouse=True)
def few_mappings():
    """Each compiled kernel maps memory of its own, and XLA crashes when Linux allows the process no more."""
    start = time.monotonic()
    yield
    maps, has_compiled = Path("/proc/self/maps"), time.monotonic() > start + 0.2  # counting them is slow too
    if has_compiled and maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


def quietly(call, *args, **kwargs):
    """For runs that are outside a law's range on purpose."""
    with warnings.catch_warnings(action="ignore", category=aj.ActivejaxWarning):
        return call(*args, **kwargs)


def prepared(key, *arguments, **options):
    """The job that `sample` would run."""
    return job_for(aj.simulation(*arguments, **options).candidates[0], key)


def without_swimming(run, particle, n):
    """The control of an accuracy test: the same force, on particles that keep only their thermal noise."""
    still = replace(particle, D=1e-12 * particle.D)
    return quietly(aj.sample, KEY, None, still, n, method=run)


def unit_gaussian(dim=1):
    return aj.targets.GaussianMixture([[0.0] * dim], jax.numpy.eye(dim)[None])


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command in a scratch folder. Gives its exit status and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run_line(line):
        with warnings.catch_warnings(action="always", category=aj.ActivejaxWarning):
            status = run(line.split())
        return status, "".join(capsys.readouterr())

    return run_line


@pytest.fixture
def hasty():
    """For tests whose programs take far longer to optimise than to run."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
