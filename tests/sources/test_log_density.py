import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import activejax as aj
from activejax.sources import gallery
from tests import oracles
from tests.conftest import KEY, quietly
from tests.laws.test_forces import COVARIANCES, MEANS, MIXTURE, WEIGHTS


def blurred(x, var):
    parts = jax.vmap(
        lambda mean, covariance: jax.scipy.stats.multivariate_normal.logpdf(x, mean, covariance + var * jnp.eye(2))
    )
    return jax.nn.logsumexp(parts(MEANS, COVARIANCES) + np.log(WEIGHTS)) + 3


def test_table_matches_the_closed_form():
    table = aj.from_log_density(lambda x: blurred(x, 0.0), 2)
    particle, noise = aj.AOUP(0.05), np.random.default_rng(0).normal(size=(300, 2))
    for method in ("shifted", "fox", "fox-hessian"):
        for s in (0.0, 0.03, 0.5, 20.0, 1e5):
            x = MIXTURE.draw(KEY, 300) + particle.variance(s) ** 0.5 * noise
            found, wanted = (aj.force(target, particle, method)(x, s) for target in (table, MIXTURE))
            assert np.linalg.norm(found - wanted) < 0.02 * np.linalg.norm(wanted), (method, s)
    far = noise / np.linalg.norm(noise, axis=1, keepdims=True) * np.geomspace(8, 1e5, 300)[:, None]
    for var in (0.0, 0.1, 30.0):
        assert (np.sum(table.score(far, var) * far, axis=1) < 0).all()
    assert np.isfinite(aj.force(table, particle, "fox")(far, 0.01)).all()


@pytest.mark.parametrize(
    ("log_density", "box", "count"),
    [
        (gallery.rings_log_density, [(-5, 5)] * 2, 25),
        (lambda x: jnp.where(jnp.linalg.norm(x) < 2, 0.0, -jnp.inf), [(-2.2, 2.2)] * 2, 11),
        (lambda x: -(x[0] ** 4 - 6 * x[0] ** 2 - x[0] / 2), [(-3, 3)], 60),
    ],
    ids=["rings", "disc", "double well"],
)
def test_plain_log_densities_are_sampled(log_density, box, count):
    target = aj.from_log_density(log_density, len(box))
    result = aj.sample(KEY, target, aj.AOUP(0.001), 16_384)
    assert oracles.quadrature_cells(jax.vmap(log_density), box, count, 30).ratio(result) < 1.5
    assert not result.lost.any() and np.isfinite(jax.vmap(log_density)(result.positions)).all()
    if count == 11:  # far more cross the disc's edge than its table spills, and that is told
        on_rim = 2.001 * np.exp(1j * np.arange(100.0)).view(float).reshape(-1, 2)
        with pytest.warns(aj.ActivejaxWarning, match="100% of the particles .* moved back in"):
            target.original_density.constrained(target, on_rim, np.zeros(100, bool))


@pytest.mark.parametrize(
    ("means", "sigma"),
    [
        ([[900.0], [1100.0]], 1.0),
        ([[-3e-6, 0], [3e-6, 2e-6]], 5e-7),
        ([[-100.0, 0], [100.0, 30]], 1.0),
        ([[0.0, 0, 0], [4.0, 2, 0]], 1.0),
    ],
)
def test_mass_is_found_at_any_place_and_scale(means, sigma):
    means = np.array(means)
    target = aj.from_log_density(
        lambda x: jax.nn.logsumexp(np.log([0.8, 0.2]) - jnp.sum(((x - means) / sigma) ** 2, 1) / 2), means.shape[1]
    )
    assert oracles.mixture_cells(means / sigma, [0.8, 0.2]).ratio(target.draw(KEY, 20_000) / sigma) < 1.6


def test_distributions_work_as_they_are():
    import distrax
    import numpyro.distributions

    gamma = aj.from_log_density(numpyro.distributions.Gamma(2.0, 1.0, validate_args=False).log_prob, 1)
    assert gamma.draw(KEY, 40_000).mean() == pytest.approx(2, abs=4 * (2 / 40_000) ** 0.5)
    normal = aj.from_log_density(distrax.MultivariateNormalDiag(jnp.array([1.0, -2]), jnp.array([0.5, 2])).log_prob, 2)
    np.testing.assert_allclose(normal.score([[1.5, 0.0]], 0.25), [[-1, -2 / 4.25]], rtol=0.01)


