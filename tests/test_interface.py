"""What is in interface.txt is released: it may gain lines and keywords, but may lose none."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import jax
import numpy as np

import activejax as aj
from activejax.cli.main import group
from activejax.control.design.designed import Designed
from activejax.densities.fitted import Fitted
from activejax.densities.learned import Learned
from activejax.engine.stepping import State
from activejax.judging.comparison import Measurement
from activejax.lab.swimmer_fit import ParticleFit
from activejax.methods.base import Steering
from activejax.readers.reading import Samples
from activejax.readers.tracks import Tracks
from activejax.sampling.simulation import Simulation
from activejax.storage.registry import Saveable
from tests.conftest import ROOT

PINNED = (ROOT / "tests" / "interface.txt").read_text()
RETURNED = {
    "train(...)": Learned,
    "from_log_density(...)": Fitted,
    "read_samples(...)": Samples,
    "metrics.compare(...)[name]": Measurement,
    "read_tracks(...)": Tracks,
    "fit_particle(...)": ParticleFit,
    "design(...)": Designed,
    "simulation(...)": Simulation,
    "simulation(...).init(...)": State,
}


def public_objects():
    for module in (aj, aj.targets, aj.metrics, aj.networks, aj.plots):
        for name in module.__all__:
            if callable(thing := getattr(module, name)):
                yield f"{module.__name__}.{name}", thing


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters]))


def is_public(name, member):
    """The package's parts ask each other for plain names too. A member is public once it is pinned."""
    return re.search(rf"^{re.escape(name)}\.{member}\b", PINNED, re.MULTILINE) is not None


def members(name, kind):
    own = {member for base in kind.__mro__ for member in [*vars(base), *inspect.get_annotations(base)]}
    inherited = set() if kind is aj.Target else {"dim", *dir(aj.Target if issubclass(kind, aj.Target) else tuple)}
    for member in sorted(own - inherited):
        value = getattr(kind, member, None)
        if is_public(name, member):
            yield f"{name}.{member}" + (signature(value) if callable(value) and not inspect.isclass(value) else "")


def interface():
    for name, thing in public_objects():
        made_for_users = thing in (aj.Target, aj.Protocol, aj.Result, aj.Method, aj.ActivejaxWarning)
        yield name + ("" if made_for_users else signature(thing.__init__ if ".networks." in name else thing))
        if inspect.isclass(thing) and thing is not aj.ActivejaxWarning and ".networks." not in name:
            yield from members(name, thing)
    for call, returned in RETURNED.items():
        yield from members(f"activejax.{call}", returned)
    for name in group.list_commands(None):
        for parameter in group.get_command(None, name).params:
            default = parameter.to_info_dict()["default"]
            yield f"activejax {name} {' '.join(parameter.opts + parameter.secondary_opts)}" + (
                f" = {default}" if default else ""
            )


def test_the_interface_is_pinned():
    assert list(interface()) == PINNED.splitlines()


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    reference = "".join(path.read_text() for path in (ROOT / "docs" / "reference").iterdir())
    for name, thing in public_objects():
        assert thing.__doc__ and name.rpartition(".")[2] in page, name
        assert f"::: {name}\n" in reference, name


def test_every_argument_is_documented():
    things = [
        thing
        for _, thing in public_objects()
        if thing not in (aj.Target, aj.Protocol, aj.Result, aj.Method, aj.PhaseSpace, aj.ActivejaxWarning)
    ]
    kinds = [(name, kind) for name, kind in public_objects() if inspect.isclass(kind) and ".networks." not in name]
    kinds += [(f"activejax.{call}", RETURNED[call]) for call in ("train(...)", "simulation(...)")]
    things += [
        method
        for name, kind in kinds
        if issubclass(kind, Saveable | Steering)
        for member, method in inspect.getmembers(kind, callable)
        if is_public(name, member)
    ]
    for thing in things:
        described = re.findall(
            r"\w+", " ".join(re.findall(r"^    ([\w, *]+):", inspect.getdoc(thing) or "", re.MULTILINE))
        )
        assert set(inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters) <= {
            "self",
            *described,
        }, thing


def test_the_examples_in_docstrings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, names = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), {"aj": aj, "jax": jax, "np": np, "Path": Path}
    for name, thing in public_objects():
        for test in doctest.DocTestFinder().find(thing, name, globs=names):
            runner.run(test)
    assert runner.tries > 15 and not runner.failures


def test_each_help_has_sections_and_ends_with_an_example_that_parses(command):
    for name in group.list_commands(None):
        flags, _, example = command(f"{name} --help")[1].partition("Example:\n")
        assert max(part.count("\n  -") for part in flags.split("\n\n")) <= 14
        words = shlex.split(example.replace("\\\n", " "))
        assert words[:2] == ["activejax", name] and group.get_command(None, name).make_context(name, words[2:])
