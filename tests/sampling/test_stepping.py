"""A user's own loop over `simulation`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import activejax as aj
from activejax.methods.choice import METHODS
from tests import oracles
from tests.conftest import KEY, ROOT, quietly, unit_gaussian
from tests.test_docs import blocks

DIAMOND, STORED, N = aj.targets.diamond(), ROOT / "tests" / "stored", 64
TWO_MODES = aj.targets.GaussianMixture([[-3.0], [3.0]], np.ones((2, 1, 1)))


def to_the_end(run, state, steps=None):
    return jax.lax.scan(lambda state, _: (run.step(state), None), state, length=steps or len(run.times) - 1)[0]


def assert_steps_as_sample(target, particle, method):
    run = quietly(aj.simulation, target, particle, method)
    state, result = to_the_end(run, run.init(KEY, N)), quietly(aj.sample, KEY, target, particle, N, method=method)
    np.testing.assert_allclose(state.positions, result.positions, atol=2e-3)
    np.testing.assert_array_equal(state.lost, result.lost)
    assert (run.method, run.drive, len(run.times) - 1) == (result.method, result.drive, result.steps)
    assert run.times[0] == 0 and (np.diff(run.times) > 0).all() and run.times[-1] == run.T == result.T
    assert state.time == pytest.approx(run.T) and state.velocities.shape == state.positions.shape
    return run, state


@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_every_law(method):
    run, state = assert_steps_as_sample(TWO_MODES, aj.AOUP(0.01), method)
    np.testing.assert_array_equal(run.step(state).positions, state.positions)


@pytest.mark.parametrize("kind", [aj.RunAndTumble, aj.ActiveBrownian])
def test_every_swimmer(kind, strict):
    assert_steps_as_sample(DIAMOND, kind(1.0, 1.0, 0.1), "driven")


@pytest.mark.parametrize("name", ["v1/protocol.aj", "v2/tweezers.aj", "v2/light.aj"])
def test_protocols(name):
    protocol = aj.load(STORED / name)
    assert_steps_as_sample(None, protocol.particle, protocol)


def test_a_potential_and_a_target_with_a_map():
    assert_steps_as_sample(None, aj.AOUP(0.5), aj.from_potential(lambda x, s: x @ x, T=1.0, start=[1.0, 2.0]))
    assert_steps_as_sample(aj.load(STORED / "v2/mapped.aj"), aj.AOUP(0.5), "driven")


def test_under_vmap_and_grad():
    def stepped(tau, key):
        run = aj.simulation(TWO_MODES, aj.AOUP(tau), "uncorrected")
        return jnp.mean(jnp.sin(to_the_end(run, run.init(key, N)).positions))

    def sampled(tau, key):
        return jnp.mean(jnp.sin(aj.sample(key, TWO_MODES, aj.AOUP(tau), N, method="uncorrected").positions))

    taus, keys = np.array([0.02, 0.1], np.float32), jax.random.split(KEY)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(stepped)))(taus, keys)
    np.testing.assert_allclose(values, list(map(sampled, taus, keys)), atol=1e-4)
    differences = [
        (sampled(tau + 1e-3, key) - sampled(tau - 1e-3, key)) / 2e-3 for tau, key in zip(taus, keys, strict=True)
    ]
    np.testing.assert_allclose(slopes, differences, rtol=0.03)


def test_an_edited_particle_forgets_its_past():
    """Mirrored near the end, a particle must not be pulled back to the mode that the solver remembers."""
    run = aj.simulation(TWO_MODES, aj.AOUP(0.01), "uncorrected")
    state = to_the_end(run, run.init(KEY, 8192), 22)
    plain, is_moved = to_the_end(run, state, 22).positions, np.arange(8192)[:, None] % 2 == 0
    mirrored = state._replace(
        positions=jnp.where(is_moved, -state.positions, state.positions).at[0].set(np.nan),
        velocities=jnp.where(is_moved, -state.velocities, state.velocities),
    )
    revived = run.step(mirrored)
    assert (
        revived.lost[0]
        and not run.step(revived._replace(positions=jnp.ones((8192, 1)), velocities=state.velocities)).lost[0]
    )
    ends = to_the_end(run, mirrored, 22).positions
    np.testing.assert_allclose(ends[1::2], plain[1::2], atol=1e-4)
    assert np.mean(np.abs(ends[2::2])) == pytest.approx(3, abs=0.06)

    cloud = mirrored.internal.cloud._replace(x=mirrored.positions.T)  # the same edit, behind the solver's back
    hidden = mirrored.internal._replace(cloud=cloud, positions=mirrored.positions, velocities=mirrored.velocities)
    assert np.mean(np.abs(to_the_end(run, mirrored._replace(internal=hidden), 22).positions[2::2])) < 3 - 2 * 0.06


def test_the_derivative_in_an_edit_of_no_size():
    run = aj.simulation(unit_gaussian(), aj.AOUP(0.01), "ode")
    state = to_the_end(run, run.init(KEY, 4), 14)
    slopes = jax.grad(lambda x: to_the_end(run, state._replace(positions=x), 14).positions.sum())(state.positions)
    np.testing.assert_allclose(slopes, (1 + oracles.blur_variance(state.time_left, 0.01)) ** -0.5, rtol=1e-3)


def test_a_start_with_some_time_left():
    """Under the flow of a unit Gaussian, a point shrinks by the ratio of the widths."""
    x, shrunk = np.array([[1.0], [-2.0]]), (1 + oracles.blur_variance(0.7, 0.1)) ** -0.5
    result = aj.sample(KEY, unit_gaussian(), aj.AOUP(0.1), 3, method="ode", start=x, T=0.7)
    np.testing.assert_allclose(result.positions, shrunk * x[[0, 1, 0]], rtol=1e-4)
    whole = aj.simulation(unit_gaussian(), aj.AOUP(0.1), "ode")
    np.testing.assert_allclose(
        aj.sample(KEY, None, aj.AOUP(0.1), 2, method=whole, start=x, T=0.7).positions, shrunk * x, rtol=1e-4
    )
    np.testing.assert_array_equal(whole.init(KEY, 2, start=x).positions, x)

    well = aj.from_potential(lambda x, s: x @ x / 2, T=5.0, start=[0.0])
    ends = aj.sample(KEY, None, aj.AOUP(1.0, 1.0), 8192, method=well, start=[9.0], T=1.0).positions
    assert ends.mean() == pytest.approx(9 / np.e, abs=0.03)

    mapped = aj.load(STORED / "v3/bent.aj")
    x = np.asarray(mapped.draw(KEY, 8))
    for target, method, start in ((mapped, "driven", x), (unit_gaussian(), "velocity", np.ones((8, 1)))):
        run = aj.simulation(target, aj.AOUP(0.5), method, T=0.01, start=start)
        np.testing.assert_allclose(run.init(KEY, 8).positions, start, rtol=1e-3, atol=1e-5)


def test_a_run_is_a_method_for_any_swimmer():
    run, n = aj.simulation(unit_gaussian(), aj.AOUP(0.02), "uncorrected"), 50_000
    own = aj.sample(KEY, unit_gaussian(), aj.AOUP(0.02), n, method="uncorrected").positions
    np.testing.assert_array_equal(aj.sample(KEY, None, aj.AOUP(0.02), n, method=run).positions, own)
    slower = aj.sample(KEY, None, aj.AOUP(0.02, D=0.5), n, method=run, steps=54)
    assert slower.positions.var() == pytest.approx(0.5 * 0.980626, abs=0.02) and slower.steps == 54
    np.testing.assert_array_equal(aj.force(None, aj.AOUP(0.02), run)([[1.0]], 0.3), run.force([[1.0]], 0.3))


def test_force_and_potential_of_rows_or_a_point():
    run, x = aj.simulation(DIAMOND, aj.AOUP(1.0), "driven"), np.array([[1.0, 2.0], [-4.0, 0.5]])
    np.testing.assert_allclose(run.force(x, 0.3), aj.force(DIAMOND, aj.AOUP(1.0), "driven")(x, 0.3), rtol=1e-5)
    np.testing.assert_allclose(run.force(x[1], 0.3), -jax.grad(run.potential)(x[1], 0.3), rtol=1e-4)


def test_the_force_in_a_jax_md_loop():
    """JAX MD's Brownian particles stand in for swimmers of a very short memory."""
    from jax_md import simulate, space

    run, n, steps = aj.simulation(TWO_MODES, aj.AOUP(1e-3), "uncorrected", T=20.0), 8192, 1000

    def ends(kT):
        def force(x, time_left):
            return run.force(x, time_left)

        init, step = simulate.brownian(force, space.free()[1], dt=run.T / steps, kT=kT, gamma=1.0)
        state = init(KEY, run.init(KEY, n).positions)
        times_left = run.T * (1 - (jnp.arange(steps) + 0.5) / steps)
        return jax.lax.scan(lambda state, s: (step(state, time_left=s), None), state, times_left)[0].position

    cells = oracles.mixture_cells([[-3], [3]], cell=0.25)
    assert cells.ratio(np.asarray(ends(1.0))) < 1.4 and cells.ratio(np.asarray(ends(0.0))) > 5


