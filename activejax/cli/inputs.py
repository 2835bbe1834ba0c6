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
    for name in ("tau", "D", "D_thermal", "speed", "tumble_rate", "rotational_diffusivity", "T", "drive"):
        if flags.get(name) is not None:
            checks.positive(name, flags[name], or_zero=name == "D_thermal")


def _particle_from(flags: Given, target: Target, default: Particle | None) -> Particle:
    if flags["particle"] is not None and flags["particle"] not in PARTICLES:
        if not Path(flags["particle"]).suffix:
            checks.choice("particle", flags["particle"], PARTICLES)
        default = saved(flags["particle"], "--particle takes a name, or the particle.aj that activejax fit writes.")
        if not isinstance(default, Particle):
            raise ValueError(f"{flags['particle']} holds no particle. Make one with activejax fit.")
        flags = {**flags, "particle": None}
    rates: Given = {"tumble_rate": aj.RunAndTumble, "rotational_diffusivity": aj.ActiveBrownian}
    given = [name for name in rates if flags[name] is not None]
    if flags["speed"] is not None or given:
        if flags["speed"] is None or len(given) != 1 or flags["tau"] is not None or flags["D"] is not None:
            raise ValueError("Give --speed with --tumble-rate or --rotational-diffusivity, and no --tau or --D.")
        kind = rates[given[0]]
        if flags["particle"] not in (None, kind.name):
            raise ValueError(f"--{given[0].replace('_', '-')} describes a {kind.name} particle. Leave out --particle.")
        return kind.from_speed(flags["speed"], flags[given[0]], target.dim, flags["D_thermal"] or 0.0)
    values: Given = vars(default) if default else {"tau": None, "D": 1.0, "D_thermal": 0.0}
    values = {name: value if flags[name] is None else flags[name] for name, value in values.items()}
    values["tau"] = values["tau"] or suitable_tau(target, values["D"])
    return PARTICLES[flags["particle"] or (default.name if default else "aoup")](**values)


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
            raise ValueError(f"{method} holds no protocol. Make one with activejax calibrate or design.")
        target = protocol.target if flags["target"] is None else target_from(flags, check_dim)
        return target, _particle_from(flags, target, protocol.particle), protocol
    checks.choice("method", method, NAMES)
    if method == DEFAULT_LAW and click.get_current_context().get_parameter_source("method") is ParameterSource.DEFAULT:
        method = DEFAULT_LAW
    target = target_from(flags, check_dim)
    return target, _particle_from(flags, target, None), method
