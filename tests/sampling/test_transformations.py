import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import activejax as aj
from activejax.engine import chunks
from activejax.particles.integrals import safe_ratio, safe_sqrt
from activejax.sources.learning import data, objective, untrained
from tests.conftest import KEY, ROOT, prepared, quietly, unit_gaussian
from tests.engine.test_gpu_path import never_waits

DIAMOND = aj.targets.diamond()
pytestmark = pytest.mark.usefixtures("hasty")


def test_jit_and_vmap_over_tau(x64):
    def run(tau):
        return aj.sample(KEY, target, aj.AOUP(tau), 2000).positions

    target = unit_gaussian(16)
    together = jax.jit(jax.vmap(run))(jnp.array([0.01, 2.0]))  # one for each law of "auto"
    np.testing.assert_allclose(together, [run(0.01), run(2.0)], atol=1e-6)
    with pytest.raises(ValueError, match="Pass steps"):
        jax.jit(lambda target: aj.sample(KEY, target, aj.AOUP(0.1), 10))(DIAMOND)


@pytest.mark.parametrize("method", ["shifted", "driven"])
def test_gradients_match_finite_differences(method, x64):
    def loss(p):
        covariances = jnp.array([[[1.0]], [[p[4]]]])
        target = aj.targets.GaussianMixture(jnp.array([[p[3]], [-1.5]]), covariances, jnp.array([p[5], 0.6]))
        return jnp.mean(jnp.sin(aj.sample(KEY, target, aj.AOUP(*p[:3]), 64, steps=26, method=method).positions))

    point, both = np.array([0.2, 1.3, 0.1, 1.5, 1.0, 0.4]), jax.jit(jax.value_and_grad(loss))
    step = 2e-5  # a longer one straddles a kink in τ, and a shorter one drowns in rounding
    differences = [(both(point + e)[0] - both(point - e)[0]) / (2 * step) for e in step * np.eye(6)]
    np.testing.assert_allclose(both(point)[1], differences, rtol=1e-3, atol=1e-6)
    assert np.abs(differences).min() > 1e-4


def test_gradients_in_the_particle_alone_match_finite_differences():
    """With a fixed target they are taken forwards. Without thermal noise, the law's terms are tiny for float32."""

    def loss(p):
        result = aj.sample(KEY, unit_gaussian(), aj.AOUP(p[0], p[1]), 64, steps=12, method="driven", drive=p[2])
        return jnp.mean(jnp.sin(result.positions))

    point = np.array([0.7, 1.3, 15.0])
    with jax.enable_x64():
        differences = [float(quietly(loss, point + e) - quietly(loss, point - e)) / 2e-6 for e in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(point), differences, rtol=1e-3, atol=1e-8)
    assert np.abs(differences).min() > 1e-6


def test_second_derivatives_survive_the_tiny_terms_of_a_run_s_last_instants():
    def curvature(ratio, root):
        slope = jax.jacfwd(lambda x: ratio(1e-30 * x**2, 1e-15 * root(1e-30 * x)))  # of x^1.5
        return jax.jit(jax.jacfwd(slope))(4.0)

    assert curvature(safe_ratio, safe_sqrt) == pytest.approx(0.375, rel=1e-5)
    if jax.__version_info__ < (0, 11):  # later releases manage this one by themselves
        assert not np.isfinite(curvature(jnp.divide, jnp.sqrt))


def test_memory_does_not_grow_with_the_steps():
    """The gradient is in what a potential closes over, since one in τ alone is taken forwards, and stores nothing."""

    job = prepared(KEY, unit_gaussian(), aj.AOUP(0.1), "uncorrected", steps=10_000)  # with its table of steps

    def spread_in_well(stiffness):
        well = aj.from_potential(lambda x, _: stiffness * x @ x, T=1.0, start=[0.0])
        return aj.sample(KEY, None, aj.AOUP(0.1), 20_000, steps=10_000, method=well).positions.var()

    def scratch(fn, argument):
        return jax.jit(fn).lower(argument).compile().memory_analysis().temp_size_in_bytes

    one_step = 20_000 * 4
    assert scratch(lambda job: chunks.run_traced(job, 20_000, 4096).positions.var(), job) < 20 * one_step
    assert scratch(jax.grad(spread_in_well), 1.0) < 1000 * one_step


@pytest.mark.parametrize("network", ["mlp", "energy"])
def test_training_step_lowers_for_cuda(network):
    table = data.prepare(np.random.default_rng(0).normal(size=(100, 2)), True)
    target = untrained.untrained(table, np.arange(100), network, KEY, np.random.default_rng(0))
    weights, optimiser = target.model.weights, optax.adam(1e-3)
    state = objective.TrainingState(weights, weights, optimiser.init(weights))
    arguments = target, objective.Examples(np.float32(table.rows), None), np.uint32([0, 1]), state, np.int32([0, 5])
    how = objective.Stepping(optimiser, 16, 5, None)
    assert never_waits(lambda *given: objective.train_block(how, *given), *arguments)


def test_import_is_light():
    heavy = {
        "matplotlib",
        "pandas",
        "h5py",
        "flax",
        "optax",
        "click",
        "rich",
        "sklearn",
        "PIL",
        "blackjax",
        "safetensors",
    }
    code = f"import sys, activejax as aj; aj.sample, aj.force, aj.targets; print({heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT).stdout == "set()\n"


def test_vmap_over_tau_makes_no_batched_lapack_call_in_the_scan():
    """Two of those at once can block each other for ever."""
    for name, method in (("table", "projected"), ("score-model", "driven")):
        target = aj.load(ROOT / f"tests/stored/v1/{name}.aj")
        run = jax.vmap(
            lambda tau, target=target, method=method: aj.sample(KEY, target, aj.AOUP(tau), 64, method=method).positions
        )
        assert "lapack" not in jax.jit(run).lower(jnp.array([0.01, 0.02])).as_text()


def test_the_gradient_of_one_output_of_several_chunks():
    def last_snapshot(force):
        push = aj.from_potential(lambda x, s: -force * x[0], T=3.0, start=[0.0])
        return aj.sample(KEY, None, aj.AOUP(1.0), 8, method=push, snapshots=3, chunk_size=4).snapshots[-1].mean()

    assert jax.grad(last_snapshot)(1.0) == pytest.approx(3, rel=1e-4)
