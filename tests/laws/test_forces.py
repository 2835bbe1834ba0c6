import numpy as np
import pytest
from hypothesis import given, settings, strategies
from scipy import special, stats

import activejax as aj
from tests import oracles
from tests.conftest import KEY, ROOT, quietly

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
        wanted = reference_force(method, POINTS, s, particle.tau, particle.D, particle.D_thermal)
        np.testing.assert_allclose(force(POINTS, s), wanted, atol=2e-5, rtol=2e-5)
        np.testing.assert_allclose(
            -gradient(lambda x, s=s: np.asarray(potential(x, s)), POINTS), wanted, atol=2e-5, rtol=2e-5
        )
    other = "fox" if method == "uncorrected" else "uncorrected"
    assert not np.allclose(
        force(POINTS, 0.8), reference_force(other, POINTS, 0.8, particle.tau, particle.D, particle.D_thermal), atol=0.01
    )


def test_pieces_on_their_own_add_up_to_fox():
    var, gamma = oracles.blur_variance(0.4, 0.2), 1 - np.exp(-2)
    pieces = (
        MIXTURE.score(POINTS, var)
        + 0.2 * MIXTURE.score_laplacian(POINTS, var)
        + 0.1 * MIXTURE.score_norm_gradient(POINTS, var)
    )
    np.testing.assert_allclose((1 + gamma) * pieces, reference_force("fox", POINTS, 0.4, 0.2, 1, 0), atol=1e-4)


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


def test_the_paper_s_laws_on_a_trained_network(monkeypatch):
    """Release 0.4.0 trained it, on 100,000 rows of five unit Gaussians on a circle of radius 6."""
    angles, model = np.arange(5) * 2 * np.pi / 5, aj.load(ROOT / "tests" / "laws" / "five_modes.aj")
    cells = oracles.mixture_cells(6 * np.stack([np.cos(angles), np.sin(angles)], axis=1))

    def error(method, n=8192):
        return cells.ratio(aj.sample(KEY, model, aj.AOUP(0.05), n, method=method))

    assert max(error("fox"), error("ucn")) < error("driven") + 0.4
    monkeypatch.setattr(type(model), "is_network", False)  # which trusts the network to obey the heat equation
    assert quietly(lambda: cells.ratio(aj.sample(KEY, model, aj.AOUP(0.1), 4096, method="fox", steps=40))) > 3
