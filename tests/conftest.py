import sys
import warnings
from pathlib import Path

import jax
import pytest

import activejax as aj
from activejax.cli.main import main

ROOT = Path(__file__).parents[1]
KEY = jax.random.key(0)


def quietly(call, *args, **kwargs):
    """For runs that are outside a law's range on purpose."""
    with warnings.catch_warnings(action="ignore", category=aj.ActivejaxWarning):
        return call(*args, **kwargs)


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
    monkeypatch.setattr("activejax.cli.main._use_compilation_cache", lambda: None)
    monkeypatch.setattr("gc.freeze", lambda: None)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["activejax", *line.split()])
        status = 0
        with warnings.catch_warnings(action="always", category=aj.ActivejaxWarning):
            try:
                main()
            except SystemExit as stop:
                status = stop.code
        return status, "".join(capsys.readouterr())

    return run
