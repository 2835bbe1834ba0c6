"""From flags to the table, particle and method that they stand for."""

import os
from pathlib import Path

import click
from click.core import ParameterSource

import activejax as aj
from activejax.base import checks
from activejax.cli.config import Given
from activejax.cli.named_targets import DimCheck, saved, target_from
from activejax.densities.target import Target
from activejax.methods.base import Steering
from activejax.methods.choice import DEFAULT_LAW, NAMES
from activejax.particles import PARTICLES, Particle
from activejax.planners.noise_path import suitable_tau
from activejax.readers.reading import Samples

_SWIMMER_NUMBERS = ("tau", "D", "D_thermal", "inertia", "angular_velocity")
_BY_SPEED = ("speed", "tumble_rate", "rotational_diffusivity")


def table_from(path: str, flags: Given) -> Samples:
    return aj.read_samples(path, names_in(flags["columns"]), **table_keywords(flags))


def names_in(text: str | None) -> list[str] | None:
    return [name.strip() for name in text.split(",")] if text else None


def table_keywords(flags: Given) -> Given:
    if not all("=" in condition for condition in flags["where"]):
        raise ValueError("--where takes COLUMN=VALUE, as in --where dataset=dino.")
    return {"where": dict(condition.split("=", 1) for condition in flags["where"]), **text_keywords(flags)}


def text_keywords(flags: Given) -> Given:
    separator = "\t" if flags["separator"] == "tab" else flags["separator"]
    return {"separator": separator, "decimal": flags["decimal"], "encoding": flags["encoding"]}


def _check_numbers(flags: Given) -> None:
    """Before a target is built, which can take minutes."""
    for name in (*_SWIMMER_NUMBERS, *_BY_SPEED, "T", "drive"):
        if flags.get(name) is not None and name != "angular_velocity":
            checks.positive(name, flags[name], or_zero=name in ("D_thermal", "inertia"))


def saved_particle(path: str) -> Particle:
    particle = saved(path, "--particle takes a name, or the particle.aj that activejax fit writes.")
    if not isinstance(particle, Particle):
        raise ValueError(f"{path} holds no particle. Make one with activejax fit.")
    return particle


def _particle_from(flags: Given, target: Target, default: Particle | None) -> Particle:
    name = flags["particle"]
    if name is not None and name not in PARTICLES:
        if not Path(name).suffix:
            checks.choice("particle", name, PARTICLES)
        default, name = saved_particle(name), None
    numbers = {key: flags[key] for key in _SWIMMER_NUMBERS if flags[key] is not None}
    if any(flags[key] is not None for key in _BY_SPEED):
        return _from_speed(flags, name, numbers, target.dim)
    if isinstance(default, aj.Population) and name is None:
        if numbers:
            raise ValueError(f"A population's kinds have their own {next(iter(numbers))}. Leave that flag out.")
        return default
    kind = PARTICLES[
        name or (default.name if default else "active-brownian" if "angular_velocity" in numbers else "aoup")
    ]
    known = {} if default is None else {key: getattr(default, key) for key in _SWIMMER_NUMBERS if hasattr(default, key)}
    values = _accepted(kind, {"D": 1.0} | known | numbers)
    return kind(**{"tau": values.get("tau") or suitable_tau(target, values["D"])} | values)


def _from_speed(flags: Given, name: str | None, numbers: Given, dim: int) -> Particle:
    kinds: Given = {"tumble_rate": aj.RunAndTumble, "rotational_diffusivity": aj.ActiveBrownian}
    given = [rate for rate in kinds if flags[rate] is not None]
    if flags["speed"] is None or len(given) != 1 or "tau" in numbers or "D" in numbers:
        raise ValueError("Give --speed with --tumble-rate or --rotational-diffusivity, and no --tau or --D.")
    kind = kinds[given[0]]
    if name not in (None, kind.name):
        raise ValueError(f"--{given[0].replace('_', '-')} describes a {kind.name} particle. Leave out --particle.")
    return kind.from_speed(flags["speed"], flags[given[0]], dim, **_accepted(kind, numbers))


def _accepted(kind: type[Particle], numbers: Given) -> Given:
    if kind is not aj.ActiveBrownian and numbers.get("angular_velocity"):
        raise ValueError("Only an active Brownian particle has an angular velocity. Use --particle active-brownian.")
    return {key: value for key, value in numbers.items() if key != "angular_velocity" or value}


def _forget_outdated_choices(flags: Given) -> None:
    """A drive in a config belongs to the method there, and goes when a flag names another."""
    context = click.get_current_context()
    if context.get_parameter_source("drive") is ParameterSource.DEFAULT_MAP:
        laws = {
            "driven" if method == "auto" else method
            for method in (flags["method"], (context.default_map or {}).get("method", flags["method"]))
        }
        flags["drive"] = flags["drive"] if laws in ({"driven"}, {"projected"}) else None


def setting_from(flags: Given, check_dim: DimCheck) -> tuple[Target, Particle, str | Steering]:
    """A protocol supplies the target and the particle that the flags leave out."""
    _check_numbers(flags)
    _forget_outdated_choices(flags)
    method = flags.get("method", "shifted")
    if method not in NAMES and (Path(method).suffix or os.path.isfile(method)):
        protocol = saved(method, "--method takes a name, or a protocol's .aj file. An export goes to activejax replay.")
        if not isinstance(protocol, aj.Protocol):
            raise ValueError(f"{method} holds no protocol. Make one with activejax transport, calibrate or design.")
        target = protocol.target if flags["target"] is None else target_from(flags, check_dim)
        return target, _particle_from(flags, target, protocol.particle), protocol
    checks.choice("method", method, NAMES)
    if method == DEFAULT_LAW and click.get_current_context().get_parameter_source("method") is ParameterSource.DEFAULT:
        method = DEFAULT_LAW
    target = target_from(flags, check_dim)
    return target, _particle_from(flags, target, None), method
