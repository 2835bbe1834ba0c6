"""The flags that name a target, a particle and a method, and the objects they stand for."""

import os
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import activejax as aj
from activejax import _checks
from activejax.cli.config import split_function
from activejax.cli.output import shows_progress
from activejax.files.atomic import existing_file
from activejax.methods import METHODS
from activejax.methods.base import Method
from activejax.particles import PARTICLES, Particle
from activejax.schedule import suitable_tau
from activejax.targets.base import Target
from activejax.targets.gallery import NAMED

Decorator = Callable[[Callable[..., None]], Callable[..., None]]
_PICTURES = (".png", ".jpg", ".jpeg", ".gif", ".bmp", ".tif", ".tiff", ".webp", ".pgm", ".ppm")


def _together(*options: Decorator) -> Decorator:
    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


seed_option = click.option("--seed", type=click.IntRange(0, 2**31 - 1), default=0, help="The random seed.")
count_option = click.option("--n", "-n", type=int, default=10_000, help="The number of particles.")
method_option = click.option("--method", default="shifted", help=f"{', '.join(METHODS)}, or a protocol's file.")
duration_option = click.option("--T", "T", type=float, help="The duration.  [default: chosen from the target]")
format_option = click.option("--format", type=click.Choice(["csv", "npy"]), default="csv", help="Of the samples.")
target_options = _together(
    click.option(
        "--target",
        help=f"file.py:function (a log-density), a picture, a saved .aj file, or: {', '.join(NAMED)}.",
    ),
    click.option("--dim", type=int, help="The dimension of a function.  [default: that of --bounds, or 2]"),
    click.option("--bounds", help="Where a function's mass lies, as low:high for each axis: -2:2,0:5"),
    click.option("--width", type=float, help="A picture's width, in units of length.  [default: 10]"),
    click.option(
        "--ink",
        type=click.Choice(["auto", "dark", "light"]),
        help="What is mass in a picture.  [default: auto]",
    ),
)
particle_options = _together(
    click.option("--particle", type=click.Choice(list(PARTICLES)), help="The swimmer.  [default: aoup]"),
    click.option("--tau", type=float, help="The persistence time.  [default: one that suits the target]"),
    click.option("--D", "D", type=float, help="The active diffusivity.  [default: 1]"),
    click.option("--D-thermal", "D_thermal", type=float, help="The thermal diffusivity.  [default: 0]"),
    click.option("--speed", type=float, help="With one of the next two, in place of --tau and --D."),
    click.option("--tumble-rate", type=float, help="Of a run-and-tumble particle."),
    click.option("--rotational-diffusivity", type=float, help="Of an active Brownian particle."),
)
table_options = _together(
    click.option("--columns", help="Names, or numbers from 0, with commas between.  [default: all numeric ones]"),
    click.option("--where", multiple=True, help="Keep the rows with COLUMN=VALUE. May be repeated."),
    click.option("--separator", help="Between cells, if the file is ambiguous. Write tab for a tab."),
    click.option("--decimal", help="The decimal mark, if the file is ambiguous."),
    click.option("--encoding", help="Of the text, if the file is ambiguous."),
)


def table_from(path: str, flags: dict[str, Any]) -> Any:
    if not all("=" in condition for condition in flags["where"]):
        raise ValueError("--where takes COLUMN=VALUE, as in --where dataset=dino.")
    return aj.read_samples(
        path,
        flags["columns"] and [name.strip() for name in flags["columns"].split(",")],
        where=dict(condition.split("=", 1) for condition in flags["where"]),
        separator="\t" if flags["separator"] == "tab" else flags["separator"],
        decimal=flags["decimal"],
        encoding=flags["encoding"],
    )


def target_from(flags: dict[str, Any]) -> Target:
    spec = flags["target"]
    if spec is None:
        raise ValueError("No target was given. Pass one, as in --target diamond.")
    file, function = split_function(spec)
    is_picture = Path(spec).suffix.lower() in _PICTURES
    for name, applies in {
        "dim": function,
        "bounds": function,
        "width": is_picture,
        "ink": is_picture,
    }.items():
        if flags[name] is not None and not applies:
            raise ValueError(f"--{name} does not apply to the target {spec!r}. Leave it out.")
    if function:
        return _function_target(file, function[1:], flags)
    if is_picture:
        return aj.from_image(spec, **{name: flags[name] for name in ("width", "ink") if flags[name] is not None})
    if spec.endswith(".py"):
        raise ValueError(f"Name the function too, as in {spec}:log_density.")
    if spec not in NAMED and (Path(spec).suffix or os.path.isfile(spec)):
        loaded = aj.load(spec)
        target = getattr(loaded, "target", loaded)
        if not isinstance(target, Target):
            raise ValueError(f"{spec} holds a result, not a target. Pass a model or a protocol.")
        return target
    return NAMED[_checks.choice("target", spec.lower().replace("_", "-"), NAMED)]()


