import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings, strategies
from scipy import special, stats

import activejax as aj
from tests import oracles

LAWS = ["uncorrected", "fox", "fox-hessian", "ucn", "shifted"]
MEANS = np.array([[0.0, 0.5], [2.0, -1.0], [-1.5, 1.0]])
COVARIANCES = np.array([[[1.0, 0.4], [0.4, 0.6]], [[0.5, -0.1], [-0.1, 0.9]], [[0.7, 0.0], [0.0, 0.3]]])
WEIGHTS = np.array([0.5, 0.3, 0.2])
MIXTURE = aj.targets.GaussianMixture(MEANS, COVARIANCES, WEIGHTS)
POINTS = np.random.default_rng(0).normal(size=(12, 2)) * 1.5


def log_density(x, var, means=MEANS, covariances=COVARIANCES):
    parts = [
        stats.multivariate_normal(m, c + var * np.eye(len(m))).logpdf(x)
        for m, c in zip(means, covariances, strict=True)
    ]
    return special.logsumexp(parts, axis=0, b=WEIGHTS[:, None])


def gradient(f, x, h=2e-3):
    return np.stack(
        [(8 * (f(x + e) - f(x - e)) - f(x + 2 * e) + f(x - 2 * e)) / (12 * h) for e in h * np.eye(x.shape[1])], -1
    )


def score(x, var):
    return gradient(lambda x: log_density(x, var), x)


def reference_force(method, x, s, tau, D, thermal):
    """The laws as the paper prints them, by finite differences of SciPy's densities."""

    def amplitude(s):
        return 2 - np.exp(-s / tau) + 2 * thermal / D

    def uncorrected(s):
        return amplitude(s) * score(x, oracles.blur_variance(s, tau, D, thermal))

    A, var, alpha, gamma = amplitude(s), oracles.blur_variance(s, tau, D, thermal), D * tau, -np.expm1(-s / tau)
    if method == "shifted":
        b = alpha * gamma**1.5
        return A * gradient(
            lambda x: log_density(x - b * score(x, var + b), var + 2 * b) + b / 2 * (score(x, var + b) ** 2).sum(1), x
        )
    laplacian = sum(score(x + e, var) + score(x - e, var) - 2 * score(x, var) for e in 1e-3 * np.eye(2)) / 1e-6
    norm_gradient = gradient(lambda x: (score(x, var) ** 2).sum(1), x)
    fox = uncorrected(s) + A * alpha * (laplacian + norm_gradient / 2)
    ucn = fox - A * gamma * alpha / 2 * norm_gradient + tau * (uncorrected(s + 1e-5) - uncorrected(s - 1e-5)) / 2e-5
    return {"uncorrected": uncorrected(s), "fox": fox, "fox-hessian": fox, "ucn": ucn}[method]


@pytest.mark.parametrize("method", LAWS)
def test_force_matches_formula_and_potential(method, x64, strict):
    particle = aj.AOUP(0.3, 0.7, 0.0 if method == "ucn" else 0.2)
    force, potential = aj.force(MIXTURE, particle, method), aj.potential(MIXTURE, particle, method)
    for s in (0.05, 0.8):
        wanted = reference_force(method, POINTS, s, *vars(particle).values())
        np.testing.assert_allclose(force(POINTS, s), wanted, atol=2e-5, rtol=2e-5)
        np.testing.assert_allclose(
            -gradient(lambda x, s=s: np.asarray(potential(x, s)), POINTS), wanted, atol=2e-5, rtol=2e-5
        )
    other = "fox" if method == "uncorrected" else "uncorrected"
    assert not np.allclose(force(POINTS, 0.8), reference_force(other, POINTS, 0.8, *vars(particle).values()), atol=0.01)


def test_pieces_on_their_own_add_up_to_fox():
    var, gamma = oracles.blur_variance(0.4, 0.2), 1 - np.exp(-2)
    pieces = (
        MIXTURE.score(POINTS, var)
        + 0.2 * MIXTURE.score_laplacian(POINTS, var)
        + 0.1 * MIXTURE.score_norm_gradient(POINTS, var)
    )
    np.testing.assert_allclose((1 + gamma) * pieces, reference_force("fox", POINTS, 0.4, 0.2, 1, 0), atol=1e-4)


@pytest.mark.parametrize("dim", [1, 3, 6])
def test_mixture_in_other_dimensions(dim):
    generator = np.random.default_rng(dim)
    means, factors, x = (generator.normal(size=shape) for shape in ((3, dim), (3, dim, dim), (32_769, dim)))
    covariances = factors @ factors.mT + 0.3 * np.eye(dim)
    target = aj.targets.GaussianMixture(means, covariances, WEIGHTS)
    # 32,769 rows in 3-D is also where jax 0.10.2 goes wrong.
    np.testing.assert_allclose(
        target.log_density(x, 0.2), log_density(x, 0.2, means, covariances), rtol=1e-4, atol=1e-4
    )
    np.testing.assert_allclose(
        target.score(x, 0.2), gradient(lambda x: log_density(x, 0.2, means, covariances), x), atol=2e-4
    )


