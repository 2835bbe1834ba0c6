"""The code in the README, the docs and the notebooks runs, at a small size."""

import ast
import json
import re
import shlex
import warnings

import pytest

import activejax as aj
from activejax.cli.main import group
from tests.conftest import ROOT, quietly

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def python_in(path):
    if path.suffix == ".md":
        return blocks(path, "python")
    cells = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    return ["".join(line for line in cell["source"] if not line.startswith("%")) for cell in cells]


@pytest.mark.examples
@pytest.mark.parametrize(
    "path",
    [path for path in PAGES + NOTEBOOKS if python_in(path) and path.name not in ("extending.md", "stepping.md")],
    ids=lambda path: path.name,
)
def test_python_runs(path, tmp_path, monkeypatch):
    def shrunk(call, **small):
        return lambda *args, **kwargs: call(*args, **{**kwargs, **small})

    def fewer(call):
        return lambda *args, **kwargs: call(*args[:-1], min(args[-1], 256), **kwargs)

    export, coarse = aj.export, {"frame_rate": 0.2, "pixel_size": 4.0}
    small = {
        "sample": fewer(aj.sample),
        "sample_to_file": fewer(aj.sample_to_file),
        "replay": fewer(aj.replay),
        "train": shrunk(aj.train, steps=10, batch_size=8),
        "calibrate": shrunk(aj.calibrate, pilots=1000),
        "export": lambda *args, **kwargs: export(*args, **kwargs, **({} if hasattr(args[-1], "apparatus") else coarse)),
    }
    for name, call in small.items():
        monkeypatch.setitem(vars(aj), name, call)
    monkeypatch.setattr("activejax.lab.trajectory_bounds._REFERENCE_DRAWS", 2048)
    monkeypatch.setattr("activejax.judging.precision_recall._CLUSTERINGS", 1)
    monkeypatch.setattr("activejax.control.design.held_light.ROUNDS", 2)
    monkeypatch.setattr("activejax.pilots.transporting.PILOTS", 2**14)
    monkeypatch.setattr("activejax.pilots.transporting.journey.AVERAGED", 10)
    monkeypatch.setattr("activejax.control.design.approach._PILOTS", 512)
    monkeypatch.setattr("activejax.control.design.accuracy._CHECKED", 256)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)  # which the notebooks replace
    namespace = {}
    for code in python_in(path):
        code = code.replace("jax.random.key(0), 64, 600.0", "jax.random.key(0), 16, 1.0")  # a crowd of 256
        code = code.replace("SEEDS, STEPS, N = 3, 6000, 20_000", "SEEDS, STEPS, N = 1, 20, 256")
        quietly(exec, compile(code, path.name, "exec"), namespace)
    assert "aj" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_resolve(page):
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["activejax"] and not any(word.endswith(".toml") for word in words):
            group.get_command(None, words[1]).make_context(words[1], words[2:])
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_teaches_and_has_its_pictures(path):
    cells = json.loads(path.read_text())["cells"]
    outputs = [output for cell in cells for output in cell.get("outputs", ())]
    assert sum(len("".join(cell["source"]).split()) for cell in cells if cell["cell_type"] == "markdown") >= 300
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not any(output["output_type"] == "error" or output.get("name") == "stderr" for output in outputs)


def test_the_architecture_names_only_files_that_exist():
    names = re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs" / "architecture.md").read_text())
    folders = [ROOT, *(path.parent for path in (ROOT / "activejax").rglob("__init__.py"))]
    assert len(names) > 30 and {name for name in names if not any((one / name).exists() for one in folders)} <= {
        "site/"
    }


def test_the_benchmarks_import_only_what_exists():
    """No test runs them, so a renamed part would break them unseen."""
    trees = [ast.parse(path.read_text()) for path in (ROOT / "benchmarks").glob("*.py")]
    imports = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    ours = [node for node in imports if node.module.startswith(("activejax", "tests"))]
    assert len(ours) > 20
    exec(compile(ast.Module(ours, []), "benchmarks", "exec"), {})
