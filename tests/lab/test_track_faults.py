"""Tracks as trackers and simulations really export them give the fit of clean ones."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import activejax as aj
from tests.conftest import KEY, quietly
from tests.swimmers import tracked

UNITS = {"pixel_size": 1.0, "frame_rate": 10.0}


@pytest.fixture(scope="module")
def table():
    return tracked("active-brownian", 2, count=200, frames=100).sort_values(["particle", "frame"])


def read(table, folder, **options):
    table.to_csv(folder / "tracks.csv", index=False)
    return aj.read_tracks(folder / "tracks.csv", **options)


def figures(tracks):
    fit = aj.fit_particle(tracks)
    return np.array([fit.particle.tau, fit.particle.D, fit.particle.D_thermal])


@pytest.fixture(scope="module")
def clean(table, tmp_path_factory):
    return figures(read(table, tmp_path_factory.mktemp("clean"), **UNITS))


def rounded_milliseconds(name):
    """At 30 frames a second, with a phase for each track."""
    return lambda table: table.assign(**{name: (table.frame * 100 / 3 + table.particle).round()}).drop(columns="frame")


@pytest.mark.parametrize(
    ("change", "options", "interval"),
    [
        (lambda table: table.assign(frame=3 * table.frame + table.particle % 3), {"frame_rate": 30}, 0.1),
        (rounded_milliseconds("time (ms)"), {}, 1 / 30),
        (rounded_milliseconds("t (ms)"), {}, 1 / 30),
        (rounded_milliseconds("t"), {"frame_rate": 30}, 1 / 30),
        (rounded_milliseconds("t"), {"frame_rate": 1000}, 1 / 30),
    ],
)
def test_strides_and_milliseconds(change, options, interval, table, clean, tmp_path):
    found = figures(read(change(table), tmp_path, pixel_size=1.0, **options))
    np.testing.assert_allclose(found * (interval / 0.1) ** np.array([-1, 1, 1]), clean, rtol=2e-3)


@pytest.mark.parametrize("box", [(12, 12), (30, np.inf)])
def test_wrapped_tracks(box, table, clean, tmp_path):
    wrapped = table.assign(x=table.x % box[0], y=table.y % box[1] if box[1] < np.inf else table.y)
    with pytest.warns(aj.ActivejaxWarning, match=f"wrapped round a periodic box, of {box[0]}"):
        np.testing.assert_allclose(figures(read(wrapped, tmp_path, **UNITS)), clean, rtol=0.01)


@pytest.mark.parametrize("share", [5e-4, 0.02])
def test_false_links(share, table, clean, tmp_path):
    jumps = np.random.default_rng(0).choice([0, 30, -30], len(table), p=[1 - share, share / 2, share / 2])
    linked = table.assign(x=table.x + pd.Series(jumps, table.index).groupby(table.particle).cumsum())
    with pytest.warns(aj.ActivejaxWarning) as caught:
        np.testing.assert_allclose(figures(read(linked, tmp_path, **UNITS)), clean, rtol=0.15)
    assert "false links" in str(caught[0].message)


def test_a_fast_swimmer_among_slow_ones_is_not_cut(table, tmp_path):
    gains = np.where(table.particle < 3, 10, 1)
    with pytest.warns(aj.ActivejaxWarning) as caught:
        aj.fit_particle(read(table.assign(x=gains * table.x, y=gains * table.y), tmp_path, **UNITS))
    assert not any("false links" in str(warning.message) for warning in caught)


def test_a_fit_on_its_bound_says_so(table, tmp_path):
    noise = np.random.default_rng(0).normal(size=(2, len(table)))
    with pytest.warns(aj.ActivejaxWarning) as caught:
        fit = aj.fit_particle(read(table.assign(x=noise[0], y=noise[1]), tmp_path, **UNITS))
    assert "± 0 " not in repr(fit) and "τ is not resolved" in " ".join(str(one.message) for one in caught)
    straight = table.assign(x=np.cos(table.particle) * table.frame, y=np.sin(table.particle) * table.frame)
    fit = quietly(aj.fit_particle, read(straight, tmp_path, **UNITS))
    assert fit.errors["tau"] == np.inf and "(not resolved)" in repr(fit).splitlines()[1] and fit.plot()


SPOTS = pd.DataFrame({"cell": [4, 4, 2], "slice": [1, 0, 0], "px": [8.0, 4, 0], "py": [4.0, 0, 8], "pz": [1.0, 2, 3]})
ROLES = {"track": "cell", "frame": "slice", "x": "px", "y": "py", "z": "pz"}


@pytest.mark.parametrize("columns", [ROLES, list(ROLES.values()), range(5)])
def test_other_columns_and_unequal_voxels(columns, tmp_path):
    tracks = read(SPOTS, tmp_path, columns=columns, pixel_size=(0.25, 0.25, 1), frame_rate=1)
    assert tracks.positions.tolist() == [[0, 2, 3], [1, 0, 2], [2, 1, 1]] and tracks.frame.tolist() == [0, 0, 1]


def test_mistakes_in_columns_and_voxels(tmp_path, command):
    mistakes = {"name them in columns": {}, "No header has": {"columns": ROLES | {"x": "u"}}}
    mistakes |= {"key of columns": {"columns": {"cell": 0}}, "one for each": {"columns": ROLES, "pixel_size": (1, 2)}}
    for told, options in mistakes.items():
        with pytest.raises(ValueError, match=told):
            read(SPOTS, tmp_path, **options)
    said = command("fit tracks.csv --columns track=cell,frame=slice,x=px,y=py,z=pz --pixel-size 1,1,2")[1]
    assert "2 tracks in 3-D" in said and "too few" in said
    SPOTS.to_csv(tmp_path / "bare.csv", index=False, header=False)
    assert len(quietly(aj.read_tracks, tmp_path / "bare.csv", columns=range(4)).frame) == 3


def dump(names, *snapshots, box="-1 3\n0 2\n-0.5 0.5"):
    head = "ITEM: TIMESTEP\n{}\nITEM: NUMBER OF ATOMS\n{}\nITEM: BOX BOUNDS pp pp pp\n{}\nITEM: ATOMS {}\n"
    return "".join(head.format(100 * i, rows.count("\n"), box, names) + rows for i, rows in enumerate(snapshots))


@pytest.mark.parametrize(
    "text",
    [
        dump("id type x y", "2 1 0 1\n1 1 2 0.5\n", "1 1 4 1\n2 1 1 0\n"),
        dump("id x y xu yu", "2 0 1 0 1\n1 2 0.5 2 0.5\n", "1 0 1 4 1\n2 1 0 1 0\n"),
        dump("id xs ys zs ix iy iz", "2 .25 .5 .5 0 0 0\n1 .75 .25 .5 0 0 0\n", "1 .25 .5 .5 1 0 0\n2 .5 0 .5 0 0 0\n"),
        dump("id xsu ysu", "2 0 .5\n1 .625 .25\n", "1 1 .5\n2 .5 0\n", box="-1 5 2\n0 2 0\n-0.5 0.5 0"),
    ],
)
def test_a_dump_of_lammps_as_tracks(text, tmp_path):
    (tmp_path / "dump.atom").write_text(text)
    tracks = aj.read_tracks(tmp_path / "dump.atom", frame_rate=200)
    assert tracks.positions.tolist() == [[2, 0.5], [4, 1], [0, 1], [1, 0]]
    assert (tracks.interval * np.diff(tracks.frame))[0] == 0.5


def test_a_dump_of_lammps_as_samples(tmp_path):
    path, rows = tmp_path / "dump.atom", ("2 1 0 1\n1 1 2 0.5\n", "1 1 4 1\n2 1 1 0\n")
    path.write_text(dump("id type x y", rows[0]))
    assert aj.read_samples(path).columns == ("id", "type", "x", "y")
    path.write_text(whole := dump("id type x y", *rows))
    assert aj.read_samples(path, ["x", "y"], where={"timestep": 100}).values.tolist() == [[4, 1], [1, 0]]
    path.write_text(whole[: -len("2 1 1 0\n")])
    with pytest.raises(ValueError, match="cut short"):
        aj.read_samples(path)


@pytest.mark.parametrize("others", [("1", "2"), ("a", "b")])
def test_labels_that_mostly_look_like_comments(others, tmp_path, command):
    rows = (f"{label},{i / 7:.3f}" for i, label in enumerate(("#1", "@2", "%3", *others) * 20))
    (tmp_path / "tags.csv").write_text("\n".join(["# made today", "tag,size", *rows]))
    status, said = command("train tags.csv --kinds tag=category --steps 2")
    assert status == 0 and "100 rows" in said and "Left out as comments" not in said, said


@pytest.mark.parametrize(
    "column", [pl.Series([[1.0, 2.0]] * 20, dtype=pl.Array(pl.Float64, 2)), [{"a": 1}] * 20, [[1]] * 20]
)
def test_a_column_of_arrays_is_refused_by_name(column):
    with pytest.raises(ValueError, match="Column 'nested' holds several values"):
        aj.train(KEY, pl.DataFrame({"plain": np.arange(20.0), "nested": column}), steps=0)
