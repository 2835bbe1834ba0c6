"""Small designs in 2-D, played and corrected on a rig that shares no code with the package."""

import copy
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import activejax as aj
from activejax.lab import movie
from tests import apparatus, oracles
from tests.conftest import KEY, quietly

SWIMMER, BOX, N = aj.ActiveBrownian.from_speed(2.0, 2.0, 2, D_thermal=0.1), [(-8, 8)] * 2, 4096
PLACES = np.arange(-7.75, 8, 0.5)
BUMP = np.exp(-((PLACES[:, None] - 2) ** 2 / 6 + PLACES**2 / 12))  # off centre and long, so that swapped axes show


def designed(target, apparatus):
    with (
        mock.patch("activejax.control.design.held_light.ROUNDS", 60 // 2),
        mock.patch("activejax.control.design.held_light._GROUP", 4096),
        mock.patch("activejax.pilots.transporting.PILOTS", 2**16),
    ):
        return aj.design(KEY, target, SWIMMER, apparatus, box=BOX)


@pytest.fixture(scope="module")
def lit():
    return designed(aj.from_grid(0.7 + BUMP, [(-7.75, 8.25)] * 2, periodic=True), aj.Projector(1, 6, 0.5, 1, lag=0.1))


@pytest.fixture(scope="module")
def trapped():
    return designed(aj.targets.GaussianMixture([[2, 0]], [np.diag([3.0, 6])]), aj.Tweezers(4, 0.125, 2))


def cells_of(density):
    return oracles.Cells([np.linspace(-8, 8, 9)] * 2, density.reshape(8, 4, 8, 4).sum((1, 3)))


@pytest.mark.parametrize(
    ("design", "ground", "faults"),
    [("lit", 0.7, {"lag": 0.2, "corner": 0.6, "shift": 1}), ("trapped", 0, {"corner": 0.6, "flow": (0.2, 0.1)})],
)
def test_a_design_gathers_particles_and_feedback_mends_a_rig(design, ground, faults, request, tmp_path):
    protocol, cells = request.getfixturevalue(design), cells_of(ground + BUMP)
    aj.export(tmp_path / "frames.h5", protocol.target, SWIMMER, protocol)
    played = apparatus.played(tmp_path / "frames.h5", N, [0.05, *(protocol.T + np.arange(12))], 0.05)
    assert cells.tv(played[1:].reshape(-1, 2)) < 0.07 and cells.tv(played[0]) > 0.1

    loop, rig = aj.Feedback(protocol), apparatus.Rig(SWIMMER, 16, N, 0.1, **faults)
    first = loop.frame
    np.testing.assert_allclose(first, movie.read(tmp_path / "frames.h5")[1][-1], rtol=1e-5, atol=1e-6)
    rig.run(first, 30, 1)
    errors = []
    for _ in range(12):
        seen = rig.run(loop.frame, 16, 16)
        errors.append(cells.tv(seen.reshape(-1, 2)))
        frame = loop.update(seen)
        if design == "lit":
            assert frame.min() >= 1 and frame.max() <= 6
        else:
            assert np.hypot(*np.gradient(SWIMMER.D * frame, 0.125)).max() <= 4
    assert np.mean(errors[-3:]) < 0.6 * errors[0]


def test_noise_is_not_amplified_and_limits_do_not_wind_up(lit, tmp_path):
    loop, generator = aj.Feedback(lit), np.random.default_rng(0)
    first, wanted = loop.frame, (0.7 + BUMP).T
    for _ in range(20):
        loop.update(image=generator.poisson(20 * wanted))
    assert np.std(np.log(loop.frame / first)) < 0.02
    crowded = np.kron(wanted * np.where(PLACES < 0, 9, 1), np.ones((3, 2)))  # on a grid of its own
    for _ in range(40):
        frame = loop.update(image=generator.poisson(1000 * crowded))
    assert 5.8 < frame[16, 8] <= 6 and 1 <= frame[16, 24] < 1.03
    aj.save(tmp_path / "loop.aj", loop)
    loaded = aj.load(tmp_path / "loop.aj")
    for _ in range(8):
        image = generator.poisson(6000 * wanted * np.where(PLACES < 0, 1, 9))
        np.testing.assert_array_equal(*(one.update(image=image) for one in (loop, loaded)))
    assert loop.frame[16, 8] < 4


def test_a_bad_picture_leaves_the_frame_as_it_was(lit):
    loop, noisy = aj.Feedback(lit), np.random.default_rng(0).poisson(200 * (0.7 + BUMP))
    first = loop.frame
    for seen, words in (
        ({"image": np.zeros((8, 8))}, "empty"),
        ({"image": np.full((8, 8), 255)}, "saturated"),
        ({"image": np.minimum(noisy, 255)}, "saturated"),
        ({"image": np.where(BUMP > 0.9, np.nan, noisy)}, "NaN"),
        ({"positions": np.empty((0, 2))}, "No particles"),
    ):
        with pytest.warns(aj.ActivejaxWarning, match=words):
            np.testing.assert_array_equal(loop.update(**seen), first)
    for seen, words in (
        ({}, "either"),
        ({"positions": np.zeros((2, 9))}, "shape"),
        ({"image": np.ones((4, 4, 3))}, "grey"),
    ):
        with pytest.raises(ValueError, match=words):
            loop.update(**seen)


def pictured(points):
    return np.histogram2d(*points.reshape(-1, 2).T[::-1], 32, BOX)[0]


def test_a_faulty_camera_does_as_well_as_a_sound_one(lit):
    """It has a hot pixel throughout, drops one frame, freezes for two, and once shows a shadow over half the box."""

    def final_error(is_faulty):
        loop, rig = aj.Feedback(lit), apparatus.Rig(SWIMMER, 16, N, 0.1, lag=0.2, corner=0.6, shift=1)
        rig.run(loop.frame, 30, 1)
        errors, image = [], None
        for update in range(22):
            seen = rig.run(loop.frame, 16, 16)
            errors.append(cells_of(0.7 + BUMP).tv(seen.reshape(-1, 2)))
            image = image if is_faulty and update in (5, 6) else pictured(seen)
            if is_faulty:
                image[3, 20], image = 65_535, image * {2: 0, 9: np.where(PLACES < 0, 0.1, 1)}.get(update, 1)
            quietly(loop.update, image=image)
        return errors[0], np.mean(errors[-3:])

    (first, sound), (_, faulty) = final_error(False), final_error(True)
    assert faulty < sound + 0.1 * first < 0.65 * first


def test_one_picture_cannot_move_the_frame_far(lit):
    generator, loop = np.random.default_rng(0), aj.Feedback(lit)
    for _ in range(4):
        first = loop.update(image=generator.poisson(200 * (0.7 + BUMP).T))
    image = generator.poisson(200 * (0.7 + BUMP).T)
    image[5, 7] = 65_535
    with pytest.warns(aj.ActivejaxWarning, match=r"hot pixel.*\[5, 7\]"):
        assert np.abs(np.log(loop.update(image=image) / first)).max() < 0.02
    image[5, 7] = 140
    frame = loop.update(image=image)
    with pytest.warns(aj.ActivejaxWarning, match="same as the last"):
        np.testing.assert_array_equal(loop.update(image=image), frame)
    image[:, :16] = 0
    assert np.abs(np.log(loop.update(image=np.ma.masked_equal(image, 0)) / first)).max() < 0.02
    assert 0.03 < np.abs(np.log(loop.update(image=image) / first)).max() < 0.15


def test_positions_are_read_by_name_and_refused_in_other_units(lit):
    points = np.random.default_rng(0).normal([3, 0], [1.5, 2.5], (4000, 2))
    junk = np.ma.masked_array(np.vstack([points, np.ones((999, 2))]), np.arange(2 * 4999).reshape(-1, 2) >= 8000)
    frames = [
        aj.Feedback(lit).update(one) for one in (points, pd.DataFrame({"y": points[:, 1], "x": points[:, 0]}), junk)
    ]
    assert np.array_equal(frames[0], frames[1]) and np.array_equal(frames[0], frames[2])
    loop = aj.Feedback(lit)
    before = copy.deepcopy(vars(loop))
    assert not np.array_equal(loop.frame, frames[0])
    for factor, words in ((1e-6, "one spot"), (100, "outside the box")):
        with pytest.raises(ValueError, match=words):
            loop.update(factor * points)
    np.testing.assert_equal(
        *({name: one[name] for name in ("_coarse", "_mean", "_bands", "_last")} for one in (vars(loop), before))
    )
