"""Tabulated values, and periodic axes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import activejax as aj
from tests import oracles
from tests.conftest import KEY, ROOT, quietly

FES, CIRCLE = ROOT.parent / "shared" / "data" / "fes.dat", (-np.pi, np.pi)


def test_a_mode_across_the_seam_of_a_cylinder():
    def log_density(x):
        return -4 * jnp.cos(x[0]) - (x[1] - jnp.sin(x[0])) ** 2 / 2

    target = aj.from_log_density(log_density, bounds=[CIRCLE, None], periodic=[True, False])
    result = aj.sample(KEY, target, aj.AOUP(0.02), 20_000, method="driven", snapshots=2)
    assert oracles.quadrature_cells(jax.vmap(log_density), [CIRCLE, (-6, 6)], 16).ratio(result) < 1.3
    assert oracles.Cells([np.linspace(*CIRCLE, 41)], np.ones(40)).ratio(result.snapshots[0, :, :1]) < 1.4
    np.testing.assert_allclose(*target.score([[np.pi - 1e-4, 1], [1e-4 - np.pi, 1]], 0.1), atol=5e-3)
    beside = np.asarray(result.positions[:4000]) + np.array([2 * np.pi, 0])
    assert aj.metrics.energy_distance(result, beside) < 0.005


def test_calibration_and_export_respect_the_seam(tmp_path):
    angles, particle = np.linspace(*CIRCLE, 32, endpoint=False), aj.AOUP(0.5)
    target = aj.from_grid(3 * np.cos(angles), [CIRCLE], kT=1, periodic=True)
    cells = oracles.quadrature_cells(lambda x: -3 * np.cos(x[:, 0]), [CIRCLE], 30)
    protocol = aj.calibrate(KEY, target, particle, pilots=32_768)
    assert aj.export(tmp_path / "ring.h5", target, particle, protocol)["edges"] == "periodic"
    assert cells.ratio(aj.replay(KEY, tmp_path / "ring.h5", 4096, substeps=4)) < 1.6


@pytest.mark.quick
def test_rows_in_any_order_with_infinite_energies(tmp_path):
    x, y = (axis.ravel() for axis in np.meshgrid(np.linspace(-4, 4, 41), np.linspace(0, 3, 16)))
    rows = np.column_stack([x, y, np.where(x < -0.1, np.inf, x**2 + 2 * y)])
    np.savetxt(tmp_path / "fes.txt", np.random.default_rng(0).permutation(rows), header="a b free")
    target = aj.from_grid(tmp_path / "fes.txt", kT=2)
    draws = np.asarray(target.draw(KEY, 20_000))
    assert target.columns == ("a", "b") and draws[:, 0].min() > -0.2
    np.testing.assert_allclose(draws.mean(axis=0), [0.735, 1 - 3 / np.expm1(3)], atol=0.02)
    with pytest.raises(ValueError, match="Give kT"):
        aj.from_grid(tmp_path / "fes.txt")
    np.savetxt(tmp_path / "cut.txt", rows[:-7])
    with pytest.raises(ValueError, match="do not fill a grid"):
        aj.from_grid(tmp_path / "cut.txt", kT=2)


@pytest.mark.skipif(not FES.exists(), reason="PLUMED's file is not ours to ship")
def test_a_plumed_surface():
    masses = np.exp(-np.loadtxt(FES)[:, 2].reshape(100, 100).T / 10).reshape(25, 4, 25, 4).sum((1, 3))
    draws = np.asarray(aj.from_grid(FES, kT=10).draw(KEY, 50_000))
    assert (
        oracles.Cells([np.linspace(*CIRCLE, 26)] * 2, masses).ratio((draws + 1.01 * np.pi) % (2 * np.pi) - np.pi) < 1.2
    )


def test_a_picture_that_wraps_is_pulled_across_its_edge():
    ink = np.zeros((8, 8))
    ink[:, 0] = 1
    slopes = [
        quietly(aj.from_image, ink, ink="light", periodic=wraps).score([[4.5, 0]], 1.0)[0, 0] for wraps in (True, False)
    ]
    assert slopes[0] > 0.5 and slopes[1] < -5


def plumed_grid(path, column, values):
    x = np.linspace(-3, 3, 121)
    header = f"! FIELDS d1 {column}\n! SET min_d1 -3\n! SET max_d1 3\n! SET nbins_d1 120\n! SET periodic_d1 false"
    np.savetxt(path, np.column_stack([x, values(x)]), header=header, comments="#")
    return path


def test_a_histogram_and_a_bias_are_not_taken_for_free_energies(tmp_path):
    histogram = plumed_grid(tmp_path / "histo", "hA1", lambda x: 7 * np.exp(-2 * x**2))
    with pytest.warns(aj.ActivejaxWarning, match="'hA1'.*read as a histogram"):
        targets = [aj.from_grid(histogram, kT=2.5), aj.from_grid(histogram)]
    with pytest.warns(aj.ActivejaxWarning, match="minus the free energy. Tempering"):
        targets.append(aj.from_grid(plumed_grid(tmp_path / "bias", "metad.bias", lambda x: 45 - 5 * x**2), kT=2.5))
    targets.append(aj.from_grid(plumed_grid(tmp_path / "energy", "ff", lambda x: 5 * x**2), kT=2.5))
    np.testing.assert_allclose([target.draw(KEY, 20_000).std() for target in targets], 0.5, atol=0.01)
