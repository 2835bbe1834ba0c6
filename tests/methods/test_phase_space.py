"""Diffusion in (x, η), against Van Loan's method and the exact joint density of a mixture."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import activejax as aj
from tests.conftest import KEY, unit_gaussian
from tests.oracles import mixture_cells

# The process, A, the diagonal of Q, the first variance of η, and the published duration.
PROCESSES = {
    "active": (aj.PhaseSpace.active(1, 0.25, 1), [[-1, 1], [0, -4]], [0, 32], 4, 4.0),
    "with passive noise": (aj.PhaseSpace.active(0.5, 2, 3, 0.2), [[-0.5, 1], [0, -0.5]], [0.4, 1.5], 1.5, 9.0),
    "critically damped": (aj.PhaseSpace.critically_damped(), [[0, 16], [-4, -16]], [0, 8], 0.01, 1.0),
}
each_process = pytest.mark.parametrize("name", PROCESSES)
MEANS, WEIGHTS, WIDTH = np.array([[-1.0, 0.5], [1.5, 0.0]]), np.array([0.3, 0.7]), 0.3
MIXTURE = aj.targets.GaussianMixture(MEANS, [WIDTH**2 * np.eye(2)] * 2, WEIGHTS)


def van_loan(name, t):
    """m and M, in eight parts, since its exponential grows."""
    _, A, Q, first, _ = PROCESSES[name]
    A, m, M = np.array(A, float), np.array([1.0, 0]), np.diag([0.0, first])
    blocks = linalg.expm(t / 8 * np.block([[-A, np.diag(Q)], [0 * A, A.T]]))
    flow = blocks[2:, 2:].T
    for _ in range(8):
        m, M = flow @ m, flow @ M @ flow.T + flow @ blocks[:2, 2:]
    return m, M


def exact_score(name, z, t):
    m, M = van_loan(name, t)
    precision = np.linalg.inv(M + WIDTH**2 * np.outer(m, m))

    def log_density(point):
        gaps = point - m[:, None] * MEANS[:, None]
        return jax.nn.logsumexp(-jnp.einsum("kia,ij,kja->k", gaps, precision, gaps) / 2, b=WEIGHTS)

    with jax.enable_x64():
        return np.asarray(jax.vmap(jax.grad(log_density))(np.asarray(z, float)))


@each_process
@pytest.mark.parametrize(("is_double", "tolerance"), [(False, 1e-4), (True, 1e-8)])
def test_the_joint_score_is_that_of_the_exact_density(name, is_double, tolerance):
    process, T = PROCESSES[name][0], PROCESSES[name][-1]
    for t in T * np.array([1e-5, 1e-2, 0.2, 1]):
        z = np.asarray(process.noised(KEY, MIXTURE.draw(KEY, 50), t)[0])
        with jax.enable_x64(is_double):
            found = np.asarray(process.score(MIXTURE, z, t))
        exact = exact_score(name, z, t)
        assert np.all(np.abs(found - exact).max(axis=(0, 2)) < tolerance * np.abs(exact).max(axis=(0, 2)))


@each_process
def test_a_noised_batch_has_the_exact_moments_and_score(name):
    process, n, times = PROCESSES[name][0], 40_000, np.array([0.01, 0.3])
    t = np.repeat(times, n)
    z, score = map(np.asarray, jax.jit(process.noised)(KEY, np.full((2 * n, 1), 2.0), t))
    for rows, time in zip(np.arange(2 * n).reshape(2, n), times, strict=True):
        m, M = van_loan(name, time)
        white = np.linalg.solve(np.linalg.cholesky(M), (z[rows, :, 0] - 2 * m).T)
        assert np.abs(white.mean(axis=1)).max() < 4 / n**0.5 and np.abs(np.cov(white) - np.eye(2)).max() < 6 / n**0.5
        scale = np.diag(np.linalg.inv(M)) ** 0.5
        np.testing.assert_allclose(
            score[rows, :, 0] / scale, (2 * m - z[rows, :, 0]) @ np.linalg.inv(M) / scale, atol=1e-3
        )
        np.testing.assert_allclose(process.score_scale(time)[0, :, 0], scale, rtol=1e-4)


@pytest.mark.parametrize("name", ["active", "critically damped"])
@pytest.mark.parametrize("seed", range(3))
def test_random_mixtures_are_at_the_floor(name, seed):
    generator = np.random.default_rng(seed)
    width = 10 ** generator.uniform(-1.5, 0.5)
    means, weights = 4 * width * generator.normal(size=(5, 2)), generator.dirichlet(np.full(5, 2))
    target, cells = (
        aj.targets.GaussianMixture(means, [width**2 * np.eye(2)] * 5, weights),
        mixture_cells(means, weights, width, width / 2),
    )
    assert cells.ratio(aj.sample(jax.random.key(seed), target, None, 50_000, method=PROCESSES[name][0])) < 1.15


@each_process
def test_the_path_is_the_forward_one_reversed(name):
    """The covariance of (x, η) at two times, and between them."""
    process, A, _, _, T = PROCESSES[name]
    early, late, n = 0.02 * T, 0.08 * T, 40_000
    result = aj.sample(KEY, unit_gaussian(), None, n, method=process, T=T, steps=200, snapshots=[T - late, T - early])
    z = np.stack([result.snapshots[..., 0], result.velocities[..., 0]], axis=1).reshape(4, n)
    last, first = (M + np.outer(m, m) for m, M in (van_loan(name, late), van_loan(name, early)))
    across = linalg.expm((late - early) * np.array(A)) @ first
    white = np.linalg.solve(np.linalg.cholesky(np.block([[last, across], [across.T, first]])), z)
    assert np.abs(np.cov(white) - np.eye(4)).max() < 6 / n**0.5


@each_process
def test_a_joint_score_of_one_s_own(name):
    process, T, cells = PROCESSES[name][0], PROCESSES[name][-1], mixture_cells(MEANS, WEIGHTS, WIDTH, WIDTH / 2)
    parts = slice(None) if "passive" in name else 1

    def ratio(gain):
        method = process.with_score(lambda z, t: gain * process.score(MIXTURE, z, t)[:, parts], 2, T)
        return cells.ratio(aj.sample(KEY, None, None, 10_000, method=method, steps=63))

    assert ratio(1.0) < 1.2 and ratio(0.8) > 2


def test_under_jit_and_grad_and_in_many_dimensions(x64):
    variances = 1 / np.arange(1, 33)
    target = aj.from_score(lambda x, var: -x / (variances + var), 32)

    def spread(tau):
        return aj.sample(KEY, target, None, 4000, method=aj.PhaseSpace.active(1, tau, 1), T=4.0).positions.var(axis=0)

    found = spread(0.25)
    assert found.dtype == np.float64 and np.abs(found / variances - 1).max() < 4 * (2 / 4000) ** 0.5
    value, slope = jax.jit(jax.value_and_grad(lambda tau: spread(tau).sum()))(0.25)
    np.testing.assert_allclose(value, found.sum(), rtol=1e-6)
    np.testing.assert_allclose(slope, (spread(0.25001) - spread(0.24999)).sum() / 2e-5, rtol=1e-2)


def test_mistakes_are_told():
    process, passive = PROCESSES["active"][0], PROCESSES["with passive noise"][0]
    own = process.with_score(lambda z, t: -z, 2, 1.0)
    mistakes = {
        "None as the particle": lambda: aj.sample(KEY, MIXTURE, aj.AOUP(1.0), 4, method=process),
        "must be a Target": lambda: aj.sample(KEY, None, None, 4, method=process),
        "no start": lambda: aj.sample(KEY, MIXTURE, None, 4, method=process, start=[0.0, 0.0]),
        "nothing swims": lambda: aj.sample(KEY, MIXTURE, None, 4, method=process, chamber=aj.Chamber([(-5, 5)] * 2)),
        "need a potential": lambda: aj.sample(KEY, MIXTURE, None, 4, method=process, energetics=True),
        "None as the target": lambda: aj.sample(KEY, MIXTURE, None, 4, method=own),
        "score in x is needed": lambda: passive.with_score(lambda z, t: z[:, 1], 2, 1.0),
        "must have that or": lambda: process.with_score(lambda z, t: t, 2, 1.0),
        "Stack x and η": lambda: process.score(MIXTURE, np.ones((3, 2)), 1.0),
        "above 0": lambda: process.noised(KEY, np.ones((3, 2)), 0.0),
        "T_active": lambda: aj.PhaseSpace.active(1, 1, 0),
    }
    for told, mistake in mistakes.items():
        with pytest.raises(ValueError, match=told):
            mistake()
    with pytest.warns(aj.ActivejaxWarning, match="too short"):
        aj.sample(KEY, MIXTURE, None, 4, method=process, T=0.2)