def test_this_jax_computes_every_row():
    matrix, x = np.random.default_rng(0).normal(size=(3, 3)), np.random.default_rng(1).normal(size=(32_769, 3))
    rows = jax.jit(jax.vmap(lambda x: jnp.sum((jnp.float32(matrix) @ x) ** 2)))(jnp.float32(x))
    np.testing.assert_allclose(rows, ((x @ matrix.T) ** 2).sum(1), rtol=1e-3, atol=1e-5)


def test_letter_far_into_the_tails_in_float32():
    sigma = 0.05

    @functools.cache
    def mass(z, low, high):
        near = abs(z - (low + high) / 2) - (high - low) / 2
        with mpmath.workdps(80):
            return mpmath.ncdf(-near / sigma) - mpmath.ncdf(-(near + high - low) / sigma)

    def exact(x, y):
        return mpmath.log((mass(x, -1.0, 1.0) * mass(y, -6.0, 4.0) + mass(x, -5.0, 5.0) * mass(y, 4.0, 6.0)) / 40)

    letter = aj.targets.letter_t()
    x = np.float32(
        [(5 + k * sigma, 5.97) for k in (-3, 0.2, 2, 6, 30, 100, 1000)] + [(1.02, 3.96), (0.3, -6 - 1000 * sigma)]
    )
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda x: letter.score(x[None], sigma**2)[0])))(x)
    found = letter.log_density(x, sigma**2), letter.score(x, sigma**2), jacobians, letter.score_laplacian(x, sigma**2)
    with mpmath.workdps(60):
        for point, *values in zip(x.tolist(), *found, strict=True):

            def d(*orders, point=point):
                return float(mpmath.diff(exact, point, orders, h=mpmath.mpf("1e-12")))

            hessian = [[d(2, 0), d(1, 1)], [d(1, 1), d(0, 2)]]
            wanted = d(0, 0), [d(1, 0), d(0, 1)], hessian, [d(3, 0) + d(1, 2), d(2, 1) + d(0, 3)]
            for order, (value, reference) in enumerate(zip(values, wanted, strict=True)):
                np.testing.assert_allclose(value, reference, rtol=2e-4, atol=2e-4 / sigma**order)


def test_overlapping_boxes_are_a_union():
    union = aj.targets.Boxes([[0, 0], [1, 1]], [[2, 2], [3, 3]])
    np.testing.assert_allclose(np.exp(union.log_density([[0.5, 0.5], [1.5, 1.5], [2.5, 2.5]], 1e-4)), 1 / 7, rtol=1e-5)


def test_zero_weight_and_far_narrow_mode():
    target = aj.targets.GaussianMixture([[100, 100], [0, 0], [3, 3]], np.tile(1e-4 * np.eye(2), (3, 1, 1)), [1, 0, 0])
    x = np.float32(100 + POINTS / 100)
    np.testing.assert_allclose(target.score(x, 0.0), (100 - x) / 1e-4, rtol=1e-4)
    assert np.isfinite(aj.force(target, aj.AOUP(0.1), "fox")(POINTS, 0.1)).all()
    lowered = jax.jit(lambda x: target.score(x, 0.0)).lower(x).as_text()
    assert lowered.count("dot_general") == lowered.count("precision = [HIGHEST, HIGHEST]") > 0


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(
    strategies.floats(-3, 3),
    strategies.floats(-20, 20),
    strategies.floats(-6, 4),
    strategies.sampled_from(["shifted", "fox", "ucn"]),
)
def test_forces_follow_shifts_rotations_and_scalings(angle, shift, decades, method):
    scale, rotation = 10**decades, np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    moved = aj.targets.GaussianMixture(
        scale * (MEANS @ rotation.T + shift), scale**2 * rotation @ COVARIANCES @ rotation.T, WEIGHTS
    )
    force = aj.force(moved, aj.AOUP(0.1, scale**2), method)(scale * (POINTS @ rotation.T + shift), 0.3)
    np.testing.assert_allclose(
        scale * force @ rotation, aj.force(MIXTURE, aj.AOUP(0.1), method)(POINTS, 0.3), atol=2e-3
    )


@pytest.mark.parametrize(("method", "order"), [("fox", 2), ("shifted", 2), ("ucn", 1), ("uncorrected", 1)])
def test_order_in_tau(method, order, x64):
    """The product's forces drive the exact moment equations, so there is no sampling noise."""
    target, taus, errors = aj.targets.GaussianMixture([[0.0]], [[[1.0]]]), [0.005, 0.01, 0.02], []
    for tau in taus:
        force = aj.force(target, aj.AOUP(tau), method)
        errors.append(
            abs(
                oracles.final_variance(lambda s, force=force: -float(np.asarray(force(np.ones((1, 1)), s))[0, 0]), tau)
                - 1
            )
        )
    assert np.polyfit(np.log(taus), np.log(errors), 1)[0] == pytest.approx(order, abs=0.15)
