"""The flags that several commands share."""

from collections.abc import Callable
from pathlib import Path

import click

from activejax.laws.choice import NAMES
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


def section(title: str, *options: Decorator) -> Decorator:
    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for option in reversed(options):
            command = option(command)
            for parameter in vars(command)["__click_params__"][-1:]:
                parameter.section = title
        return command

    return decorate


seed_option = click.option("--seed", type=click.IntRange(0, 2**31 - 1), default=0, help="The random seed.")
count_option = section("Run", click.option("--n", "-n", type=int, default=10_000, help="The number of particles."))
duration_option = section(
    "Run", click.option("--T", "T", type=float, help="The duration.  [default: chosen from the target]")
)
format_option = section(
    "Output", click.option("--format", type=click.Choice(["csv", "npy"]), default="csv", help="Of the samples.")
)
target_options = section(
    "Target",
    click.option(
        "--target",
        help=f"file.py:function (a log-density or a NumPyro model), a picture, a tabulated surface, "
        f"the folder of a diffusers pipeline, a saved .aj file, or: {', '.join(NAMED)}.",
    ),
    click.option("--dim", type=int, help="The dimension of a function.  [default: that of --bounds, or 2]"),
    click.option("--bounds", help="Where a function's mass lies, as low:high for each axis: -2:2,0:5"),
    click.option("--support", help="A function's limits, as low:high for each axis: 0:inf,0:1"),
    click.option("--periodic", help="Which axes are periodic: yes, no, or one of those for each axis."),
    click.option("--like", help="The name, in the function's file, of an example of the tree that it takes."),
    click.option("--batched", is_flag=True, default=None, help="The function takes many points at once."),
    click.option(
        "--coordinates",
        type=click.Choice(["auto", "physical"]),
        help="Whether particles may move in easier ones.  [default: auto; physical to calibrate or export]",
    ),
    click.option("--kT", "kT", type=float, help="Take a tabulated surface as a free energy, at this temperature."),
    click.option("--given", help="For a model with conditions: a label, or amounts with commas between."),
    click.option("--guidance", type=float, help="How much to exaggerate that condition.  [default: 1]"),
    click.option("--background", type=float, help="A picture's density without ink, over its greatest.  [default: 0]"),
    click.option("--width", type=float, help="A picture's width, in units of length.  [default: 10]"),
    click.option(
        "--ink", type=click.Choice(["auto", "dark", "light"]), help="What is mass in a picture.  [default: auto]"
    ),
)
particle_options = section(
    "Swimmer",
    click.option("--particle", help=f"{', '.join(PARTICLES)}, or the file from activejax fit.  [default: aoup]"),
    click.option("--tau", type=float, help="The persistence time.  [default: one that suits the target]"),
    click.option("--D", "D", type=float, help="The active diffusivity.  [default: 1]"),
    click.option("--D-thermal", "D_thermal", type=float, help="The thermal diffusivity.  [default: 0]"),
    click.option("--speed", type=float, help="With one of the next two, in place of --tau and --D."),
    click.option("--tumble-rate", type=float, help="Of a run-and-tumble particle."),
    click.option("--rotational-diffusivity", type=float, help="Of an active Brownian particle."),
)
unit_options = section(
    "Physical units",
    click.option("--drag", type=float, help="In pN·s/µm. With --temperature, lengths are µm and times are seconds."),
    click.option("--temperature", type=float, help="In kelvin."),
)
tracks_options = section(
    "Output",
    click.option(
        "--tracks",
        type=click.IntRange(2, 100_000),
        help="Also write this many evenly timed frames of every trajectory.",
    ),
    click.option(
        "--tracks-format", type=click.Choice(["csv", "gsd"]), default="csv", help="For trackpy, or for OVITO."
    ),
)
text_options = section(
    "Text format",
    click.option("--separator", help="Between cells, if the file is ambiguous. Write tab for a tab."),
    click.option("--decimal", help="The decimal mark, if the file is ambiguous."),
    click.option("--encoding", help="Of the text, if the file is ambiguous."),
)
table_options = section(
    "Data",
    click.option("--columns", help="Names, or numbers from 0, with commas between.  [default: all numeric ones]"),
    click.option("--where", multiple=True, help="Keep the rows with COLUMN=VALUE. May be repeated."),
)


def method_options(default: str) -> Decorator:
    return section(
        "Run",
        click.option("--method", default=default, help=f"{', '.join(NAMES)}, or a protocol's file."),
        click.option("--drive", type=float, help="Of the driven law.  [default: the least that is accurate]"),
    )


def output_options(command: str) -> Decorator:
    return section(
        "Output",
        click.option("--out", default=f"runs/{command}", type=click.Path(path_type=Path), help="The output folder."),
        click.option("--overwrite", is_flag=True, help="Replace an earlier run's files in that folder."),
    )