def test_blurred_log_density():
    target = aj.from_blurred_log_density(blurred, 2)
    cells = oracles.quadrature_cells(lambda x: MIXTURE.log_density(x, 0.0), [(-6, 6)] * 2, 16)
    assert cells.ratio(aj.sample(KEY, target, aj.AOUP(0.01), 20_000, method="driven")) < 1.5
    with pytest.raises(ValueError, match="files hold no code"):
        aj.save("never-written.aj", target)


@pytest.mark.parametrize(
    ("log_density", "options", "words"),
    [
        (lambda x: -(x[0] ** 2) / 2, {"bounds": [(0, 1)]}, "cut off"),
        (lambda x: -0.8 * jnp.log1p(x[0] ** 2), {"coordinates": "physical"}, "tails are too long|not resolved"),
        (
            lambda x: jnp.logaddexp(-((x[0] - 50) ** 2) / 2, 9.2 - (x[0] / 1e-4) ** 2 / 2),
            {"coordinates": "physical"},
            "not resolved",
        ),
    ],
)
def test_failures_are_told(log_density, options, words):
    with pytest.warns(aj.ActivejaxWarning) as caught:
        aj.from_log_density(log_density, 1, **options)
    assert any(re.search(words, str(warning.message)) for warning in caught)


@pytest.mark.parametrize(
    ("log_density", "options", "words"),
    [
        (lambda x: -(x**2), {}, "scalar"),
        (lambda x: jnp.nan * x[0], {}, "is NaN"),
        (lambda x: x @ x, {}, "cannot be normalised"),
        (lambda x: 0.0, {}, "cannot be normalised"),
        (lambda x: -(x[0] ** 2), {}, "cannot be normalised"),
        (lambda x: -((x[0] - x[1]) ** 2), {}, "cannot be normalised"),
        (lambda x: -jnp.log1p(x @ x) / 2, {}, "cannot be normalised"),
        (lambda x: -jnp.inf, {}, "-inf wherever"),
        (lambda x: -np.exp(x).sum(), {}, "cannot be normalised"),
        (lambda p: -(p["mu"] ** 2), {}, "like="),
        (lambda x, y: -x * y, {}, "one argument"),
        (lambda x: -x @ x, {"periodic": True}, "does not repeat"),
        (lambda x: -x @ x, {"bounds": [(1, 0), (0, 1)]}, "bounds must"),
        (lambda x: -(x[0] ** 2) - x[2] ** 2, {}, "Raise dim"),
        (lambda x: -x @ x, {"starts": [[1, 2, 3]]}, "starts must have shape"),
        ("diamond", {}, "must be a function"),
    ],
)
def test_bad_log_density(log_density, options, words):
    with pytest.raises(ValueError, match=words):
        aj.from_log_density(log_density, 2, **options)


def test_a_table_gives_its_evidence_and_weights():
    target = aj.from_log_density(lambda x: blurred(x, 0.0), 2)
    assert target.log_evidence == pytest.approx(3, abs=0.03)
    result = aj.sample(KEY, target, aj.AOUP(0.01), 4096, method="driven")
    assert 0 < result.log_weights.std() < 0.03
    assert not aj.sample(KEY, MIXTURE, aj.AOUP(0.01), 4096).log_weights.any()


def test_starts_lead_a_table_to_a_needle():
    def log_density(x):
        return np.logaddexp(-(x[0] ** 2) / 2, np.log(1e3) - ((x[0] - 77.7) / 1e-3) ** 2 / 2)

    target = quietly(aj.from_log_density, log_density, 1, starts=[[77.7]])
    assert np.mean(target.draw(KEY, 20_000) > 50) == pytest.approx(0.5, abs=0.02)


def test_a_step_between_two_levels_stays_sharp():
    """It is never steep, so the slopes alone would pass it as smooth."""
    target = aj.from_log_density(lambda x: -(x[0] ** 2) / 2 + jnp.log(2) * (x[0] > 0), 1)
    x = np.asarray(aj.sample(KEY, target, aj.AOUP(1e-4), 65_536, method="driven").positions)[:, 0]
    below, above = (np.sum((sign * x > 0) & (sign * x < 0.06)) for sign in (-1, 1))
    assert below / (below + above) == pytest.approx(1 / 3, abs=4 * (2 / 9 / (below + above)) ** 0.5)
