"""The check must see an error in any direction, and must not see one in exact draws."""

import numpy as np
import pytest

import activejax as aj
from activejax.pilots.checking import misfits
from activejax.pilots.predicting import predicted
from activejax.pilots.reference import Ending
from activejax.pilots.verdicts import advise, verdict_on
from tests.conftest import KEY, quietly, unit_gaussian

N = 2**15


def clouds(dim, seed=0):
    """Two sets of draws with unit variances, and a map to a turned Gaussian whose variances span four decades."""
    generator = np.random.default_rng(seed)
    turn = np.geomspace(1, 0.01, dim)[:, None] * np.linalg.qr(generator.normal(size=(dim, dim)))[0]
    return *generator.normal(size=(2, N, dim)), turn


@pytest.mark.quick
def test_counts_measure_a_known_error():
    points, reference, _ = clouds(2)
    assert misfits(points, reference).density.beyond_chance() == 0
    assert misfits(points + 0.1, reference).density.size == pytest.approx(0.02, rel=0.25)
    assert misfits(np.where(np.arange(N)[:, None] % 50, points, np.nan), reference).density.size > 0.02


@pytest.mark.parametrize("axis", [0, 11, 23], ids=["wide", "middling", "thin"])
def test_an_error_in_one_oblique_direction_is_told(axis):
    (points, reference, turn), along = clouds(24, axis), np.eye(24)[axis]
    assert verdict_on(Ending(points @ turn, 0), reference @ turn, False).excess() < 1
    for wrong in (points + 0.15 * along, points * (1 + 0.16 * along), points * (1 - 0.15 * along)):
        assert verdict_on(Ending(wrong @ turn, 0), reference @ turn, False).fault()


def test_an_error_in_one_mode_is_told():
    points, reference, _ = clouds(24)
    means, modes = 2 * np.random.default_rng(1).normal(size=(4, 24)), np.arange(N) % 4
    wrong = points + means[modes] + 0.2 * (modes == 3)[:, None] * np.eye(24)[5]
    assert verdict_on(Ending(points + means[modes], 0), reference + means[modes], False).fault() is None
    assert "mean or width" in verdict_on(Ending(wrong, 0), reference + means[modes], False).fault()


def test_two_strays_in_a_thin_mode_are_no_error():
    points, reference, turn = clouds(6)
    points[:2, -1] = 1000
    assert verdict_on(Ending(points @ turn, 0), reference @ turn, False).fault() is None
    points[:200, -1] = 1000
    assert verdict_on(Ending(points @ turn, 0), reference @ turn, False).fault()


def test_an_absurd_force_is_told():
    points, reference, _ = clouds(4)
    with pytest.warns(aj.ActivejaxWarning, match="a force of 500 thrusts"):
        advise(
            aj.simulation(unit_gaussian(4), aj.AOUP(1.0)).candidates[0],
            verdict_on(Ending(points, 500), reference, False),
            True,
        )


@pytest.mark.parametrize(("thermal", "inertia", "steps"), [(0.1, 0.0, 7), (0.0, 0.01, 20)], ids=["thermal", "heavy"])
def test_the_prediction_is_what_samples_show(thermal, inertia, steps):
    """With so few steps that there is an error to predict."""
    particle = aj.AOUP(1.0, 1.0, thermal, inertia=inertia)
    variances = np.geomspace(0.01, 1, 4)
    target, options = aj.targets.GaussianMixture(np.zeros((1, 4)), np.diag(variances)[None]), {"steps": steps}
    run = quietly(aj.simulation, target, particle, **options)
    found = quietly(aj.sample, KEY, target, particle, 2**17, **options).positions.var(axis=0) / variances
    (expected,), law = predicted(run.candidates[0]).variances, run.candidates[0].law
    rungs = np.linspace(np.log(law.finest / 1.25), np.log(1.5 * law.widest), len(expected) + 2)[1:-1]
    np.testing.assert_allclose(found, np.interp(np.log(variances), rungs, expected), rtol=4 * 2**-8)
    assert np.abs(found - 1).max() > 0.03
