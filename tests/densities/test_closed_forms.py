import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import activejax as aj
from tests.laws.test_forces import POINTS, WEIGHTS, gradient, log_density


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
    many = aj.targets.forty_gaussians()  # a few components need no matrix product
    lowered = jax.jit(lambda x: many.score(x, 0.0)).lower(x).as_text()
    assert lowered.count("dot_general") == lowered.count("precision = [HIGHEST, HIGHEST]") > 0
