"""A planned run is saved, loaded and served."""

from unittest import mock

import jax
import numpy as np
import pytest
from flax import nnx

import activejax as aj
from activejax.base import checks, compiling
from activejax.methods.choice import METHODS
from activejax.pilots import preparing
from activejax.storage import checkpoints
from tests.conftest import KEY, ROOT, quietly
from tests.storage.make_stored_samples import MIXTURE, interrupted

RNG, SWIMMER, N = np.random.default_rng(0), aj.AOUP(1.0), 4000
CENTRES = {"left": -3.0, "right": 4.0}


def again(run, folder):
    aj.save(folder / "run.aj", run)
    return aj.load(folder / "run.aj")


def assert_same_samples(run, loaded):
    first, second = (quietly(aj.sample, KEY, None, None, 64, method=one) for one in (run, loaded))
    assert first.method == second.method == run.method and np.isfinite(first.positions).all()
    np.testing.assert_allclose(second.positions, first.positions, atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_every_law_is_saved(method, tmp_path, hasty):
    run = quietly(aj.simulation, MIXTURE, aj.AOUP(0.1), method)
    assert_same_samples(run, again(run, tmp_path))


def stored(name):
    return aj.load(ROOT / "tests" / "stored" / name)


RUNS = {
    "small τ": lambda: aj.simulation(MIXTURE, aj.AOUP(0.001)),
    "the paper's steps": lambda: aj.simulation(MIXTURE, aj.AOUP(0.1), "fox", schedule="paper", steps=300),
    "inertia and a start": lambda: aj.simulation(MIXTURE, aj.RunAndTumble(1.0, inertia=0.2), "driven", start=MIXTURE),
    "phase space": lambda: aj.simulation(MIXTURE, None, aj.PhaseSpace.critically_damped()),
    "a transport": lambda: aj.simulation(None, None, stored("v5/transport.aj"), T=4.0, steps=100),
    "a design": lambda: aj.simulation(None, None, stored("v5/tweezers.aj")),
    "a calibration": lambda: aj.simulation(None, None, stored("v5/protocol.aj")),
    "an early calibration": lambda: aj.simulation(None, None, stored("v1/protocol.aj")),
}


@pytest.mark.parametrize("name", RUNS)
def test_every_kind_of_run_is_saved(name, tmp_path, hasty):
    run = quietly(RUNS[name])
    assert_same_samples(run, again(run, tmp_path))


def test_code_is_not_saved(tmp_path):
    pairs = aj.Pairs(lambda r: r**2, 2)
    with pytest.raises(ValueError, match="pair forces"):
        aj.save(tmp_path / "run.aj", quietly(aj.simulation, MIXTURE, SWIMMER, "driven", interaction=pairs))
    with pytest.raises(ValueError, match="files hold no code"):
        aj.save(tmp_path / "run.aj", aj.simulation(aj.from_score(lambda x, var: -x / (1 + var), 1), SWIMMER, "ode"))
    assert not list(tmp_path.iterdir())


def labelled(**options):
    labels = RNG.choice(list(CENTRES), 4000)
    rows = np.array([CENTRES[label] for label in labels])[:, None] + RNG.normal(size=(4000, 1))
    network = aj.networks.MLP(1, width=32, depth=2, conditions=2, rngs=nnx.Rngs(0))
    return aj.train(KEY, rows, conditions=labels, network=network, batch_size=256, **options)


def assert_at(result, centres):
    offsets = result.positions[:, 0] - centres
    assert abs(offsets.mean()) < 0.15 and abs(offsets.std() - 1) < 0.1


@pytest.fixture(scope="module")
def model():
    return labelled(steps=1000)


@pytest.mark.parametrize("planned_for", [None, "left"])
def test_a_loaded_run_serves_any_condition_with_no_fit_and_one_program(model, planned_for, tmp_path):
    run = again(aj.simulation(model if planned_for is None else model.given(planned_for), SWIMMER), tmp_path)
    with mock.patch.object(preparing, "_Trials", side_effect=AssertionError):
        assert_at(aj.sample(KEY, None, None, N, method=run, conditions=["right"] * N), CENTRES["right"])
        programs, labels = set(compiling._PROGRAMS), np.resize(list(CENTRES), N - 5)
        assert_at(aj.sample(KEY, None, SWIMMER, N, method=run, conditions="left"), CENTRES["left"])
        mixed = aj.sample(KEY, model, SWIMMER, N - 5, method=run, conditions=labels)
        assert_at(mixed, np.resize(list(CENTRES.values()), N - 5))
        assert set(compiling._PROGRAMS) == programs
    still = aj.sample(KEY, None, aj.AOUP(1.0, 1e-12), N, method=run, conditions="left")
    assert still.positions.std() < 0.5
    assert_same_samples(aj.simulation(model if planned_for is None else model.given(planned_for), SWIMMER), run)


def test_a_doubt_about_conditions_is_kept(model, tmp_path):
    run = aj.simulation(model, aj.AOUP(2.0))
    with (
        mock.patch.object(preparing, "advise", lambda *_: checks.warn("There is a doubt.")),
        pytest.warns(match="a doubt"),
    ):
        aj.save(tmp_path / "run.aj", run)
    with pytest.warns(aj.ActivejaxWarning, match="a doubt"):
        aj.sample(KEY, None, None, N, method=aj.load(tmp_path / "run.aj"), conditions="left")


def test_other_methods_and_conditions(model):
    assert_at(aj.sample(KEY, model, None, N, method=aj.PhaseSpace.critically_damped(), conditions="right"), 4)
    assert_at(aj.sample(KEY, None, None, N, method=aj.simulation(model, SWIMMER, "driven"), conditions="right"), 4)
    with pytest.raises(ValueError, match="made without conditions"):
        aj.sample(KEY, None, None, N, method=aj.simulation(MIXTURE, SWIMMER, "driven"), conditions="right")


def test_a_run_is_exported_for_any_condition():
    amounts = RNG.uniform(-2, 2, (500, 1))
    model = aj.train(KEY, amounts + 0.3 * RNG.normal(size=(500, 4)), conditions=amounts, steps=0)
    run, wanted = quietly(aj.simulation, model, SWIMMER), np.linspace(-1, 1, 16, dtype=np.float32)

    def draw(seed, conditions):
        return aj.sample(jax.random.key(seed), None, None, 16, method=run, conditions=conditions).positions

    exported = quietly(jax.export.export(jax.jit(draw)), np.int32(0), wanted)
    served = jax.export.deserialize(exported.serialize()).call(np.int32(3), -wanted)
    np.testing.assert_allclose(served, quietly(draw, 3, -wanted), atol=1e-3)


def test_a_running_job_s_checkpoint_is_a_model(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "SECONDS_APART", 0)
    interrupted(lambda: labelled(steps=1000, checkpoint=tmp_path / "job.aj"), checkpoints, "write", 3)
    model = aj.load(tmp_path / "job.aj")
    assert model.losses[-1, 0] == 600
    assert_at(aj.sample(KEY, model.given("right"), SWIMMER, N, method="driven"), CENTRES["right"])
