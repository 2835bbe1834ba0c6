import h5py
import numpy as np
import pytest
import tifffile

import activejax as aj
from tests.conftest import KEY


def test_physical_units_and_both_formats(tmp_path):
    """For a Gaussian and a tiny τ the trap is harmonic, with a stiffness that is known."""
    drag, thermal_energy = 0.02, 1.380649e-5 * 300
    particle = aj.AOUP(1e-4, 0.5, thermal_energy / drag)
    target = aj.targets.GaussianMixture([[0, 5]], [np.diag([4.0, 9.0])])
    for name in ("a.h5", "a.tif"):
        about = aj.export(
            tmp_path / name, target, particle, drag=drag, temperature=300, T=4.0, frame_rate=10, pixel_size=0.5
        )
    stiffness = 2 * drag * (particle.D + particle.D_thermal) / (4 + float(particle.variance(0.05)))
    assert about["greatest_stiffness"] == pytest.approx(stiffness, rel=0.02) and about["force_unit"] == "pN"
    with h5py.File(tmp_path / "a.h5") as file:
        frames, x, y = file["potential"][...], file["x"][...], file["y"][...]
        assert frames.shape == (40, len(y), len(x)) and file["frame_times"][1] == pytest.approx(0.1)
    assert np.polyfit(x, frames[-1, 0], 2)[0] * 2 * thermal_energy == pytest.approx(stiffness, rel=0.02)
    assert y[frames[-1, :, 0].argmin()] == pytest.approx(5, abs=0.26)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif")[:, ::-1], frames)
    np.testing.assert_array_equal(*(aj.replay(KEY, tmp_path / name, 64).positions for name in ("a.h5", "a.tif")))
    for name in ("a.h5", "a.tif"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:20_000])
        with pytest.raises(ValueError, match="truncated"):
            aj.replay(KEY, tmp_path / name, 64)
