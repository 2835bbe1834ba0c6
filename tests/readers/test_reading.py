import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies
from hypothesis.extra import numpy as arrays

import activejax as aj
from activejax.storage import points
from tests.conftest import ROOT, quietly

VALUES = [[1.5, -20.0], [2.25, 3e3], [0.5, 7.0]]
PLAIN = "a,b\n1.5,-20\n2.25,3e3\n0.5,7\n"
REAL = ROOT.parent / "shared" / "data"


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return aj.read_samples(tmp_path / "file", *arguments, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,\n")),
        *(PLAIN.replace(",", separator) for separator in ("\t", ";", "|", "    ", " , ", ", ")),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", " ").replace(".", ","),
        PLAIN.replace("-", "−").replace("3e3", "3D+03"),
        'a,b\n"1,5",-20\n"2,25","3.000,0"\n"0,5",7\n',
        "sep=;\n" + PLAIN.replace(",", ";"),
        "Run 3 of 2024\n\n" + PLAIN,
        "Results,\n# made by hand\n" + PLAIN + "# the end\n",
        PLAIN.replace("b\n", "b\n[m],[s]\n"),
        PLAIN.replace("0.5", "a,b\n0.5"),
        "# " + PLAIN.replace(",", " "),
        "#! FIELDS a b\n#! SET min_a -pi\n" + PLAIN[4:].replace(",", "   "),
        '# gmx\n@ xaxis  label "a"\n@ s0 legend "b"\n' + PLAIN[4:].replace(",", "  "),
        'kind,a,b\nx,1.5,-20\n"y, z",2.25,3e3\nx,0.5,7\n',
    ],
)
def test_files_as_people_save_them(read, content):
    table = read(content)
    assert (table.values.tolist(), table.columns) == (VALUES, ("a", "b"))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (",a,b\n0,1.5,-20\n1,2.25,3e3\n2,0.5,7\n", "only counts the rows"),
        ('"a" "b"\n"1" 1.5 -20\n"2" 2.25 3e3\n"3" 0.5 7\n', "only counts the rows"),
        (("Größe in µm\n" + PLAIN).encode("cp1252"), "not UTF-8"),
        (PLAIN + "Total,2987\n", "is a summary"),
        (PLAIN.replace("\n", ",\n").replace("b,", "b,c"), "no values"),
        (PLAIN + "NA,3\n4,\n", "Dropped 2 of 5"),
    ],
)
def test_changes_are_told(read, content, words):
    with pytest.warns(aj.ActivejaxWarning, match=words):
        assert read(content).values.tolist() == VALUES


def test_no_header_and_one_column(read):
    assert read(PLAIN[4:]).values.tolist() == read("0,1\n" + PLAIN[4:]).values.tolist() == VALUES
    assert read("a\n1,5\n2\n2,25\n").values.tolist() == [[1.5], [2], [2.25]]


def test_columns_and_rows_are_chosen(read):
    content = "kind,a,b,c\nx,1,2,NA\ny,3,4,5\nx,6,7,8.0\n"
    assert read(content, ["b", 1], where={"kind": "x"}).values.tolist() == [[2, 1], [7, 6]]
    assert read(content, "A", where={"c": 8}).values.tolist() == [[6]]


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("", {}, "no numbers"),
        ("a,b\nNA,NA\n", {}, "no numbers"),
        ("a;b\n1,234;5\n2,500;6\n", {}, "decimals or thousands"),
        ("a;b\n1,5;2.5\n", {}, "mix decimal marks"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", {}, "decimal commas"),
        ("a\n1,5\n2,25\n", {}, "one column with decimal commas"),
        (PLAIN + "1,2,3\n", {}, "Line 5 has 3 cells"),
        (PLAIN + "oops,2\n", {}, "Line 5, column 'a': 'oops'"),
        (PLAIN, {"columns": ["bb"]}, "Did you mean 'b'"),
        (PLAIN, {"where": {"a": 9}}, "No row has"),
        (b"\x89PNG\0\0\1\2\3\4", {}, "binary"),
        (b"\x93NUMPY\1\0", {}, "truncated"),
        (b"PK\3\4 cut", {}, "truncated"),
    ],
)
def test_the_cause_is_named(read, content, options, words):
    with pytest.raises(ValueError, match=words):
        read(content, **options)


def test_binary_formats(tmp_path):
    frame = pd.DataFrame(VALUES, columns=["a", "b"])
    np.save(tmp_path / "1.npy", VALUES)
    np.save(tmp_path / "2.npy", frame.to_records(index=False))
    np.savez(tmp_path / "3.npz", a=frame.a, b=frame.b)
    np.savez(tmp_path / "4.npz", points=VALUES)
    frame.to_excel(tmp_path / "5.xlsx", index=False, startrow=2, startcol=1)
    for path in tmp_path.iterdir():
        assert aj.read_samples(path).values.tolist() == VALUES, path.name
    np.save(tmp_path / "pickled.npy", np.array([{}]))
    with pytest.raises(ValueError, match="pickled"):
        aj.read_samples(tmp_path / "pickled.npy")


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    arrays.arrays(
        np.float64,
        arrays.array_shapes(min_dims=2, max_dims=2, max_side=4),
        elements=strategies.floats(allow_nan=False, allow_infinity=False),
    ),
    strategies.permutations(["=1+1", 'a,"b"', "µm", "@x", "# of cells", "-y"]),
)
def test_tables_survive_a_round_trip(tmp_path_factory, values, names):
    path, names = tmp_path_factory.getbasetemp() / "round-trip.csv", tuple(names[: values.shape[1]])
    points.write_csv(path, names, [values], points.exact_format(values))
    table = aj.read_samples(path)
    assert (table.values.tolist(), table.columns) == (values.tolist(), names)
    assert not any(name[0] in "=+-@" for name in pd.read_csv(path).columns)


@pytest.mark.skipif(not REAL.is_dir(), reason="the public data files are not here")
@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("geyser.csv", {}, (272, 2)),
        ("penguins.csv", {"columns": [2, 3, 4, 5]}, (342, 4)),
        ("DatasaurusDozen-Long.tsv", {"where": {"dataset": "dino"}}, (142, 2)),
        ("acealanme-100-1000", {"columns": ["phi", "psi"]}, (901, 2)),
    ],
)
def test_real_files(name, options, shape):
    assert quietly(aj.read_samples, REAL / name, **options).values.shape == shape


def test_a_title_as_wide_as_the_table_is_not_taken_for_its_header(tmp_path):
    (tmp_path / "a.csv").write_text("Site,North,Spring\n,x,y\n" + "".join(f"r{i},{i}.5,1.5\n" for i in range(9)))
    assert aj.read_samples(tmp_path / "a.csv").columns == ("x", "y")
