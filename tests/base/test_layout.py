import ast
import graphlib
import re
import subprocess
import sys

import grimp
import jax
import jax.numpy as jnp
import pytest
from jaxtyping import jaxtyped

import activejax as aj
from activejax.base.pytree import as_arrays
from activejax.base.shapes import Columns, Mask, PerParticle
from activejax.laws.base import ForceLaw
from activejax.laws.losses import lost_at_end
from activejax.methods.choice import METHODS, resolve
from activejax.planners.base import Request
from tests.conftest import ROOT

pytestmark = pytest.mark.quick


def test_the_tests_mirror_the_package():
    def folders(path):
        return {file.parent.name for file in path.glob("*/__init__.py")}

    assert folders(ROOT / "tests") == folders(ROOT / "activejax") | {"combinations"}
    assert len(list((ROOT / "activejax").glob("*.py"))) <= 6


def test_a_new_process_finds_every_stored_class():
    code = "import activejax as aj; print(aj.load('tests/stored/v1/protocol.aj').particle.name)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "run-and-tumble\n"


@pytest.mark.parametrize("name", sorted(set(METHODS) - {"projected"}))
def test_methods_keep_to_the_shapes_of_their_contract(name):
    particle = aj.AOUP(0.1)
    method = as_arrays(resolve(aj.targets.diamond(), particle, name, Request()).law)

    def check(x, s):
        with jaxtyped("context"):  # binds dim and n
            assert isinstance(x, Columns) and not isinstance(x.T, Columns)
            assert isinstance(method.drift(particle, x, s), Columns) and isinstance(
                lost_at_end(method, particle, x), Mask
            )
            assert not isinstance(method, ForceLaw) or isinstance(method.potential(particle, x, s), PerParticle)

    jax.eval_shape(check, jnp.zeros((2, 5)), jnp.ones(()))


def test_no_module_is_in_an_import_circle():
    """Imports inside functions and for types count too. The package's own `__init__` loads names lazily."""
    graph = grimp.build_graph("activejax", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) - {"activejax"} for name in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100


def test_few_private_names_are_used_by_other_objects():
    def is_foreign(node):
        is_private = isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr)
        return is_private and getattr(node.value, "id", None) not in ("self", "cls")

    trees = (ast.parse(path.read_text()) for path in (ROOT / "activejax").rglob("*.py"))
    assert 0 < sum(bool(is_foreign(node)) for tree in trees for node in ast.walk(tree)) < 60
