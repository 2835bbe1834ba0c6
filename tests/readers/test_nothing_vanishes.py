"""Rows and columns that a reader could lose or misread in silence."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings, strategies
from PIL import Image

import activejax as aj
from activejax.readers.folders import read_folder
from activejax.sources.learning.data import prepare
from tests.conftest import KEY, quietly

pytestmark = pytest.mark.quick
MARKED = ["#ff0000", "@ada", "%change", "//root", "#1"]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "table.csv").write_text(text)
        return aj.read_samples(tmp_path / "table.csv", **options)

    return read


def rows_of(labels, header="label,x\n"):
    return header + "".join(f"{label},{row}.5\n" for row, label in enumerate(labels))


def learned(table, kinds="all"):
    return quietly(prepare, table, False, kinds=kinds)


@pytest.mark.parametrize("labels", [["plain", *MARKED], MARKED[:4], [*MARKED, "plain"]])
@pytest.mark.parametrize("header", ["label,x\n", "# made in, 2020\nlabel,x\n", ""])
def test_labels_that_look_like_comments(read, labels, header):
    table = read(rows_of(labels, header) + "# the end\n")
    assert table.values[:, 0].tolist() == [row + 0.5 for row in range(len(labels))]
    assert any("(comments)" in part for part in table.left_out)


def test_a_row_that_is_commented_out_is_counted(read):
    with pytest.warns(aj.ActivejaxWarning, match="look like rows: line 3"):
        assert len(read("a,b\n1.5,2\n#3,4\n5,6\n").values) == 2


def test_an_unclosed_quote_takes_no_rows(read):
    with pytest.raises(ValueError, match="Line 3 opens a quote"):
        read('label,x\na,1.5\n"b,2.5\nc,3.5\n"d,4.5\ne,5.5\n')


@pytest.mark.parametrize("labels", [["None", "-", "NA", "some"], ["01234", "02139", "90210"], ["1", "2", "3", "Crew"]])
def test_labels_are_kept_as_written(read, labels):
    data = learned(quietly(read, rows_of(labels * 6)))
    assert data.labels == {0: sorted(labels)} and len(data.rows) == 6 * len(labels)


def test_a_word_beyond_the_first_rows_makes_labels_too(read):
    with pytest.warns(aj.ActivejaxWarning, match="'Crew' among its numbers"):
        table = read(rows_of(["1", "2"] * 1500 + ["Crew"] * 9))
    assert learned(table).labels == {0: ["1", "2", "Crew"]} and table.left_out == ("column 'label' (text)",)


def test_a_header_of_numbers(read):
    table = read("country,2019,2020\nChad,1.5,2\nPeru,3000,4\n")
    assert table.columns == ("2019", "2020") and len(table.values) == 2
    assert len(read("Chad,2019,2020\nPeru,1990,1995\nMali,2001,2004\n").values) == 3
    with pytest.warns(aj.ActivejaxWarning, match="taken for the header"):
        assert read("leaf,400,410,420\n" + "a,0.1,0.2,0.3\n" * 3).columns == ("400", "410", "420")


def test_a_name_that_comes_twice(read):
    data = learned(
        read("x,kind,x,kind\n" + "".join(f"{i}.5,{'ab'[i % 2]},{i * i}.5,{'cde'[i % 3]}\n" for i in range(12)))
    )
    assert data.columns == ("x", "kind", "x.1", "kind.1") and data.labels == {1: ["a", "b"], 3: ["c", "d", "e"]}


@pytest.mark.parametrize(
    ("top", "columns"),
    [
        ("Site,North,Spring\nw,w,y\n", ("w", "w", "y")),
        ("Site,North,Spring\nw,,y\n", ("w", "x1", "y")),
        ("u,v,t\nµm/s,µm/s,s\n", ("u", "v", "t")),
    ],
)
def test_a_title_or_units_beside_the_header(read, top, columns):
    table = read(top + "1.5,2,3\n4,5,6\n")
    assert table.columns == columns and "above the table" in table.left_out[0]


@pytest.mark.parametrize(
    "load",
    [
        pd.read_csv,
        lambda path: pd.read_csv(path, dtype=str),
        lambda path: pd.read_csv(path).convert_dtypes(),
        lambda path: pd.read_csv(path, dtype={"kind": "category"}),
        pl.read_csv,
        lambda path: pl.read_csv(path, infer_schema=False),
    ],
)
def test_a_data_frame_is_read_as_its_csv(load, read, tmp_path):
    lines = (f"{'ab'[i % 2] * (i != 3)},{i * i if i != 7 else ''},{i}.25\n" for i in range(20))
    wanted = learned(quietly(read, "kind,count,x\n" + "".join(lines)))
    found = learned(load(tmp_path / "table.csv"))
    assert (found.columns, found.labels, len(found.rows)) == (wanted.columns, wanted.labels, 18)
    np.testing.assert_array_equal(found.discrete, wanted.discrete)


def test_a_table_of_labels_alone(command):
    frame = pd.DataFrame({"pet": ["cat", "dog"] * 6, "size": ["big", "small", "small"] * 4})
    assert learned(frame).labels == {0: ["cat", "dog"], 1: ["big", "small"]}
    frame.to_csv("pets.csv", index=False)
    status, text = command("train pets.csv")
    assert status == 1 and "--kinds all" in text and "Traceback" not in text


def test_training_leaves_standard_output_alone(capsys):
    quietly(aj.train, KEY, np.arange(40.0).reshape(20, 2), steps=0)
    said = capsys.readouterr()
    assert not said.out and "integer" in said.err


@pytest.mark.parametrize("layout", ["data/train data/test", "train evaluation", "pets/data", "seg_train seg_test"])
def test_the_labels_of_a_data_set_s_folders(layout, tmp_path):
    for split in layout.split():
        for animal in ("cat", "dog"):
            (tmp_path / split / animal).mkdir(parents=True)
            Image.new("L", (4, 4)).save(tmp_path / split / animal / "0.png")
    assert read_folder(tmp_path)[1].tolist() == ["cat", "dog"]


WORDS = strategies.text(strategies.characters(exclude_categories=["Cs", "Cc"]), min_size=1, max_size=6)
LABELS = strategies.one_of(
    WORDS,
    strategies.sampled_from([*MARKED, "None", "NA", "-", "", "a,b", 'say "hi"', "two\nlines", "x\n#y"]),
    strategies.builds(str.__add__, strategies.sampled_from(["#", "@", "%", "//", "# "]), WORDS),
)
NUMBERS = strategies.floats(-1e6, 1e6).map(lambda value: round(value, 2))


@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(
    strategies.lists(strategies.tuples(LABELS, NUMBERS, NUMBERS), min_size=2, max_size=8),
    strategies.sampled_from(",;\t| "),
    strategies.sampled_from(["", "My results\n", "Run 7, as measured\n\n", "# by hand\n"]),
    strategies.sampled_from(["\n", "\r\n", "\n\n"]),
    strategies.integers(0, 2),
)
def test_random_tables_come_back_whole_or_with_a_word(tmp_path_factory, rows, separator, title, end, place):
    text, path = io.StringIO(), tmp_path_factory.getbasetemp() / "random.csv"
    arranged = [
        [*numbers[:place], label, *numbers[place:]] for label, *numbers in [("label", "first", "second"), *rows]
    ]
    csv.writer(
        text, delimiter=separator, lineterminator=end, quoting=csv.QUOTE_NONNUMERIC if separator == " " else 0
    ).writerows(arranged)
    path.write_bytes((title + text.getvalue()).encode())
    with warnings.catch_warnings(record=True, action="always") as told:
        try:
            table = aj.read_samples(path, ["first", "second"])
        except ValueError as error:
            assert "Line" in str(error) or "column" in str(error)
            return
    assert table.values.tolist() == [list(row[1:]) for row in rows] or any(
        "Left out" in str(one.message) for one in told
    )
