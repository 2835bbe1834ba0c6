import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import spatial

import activejax as aj
from tests import lammps_run
from tests.conftest import KEY, unit_gaussian

TRAP = aj.from_potential(lambda x, s: x @ x / 2, T=8.0, start=[0.0, 0.0])


def test_the_gap_of_a_bound_pair_and_its_gradient():
    def variance(c):
        spring = aj.Pairs(lambda r: c * r**2 / 2, 2)
        x = aj.sample(KEY, None, aj.AOUP(0.5), 16_384, method=TRAP, interaction=spring).positions
        return jnp.mean((x[::2] - x[1::2]) ** 2)

    def exact(c):
        return 2 / ((1 + 2 * c) * (1 + (1 + 2 * c) * 0.5))

    np.testing.assert_allclose(*(jax.value_and_grad(fn)(0.7) for fn in (variance, exact)), rtol=4 * (2 / 16_384) ** 0.5)
    assert exact(0.0) > 3 * exact(0.7)


@pytest.mark.parametrize(
    ("dim", "size", "width", "period"),
    [
        (1, 300, 100, 0),
        (2, 7, 1, 0),
        (2, 300, 0.2, 0),
        (2, 300, 9, 9.5),
        (2, 300, 40, 2.5),
        (3, 300, 6, 0),
        (5, 300, 2, 0),
    ],
)
def test_no_pair_is_missed_or_counted_twice(dim, size, width, period):
    """Sparse and crowded, open and periodic on the first axis, with a particle that has diverged."""
    x = np.random.default_rng(0).uniform(-width / 2, width / 2, (2, size, dim))
    x[0, 3] = np.nan
    gaps = np.nan_to_num(x[:, :, None] - x[:, None], nan=np.pi)
    gaps[..., 0] -= period * np.round(gaps[..., 0] / (period or np.inf))
    r = np.linalg.norm(gaps, axis=-1, keepdims=True)
    exact = np.sum(np.where((r > 0) & (r < 1), 2 * (1 - r) * gaps / (r + 1e-30), 0), axis=2).reshape(-1, dim)
    axes = jnp.zeros((2, dim)).at[1, 0].set(period) if period else None

    def work(strength):
        drift = (
            aj.Pairs(lambda r: strength * (1 - r) ** 2, size, 1.0)
            .pushed(jnp.asarray(x.reshape(-1, dim).T), axes)
            .drift.T
        )
        return jnp.sum(drift * exact), drift

    slope, drift = jax.jit(jax.grad(work, has_aux=True))(1.0)
    np.testing.assert_allclose(drift, exact, atol=2e-3)
    assert slope == pytest.approx(np.sum(exact**2), rel=1e-3) and slope > 1


def test_systems_are_independent_of_the_chunks_and_can_be_stepped():
    run = aj.simulation(None, aj.AOUP(0.5), TRAP, steps=128, interaction=aj.Pairs(lambda r: 0.3 * jnp.exp(-(r**2)), 3))
    whole = aj.sample(KEY, None, aj.AOUP(0.5), 30, method=run, steps=128).positions
    np.testing.assert_allclose(
        aj.sample(KEY, None, aj.AOUP(0.5), 12, method=run, steps=128, chunk_size=4).positions, whole[:12], atol=1e-4
    )
    last = jax.lax.scan(lambda state, _: (run.step(state), None), run.init(KEY, 30), length=128)[0]
    np.testing.assert_allclose(last.positions, whole, atol=1e-4)


def test_the_default_law_allows_for_them():
    target, particle, n = unit_gaussian(1), aj.AOUP(1.0), 16_000
    repulsion = aj.Pairs(lambda r: 0.3 * jnp.exp(-(r**2) / 2), 10)
    result = aj.sample(KEY, target, particle, n, interaction=repulsion)
    assert np.var(result.positions) == pytest.approx(1, abs=0.05) and result.drive == 1
    unaware = aj.sample(KEY, None, particle, n, method=aj.simulation(target, particle), interaction=repulsion)
    assert np.var(unaware.positions) > 1.2
    with pytest.warns(aj.ActivejaxWarning, match="does not allow for pair forces"):
        aj.simulation(target, aj.AOUP(0.01), "shifted", interaction=repulsion)


def test_lammps_agrees_on_a_crowded_chiral_run():
    particle, size, times = aj.ActiveBrownian(1.0, 2.0, 0.1, angular_velocity=2.0), 300, np.linspace(8, 40, 65)
    start = 3 * np.random.default_rng(0).normal(size=(size, 2))
    trap = aj.from_potential(lambda x, s: 0.3 / particle.D * x @ x / 2, T=40.0, start=start)

    def figures(x, headings):
        """The cloud's mean square radius, the overlaps, and how far the swimmers point around it."""
        overlaps = np.mean([np.sum(np.maximum(1 - spatial.distance.pdist(cloud), 0) ** 2) for cloud in x])
        return np.mean(x**2), overlaps, np.mean(x[..., 0] * headings[..., 1] - x[..., 1] * headings[..., 0])

    def ours(swimmer, contact):
        pairs = aj.Pairs(lambda r: contact * (1 - r) ** 2, size, 1.0)
        result = aj.sample(KEY, None, swimmer, size, method=trap, interaction=pairs, snapshots=times)
        return figures(np.asarray(result.snapshots), np.asarray(result.velocities) / 2)

    theirs = figures(*lammps_run.crowded_run(start, particle, 0.3, 4.0, times))
    tolerances = np.array([0.02, 0.03, 0.15])  # about four standard errors of a difference
    assert (np.abs(np.divide(ours(particle, 4.0), theirs) - 1) < tolerances).all()
    assert (np.abs(np.divide(ours(aj.ActiveBrownian(1.0, 2.0, 0.1), 4.0), theirs) - 1) > tolerances).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aj.sample(KEY, None, aj.AOUP(1.0), 7, method=TRAP, interaction=aj.Pairs(jnp.cos, 3)), "Take 6"),
        (lambda: aj.sample(KEY, None, aj.AOUP(1.0), 6, method=TRAP, interaction=jnp.cos), "must be Pairs"),
        (lambda: aj.simulation(unit_gaussian(), aj.AOUP(1.0), "ode", interaction=aj.Pairs(jnp.cos, 3)), "baseline"),
        (lambda: aj.Pairs(np.cos, 3), "jax.numpy"),
        (lambda: aj.Pairs(lambda r: jnp.ones(2) * r, 3), "one number"),
        (lambda: aj.Pairs(jnp.cos, 0), "size must be a whole number"),
        (lambda: aj.Pairs(jnp.cos, 3, cutoff=-1), "cutoff must be a finite number"),
    ],
)
def test_senseless_pairs_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
