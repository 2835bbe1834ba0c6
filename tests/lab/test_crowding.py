import numpy as np
import pytest
from scipy import spatial

import activejax as aj
from activejax.lab import movie
from tests.conftest import KEY

AXIS = np.arange(-7.75, 8, 0.5)


def written(path, particle, frame, edge="open", **about):
    """A file of one frame that lasts 6, from a Gaussian start."""
    attributes = {"particle": particle.name, **vars(particle), "duration": 6.0, "frame_rate": 1 / 6, "pixel_size": 0.5}
    attributes |= {"potential_scale": particle.D, "force_scale": 1.0, "edges": f"{edge},{edge}", "step": 0.08, **about}
    attributes |= dict.fromkeys(("potential_unit", "speed_unit", "time_unit", "length_unit"), "1")
    reference = np.random.default_rng(0).normal(size=(20_000, 2))
    movie.write(
        path, movie.Movie(attributes, [AXIS] * 2, np.zeros(1), np.zeros(2), np.eye(2), None, reference), iter([frame])
    )
    return path


BOWL = (AXIS[:, None] ** 2 + AXIS**2) / 2


@pytest.mark.parametrize("kind", [aj.AOUP, aj.RunAndTumble, aj.ActiveBrownian])
def test_tiny_particles_in_a_trap_have_the_exact_variance(kind, tmp_path):
    result = aj.replay(KEY, written(tmp_path / "trap.h5", kind(1.0, 1.0, 0.3), BOWL), 4096, diameter=1e-4)
    assert np.var(result.positions) == pytest.approx(1 / 2 + 0.3, rel=0.015 + 4 / 4096**0.5)


@pytest.mark.parametrize("edge", ["periodic", "walls"])
def test_light_gathers_swimmers_where_it_is_dim(edge, tmp_path):
    about = {"quantity": "speed", "min_speed": 2.0, "max_speed": 6.0, "lag": 0.1, "start": "uniform"}
    path = written(
        tmp_path / "light.h5",
        aj.ActiveBrownian(1.0, 1.0, 0.2),
        4 + 2 * np.sin(np.pi * AXIS / 8) + 0 * BOWL,
        edge,
        **about,
    )
    theirs, ours = (np.asarray(aj.replay(KEY, path, 4096, **size).positions) for size in ({"diameter": 1e-4}, {}))
    assert (
        np.mean(theirs[:, 0] < 0) == pytest.approx(np.mean(ours[:, 0] < 0), abs=0.04) and np.mean(ours[:, 0] < 0) > 0.55
    )
    assert np.abs(theirs).max() <= 8


def test_discs_repel_and_too_many_are_refused(tmp_path):
    path = written(tmp_path / "trap.h5", aj.ActiveBrownian(1.0, 1.0, 0.3), BOWL)
    result = aj.replay(KEY, path, 20, diameter=0.6, snapshots=np.linspace(2, 6, 41))
    assert result.snapshots.shape == (41, 20, 2)
    overlaps = 1 - np.concatenate([spatial.distance.pdist(cloud) for cloud in result.snapshots]) / 0.6
    # Thermal noise dents a contact by about 0.07 of a diameter. Points that pass through each other give 0.41.
    assert (overlaps > 0).sum() > 100 and np.sqrt(np.mean(overlaps[overlaps > 0] ** 2)) < 0.1 and overlaps.max() < 0.4
    assert 0.15 < result.crowding["area_fraction"] < 0.9
    with pytest.raises(ValueError, match="cannot fit into the pattern"):
        aj.replay(KEY, path, 2000, diameter=0.25)


def test_strong_forces_meet_stiffer_contacts(tmp_path):
    cone = 10 * 2**0.5 * np.hypot(1, (2 * BOWL) ** 0.5)  # ten times the thrust
    path = written(tmp_path / "cone.h5", aj.ActiveBrownian(1.0), cone)
    assert 0 < aj.replay(KEY, path, 12, diameter=0.6).crowding["overlap"] < 0.08