def test_the_manual_s_page():
    page = {}
    for code in blocks(ROOT / "docs" / "stepping.md", "python"):
        assert len(code.splitlines()) < 20
        exec(code, page)
    assert page["correlations"][-1] == pytest.approx(-1 / 1.01, abs=0.5)  # ⟨ΛV⟩ in a unit well; its s.e. is 0.12
    passage, walled = np.asarray(page["passage"]), np.asarray(page["walled"].positions)
    assert passage.mean() == pytest.approx(1.5, abs=4 * float(passage.std()) / 64)
    assert walled.min() >= 0 and np.mean(walled**2) == pytest.approx(1 / 2, rel=4 * (2 / 4096) ** 0.5)
    assert np.mean(page["variations"].positions) == pytest.approx(5, abs=0.1)


@pytest.mark.quick
def test_misuse():
    run = aj.simulation(DIAMOND, aj.AOUP(0.01), "ode")
    state = run.init(KEY, 4)
    for call, words in [
        (lambda: run.step(state.positions), "come from init"),
        (lambda: run.step(state._replace(positions=state.positions[:2])), "keep the shape"),
        (lambda: run.init(KEY, 4, start=[1.0, 2.0, 3.0]), "dimension 3 and the run 2"),
        (lambda: run.force([0.0, 0.0], 1.0), "baseline"),
        (lambda: aj.sample(KEY, None, aj.AOUP(0.01), 4, method=run, T=1.0), "own duration"),
        (lambda: aj.sample(KEY, None, aj.AOUP(0.01), 4, method=run, T=1e9, start=[0.0, 0.0]), "Lower T"),
        (lambda: aj.sample(KEY, unit_gaussian(), aj.AOUP(0.01), 4, method=run), "dimension 2 and the target 1"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
