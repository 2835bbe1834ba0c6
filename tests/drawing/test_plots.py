import numpy as np
import pytest

import activejax as aj
from activejax.base.pytree import replace
from tests.conftest import ROOT, unit_gaussian

STORED = ROOT / "tests" / "stored" / "v1"


def result_of(dim, times):
    clouds = np.random.default_rng(0).normal(size=(len(times), 4000, dim))
    lost = np.arange(4000) < 10
    clouds[-1, lost] = np.nan
    return aj.Result(clouds[-1], lost, times[-1], np.array(times), clouds, 0 * clouds, 2, "shifted", None)


def test_titles_tell_late_times_apart_and_show_the_loss():
    figure = aj.plots.snapshots(result_of(2, [0.0, 99.999, 100.0]))
    assert [panel.get_title() for panel in figure.axes] == [
        "time left 100",
        "time left 0.001",
        "time left 0, 0.25% lost",
    ]
    assert len({(panel.get_xlim(), panel.get_ylim()) for panel in figure.axes}) == 1


def test_one_dimension_shows_the_target_s_density():
    x, density = aj.plots.snapshots(result_of(1, [1.0]), unit_gaussian()).axes[0].lines[0].get_data()
    np.testing.assert_allclose(density, np.exp(-(x**2) / 2) / (2 * np.pi) ** 0.5, atol=2e-3)


def test_a_sheet_of_images_shows_the_loss():
    figure = aj.plots.snapshots(result_of(4, [1.0]), aj.load(STORED / "conv.aj"))
    assert np.isfinite(figure.axes[0].images[0].get_array()).all() and "0.25% lost" in figure.texts[0].get_text()


def test_misuse():
    result = result_of(2, [1.0])
    with pytest.raises(ValueError, match="dimension 2 and the target 1"):
        aj.plots.snapshots(result, unit_gaussian())
    with pytest.raises(ValueError, match="what sample returns"):
        aj.plots.snapshots(result.positions)
    with pytest.raises(ValueError, match="with snapshots"):
        aj.plots.animate("never.gif", replace(result, snapshots=None), unit_gaussian(2), aj.AOUP(0.1))
