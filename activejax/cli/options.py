"""The flags that several commands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from activejax.cli.config import config_option
from activejax.methods.choice import NAMES
from activejax.particles import PARTICLES
from activejax.sources.gallery import NAMED

Decorator = Callable[[Callable[..., None]], Callable[..., None]]
_GENERAL = "General"


class Command(click.Command):
    """Lists its flags in sections."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                sections.setdefault(getattr(parameter, "section", _GENERAL), []).append(record)
        for title in sorted(sections, key=lambda title: title == _GENERAL):
            with formatter.section(title):
                formatter.write_dl(sections[title])

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Example"):
            formatter.write("".join(f"  {line}\n" for line in str(self.epilog).splitlines()))


class Flag(click.Option):
    def __init__(self, *arguments: Any, section: str, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.section = section


def section(title: str) -> Callable[..., Decorator]:
    """Like `click.option`, for the flags of one section."""
    return functools.partial(click.option, cls=Flag, section=title)


def together(*options: Decorator) -> Decorator:
    return lambda command: functools.reduce(lambda inner, option: option(inner), reversed(options), command)


def command(name: str) -> Callable[[Callable[..., None]], click.Command]:
    return lambda function: click.command(name, cls=Command)(config_option(function))


target, swimmer, units, run = map(section, ("Target", "Swimmer", "Physical units", "Run"))
output, data, text = map(section, ("Output", "Data", "Text format"))


seed_option = click.option("--seed", type=click.IntRange(0, 2**31 - 1), default=0, help="The random seed.")
count_option = run("--n", "-n", type=int, default=10_000, help="The number of particles.")
duration_option = run("--T", "T", type=float, help="The duration.  [default: chosen from the target]")
format_option = output("--format", type=click.Choice(["csv", "npy"]), default="csv", help="Of the samples.")
target_options = together(
    target(
        "--target",
        help=f"file.py:function (a log-density or a NumPyro model), a picture, a tabulated surface, "
        f"the folder of a diffusers pipeline, a saved .aj file, or: {', '.join(NAMED)}.",
    ),
    target("--dim", type=int, help="The dimension of a function.  [default: that of --bounds, or 2]"),
    target("--bounds", help="Where a function's mass lies, as low:high for each axis: -2:2,0:5"),
    target("--support", help="A function's limits, as low:high for each axis: 0:inf,0:1"),
    target("--periodic", help="Which axes are periodic: yes, no, or one of those for each axis."),
    target("--like", help="The name, in the function's file, of an example of the tree that it takes."),
    target("--batched", is_flag=True, default=None, help="The function takes many points at once."),
    target(
        "--coordinates",
        type=click.Choice(["auto", "physical"]),
        help="Whether particles may move in easier ones.  [default: auto; physical to calibrate or export]",
    ),
    target("--kT", "kT", type=float, help="Take a tabulated surface as a free energy, at this temperature."),
    target("--given", help="For a model with conditions: a label, or amounts with commas between."),
    target("--guidance", type=float, help="How much to exaggerate that condition.  [default: 1]"),
    target("--background", type=float, help="A picture's density without ink, over its greatest.  [default: 0]"),
    target("--width", type=float, help="A picture's width, in units of length.  [default: 10]"),
    target("--ink", type=click.Choice(["auto", "dark", "light"]), help="What is mass in a picture.  [default: auto]"),
)
particle_options = together(
    swimmer(
        "--particle",
        help=f"{', '.join(PARTICLES)}, or a saved swimmer or population, as from activejax fit.  [default: aoup]",
    ),
    swimmer("--tau", type=float, help="The persistence time.  [default: one that suits the target]"),
    swimmer("--D", "D", type=float, help="The active diffusivity.  [default: 1]"),
    swimmer("--D-thermal", "D_thermal", type=float, help="The thermal diffusivity.  [default: 0]"),
    swimmer("--speed", type=float, help="With one of the next two, in place of --tau and --D."),
    swimmer("--tumble-rate", type=float, help="Of a run-and-tumble particle."),
    swimmer("--rotational-diffusivity", type=float, help="Of an active Brownian particle."),
    swimmer("--angular-velocity", type=float, help="Of a chiral active Brownian particle, in 2-D.  [default: 0]"),
    swimmer("--inertia", type=float, help="The mass over the drag, which is a time.  [default: 0]"),
)
unit_options = together(
    units("--drag", type=float, help="In pN·s/µm. With --temperature, lengths are µm and times are seconds."),
    units("--temperature", type=float, help="In kelvin."),
)
tracks_options = together(
    output(
        "--tracks",
        type=click.IntRange(2, 100_000),
        help="Also write this many evenly timed frames of every trajectory.",
    ),
    output("--tracks-format", type=click.Choice(["csv", "gsd"]), default="csv", help="For trackpy, or for OVITO."),
)
text_options = together(
    text("--separator", help="Between cells, if the file is ambiguous. Write tab for a tab."),
    text("--decimal", help="The decimal mark, if the file is ambiguous."),
    text("--encoding", help="Of the text, if the file is ambiguous."),
)
table_options = together(
    data("--columns", help="Names, or numbers from 0, with commas between.  [default: all numeric ones]"),
    data("--where", multiple=True, help="Keep the rows with COLUMN=VALUE. May be repeated."),
)


def method_options(default: str) -> Decorator:
    return together(
        run("--method", default=default, help=f"{', '.join(NAMES)}, or a protocol's file."),
        run("--drive", type=float, help="Of the driven or the projected law.  [default: the least that is accurate]"),
    )


def output_options(command: str) -> Decorator:
    return together(
        output("--out", default=f"runs/{command}", type=click.Path(path_type=Path), help="The output folder."),
        output("--overwrite", is_flag=True, help="Replace an earlier run's files in that folder."),
    )
