"""From flags to the table, target, particle and method that they stand for."""

import os
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import activejax as aj
from activejax.base import checks
from activejax.cli.config import split_function
from activejax.cli.output import shows_progress
from activejax.densities.target import Target
from activejax.laws.base import Steering
from activejax.laws.choice import NAMES
from activejax.laws.schedule import suitable_tau
from activejax.particles import PARTICLES, Particle
from activejax.sources.gallery import NAMED, SLOW_DIMS
from activejax.storage.opening import existing_file

DimCheck = Callable[[int], None]
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".xvg", ".xlsx", ".npy", ".npz")
_PICTURES = (".png", ".jpg", ".jpeg", ".gif", ".bmp", ".tif", ".tiff", ".webp", ".pgm", ".ppm")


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


def target_from(flags: dict[str, Any], check_dim: DimCheck = lambda dim: None) -> Target:
    """`check_dim` can refuse a target before minutes are spent on building it."""
    spec = flags["target"]
    if spec is None:
        raise ValueError("No target was given. Pass one, as in --target diamond.")
    file, function = split_function(spec)
    is_picture = Path(spec).suffix.lower() in _PICTURES
    applicable = {"dim": function, "bounds": function, "width": is_picture, "ink": is_picture}
    for name, applies in applicable.items():
        if flags[name] is not None and not applies:
            raise ValueError(f"--{name} does not apply to the target {spec!r}. Leave it out.")
    if function:
        return _function_target(file, function[1:], flags, check_dim)
    if is_picture:
        return aj.from_image(spec, **{name: flags[name] for name in ("width", "ink") if flags[name] is not None})
    if spec.endswith(".py"):
        raise ValueError(f"Name the function too, as in {spec}:log_density.")
    if Path(spec).suffix.lower() in _TABLES:
        raise ValueError(f"{spec} is data, not a target. Learn one from it first: activejax train {spec}")
    if spec not in NAMED and (Path(spec).suffix or os.path.isfile(spec)):
        loaded = _saved(spec, "--target takes a name, file.py:function, a picture such as a PNG, or an .aj file.")
        target = getattr(loaded, "target", loaded)
        if not isinstance(target, Target):
            raise ValueError(f"{spec} holds a result, not a target. Pass a model or a protocol.")
        return target
    name = checks.choice("target", spec.lower().replace("_", "-"), NAMED)
    if name in SLOW_DIMS:
        check_dim(SLOW_DIMS[name])
    return NAMED[name]()


def _saved(path: str, usage: str) -> Any:
    try:
        return aj.load(path)
    except ValueError as error:
        raise ValueError(str(error) if path.endswith(".aj") else f"Cannot use {path}. {usage}") from None


def _function_target(file: str, name: str, flags: dict[str, Any], check_dim: DimCheck) -> Target:
    path = existing_file(file)
    sys.path.insert(0, str(path.parent))  # as when the file is run, so that it finds its neighbours
    try:
        namespace = runpy.run_path(file, run_name=path.stem)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{file} failed when it was run: {type(error).__name__}: {error}. Mend the file.") from None
    found = namespace[checks.choice(f"name in {file}:", name, (key for key in namespace if not key.startswith("__")))]
    if isinstance(found, Target):
        return found
    try:
        bounds = flags["bounds"] and [[float(end) for end in pair.split(":")] for pair in flags["bounds"].split(",")]
    except ValueError:
        raise ValueError(f"--bounds takes low:high for each axis, as in -2:2,0:5, not {flags['bounds']!r}.") from None
    if flags["dim"] is None and not bounds:
        click.echo(f"Taking {name} to be 2-dimensional. Pass --dim if it is not.", err=True)
    dim = flags["dim"] if flags["dim"] is not None else len(bounds) if bounds else 2
    check_dim(dim)
    return aj.from_log_density(found, dim, bounds=bounds, progress=shows_progress())


def _check_numbers(flags: dict[str, Any]) -> None:
    """Before a target is built, which can take minutes."""
    for name in ("tau", "D", "D_thermal", "speed", "tumble_rate", "rotational_diffusivity", "T", "drive"):
        if flags.get(name) is not None:
            checks.positive(name, flags[name], or_zero=name == "D_thermal")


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


def _forget_outdated_choices(flags: dict[str, Any]) -> None:
    """A drive in a config belongs to the method there, and goes when a flag names another."""
    source = click.get_current_context().get_parameter_source
    if source("drive") is click.core.ParameterSource.DEFAULT_MAP and flags["method"] not in ("driven", "auto"):
        flags["drive"] = None


def setting_from(flags: dict[str, Any], check_dim: DimCheck) -> tuple[Target, Particle, str | Steering]:
    """A protocol supplies the target and the particle that the flags leave out."""
    _check_numbers(flags)
    _forget_outdated_choices(flags)
    method = flags.get("method", "shifted")
    if method not in NAMES and (Path(method).suffix or os.path.isfile(method)):
        protocol = _saved(
            method, "--method takes a name, or a protocol's .aj file. An export goes to activejax replay."
        )
        if not isinstance(protocol, aj.Protocol):
            raise ValueError(f"{method} holds no protocol. Make one with activejax calibrate.")
        target = protocol.target if flags["target"] is None else target_from(flags, check_dim)
        return target, _particle_from(flags, target, protocol.particle), protocol
    checks.choice("method", method, NAMES)
    target = target_from(flags, check_dim)
    return target, _particle_from(flags, target, None), method


def particle_settings(particle: Particle) -> dict[str, Any]:
    return {
        "particle": particle.name,
        **vars(particle),
        "speed": None,
        "tumble_rate": None,
        "rotational_diffusivity": None,
    }
