"""What is in interface.txt is released: lines may be added to it, but none may change or go."""

import inspect

import activejax as aj
from activejax.cli.main import group
from tests.conftest import ROOT


def public_objects():
    for module in (aj, aj.targets, aj.metrics, aj.networks, aj.plots):
        for name in module.__all__:
            if callable(thing := getattr(module, name)):
                yield f"{module.__name__}.{name}", thing


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters]))


def interface():
    for name, thing in public_objects():
        made_for_users = thing in (aj.Target, aj.Protocol, aj.Result, aj.ActivejaxWarning)
        yield name + ("" if made_for_users else signature(thing.__init__ if ".networks." in name else thing))
        if inspect.isclass(thing) and thing is not aj.ActivejaxWarning and ".networks." not in name:
            for member in sorted({*dir(thing), *getattr(thing, "__dataclass_fields__", ())}):
                value = getattr(thing, member, None)
                if not member.startswith("_"):
                    yield f"{name}.{member}" + (signature(value) if inspect.isroutine(value) else "")
    for name in group.list_commands(None):
        for parameter in group.get_command(None, name).params:
            default = parameter.to_info_dict()["default"]
            yield f"activejax {name} {' '.join(parameter.opts + parameter.secondary_opts)}" + (
                f" = {default}" if default else ""
            )


def test_the_interface_is_pinned():
    assert list(interface()) == (ROOT / "tests" / "interface.txt").read_text().splitlines()


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    for name, thing in public_objects():
        assert thing.__doc__ and name.rpartition(".")[2] in page, name