def _function_target(file: str, name: str, flags: dict[str, Any]) -> Target:
    path = existing_file(file)
    sys.path.insert(0, str(path.parent))  # as when the file is run, so that it finds its neighbours
    try:
        namespace = runpy.run_path(file, run_name=path.stem)
    except Exception as error:
        raise ValueError(f"{file} failed when it was run: {type(error).__name__}: {error}. Mend the file.") from None
    found = namespace[_checks.choice(f"name in {file}:", name, (key for key in namespace if not key.startswith("__")))]
    if isinstance(found, Target):
        return found
    try:
        bounds = flags["bounds"] and [[float(end) for end in pair.split(":")] for pair in flags["bounds"].split(",")]
    except ValueError:
        raise ValueError(f"--bounds takes low:high for each axis, as in -2:2,0:5, not {flags['bounds']!r}.") from None
    if flags["dim"] is None and not bounds:
        click.echo(f"Taking {name} to be 2-dimensional. Pass --dim if it is not.", err=True)
    dim = flags["dim"] if flags["dim"] is not None else len(bounds) if bounds else 2
    return aj.from_log_density(found, dim, bounds=bounds, progress=shows_progress())


def _check_particle_flags(flags: dict[str, Any]) -> None:
    """Before a target is built, which can take minutes."""
    for name in ("tau", "D", "D_thermal", "speed", "tumble_rate", "rotational_diffusivity", "T"):
        if flags[name] is not None:
            _checks.positive(name, flags[name], or_zero=name == "D_thermal")


def _particle_from(flags: dict[str, Any], target: Target, default: Particle | None) -> Particle:
    rates: dict[str, Any] = {"tumble_rate": aj.RunAndTumble, "rotational_diffusivity": aj.ActiveBrownian}
    given = [name for name in rates if flags[name] is not None]
    if flags["speed"] is not None or given:
        if flags["speed"] is None or len(given) != 1 or flags["tau"] is not None or flags["D"] is not None:
            raise ValueError(
                "Give --speed with one of --tumble-rate and --rotational-diffusivity, and no --tau or --D."
            )
        kind = rates[given[0]]
        if flags["particle"] not in (None, kind.name):
            raise ValueError(f"--{given[0].replace('_', '-')} describes a {kind.name} particle. Leave out --particle.")
        return kind.from_speed(flags["speed"], flags[given[0]], target.dim, flags["D_thermal"] or 0.0)
    values: dict[str, Any] = vars(default) if default else {"tau": None, "D": 1.0, "D_thermal": 0.0}
    values = {name: value if flags[name] is None else flags[name] for name, value in values.items()}
    values["tau"] = values["tau"] or suitable_tau(target, values["D"])
    return PARTICLES[flags["particle"] or (default.name if default else "aoup")](**values)


def setting_from(flags: dict[str, Any]) -> tuple[Target, Particle, str | Method]:
    """A protocol supplies the target and the particle that the flags leave out."""
    _check_particle_flags(flags)
    method = flags.get("method", "shifted")
    if method not in METHODS and (Path(method).suffix or os.path.isfile(method)):
        protocol = aj.load(method)
        if not isinstance(protocol, aj.Protocol):
            raise ValueError(f"{method} holds no protocol. Make one with activejax calibrate.")
        target = protocol.target if flags["target"] is None else target_from(flags)
        return target, _particle_from(flags, target, protocol.particle), protocol
    _checks.choice("method", method, METHODS)
    target = target_from(flags)
    return target, _particle_from(flags, target, None), method


def particle_settings(particle: Particle) -> dict[str, Any]:
    return {
        "particle": particle.name,
        **vars(particle),
        "speed": None,
        "tumble_rate": None,
        "rotational_diffusivity": None,
    }
