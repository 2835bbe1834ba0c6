"""From --target and its flags to the target that they stand for."""

import inspect
import os
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import activejax as aj
from activejax.base import checks
from activejax.base.parameter_trees import Layout, column_names
from activejax.base.shapes import Flags, Points
from activejax.cli.config import Given, split_function
from activejax.cli.output import shows_progress
from activejax.densities.target import Target
from activejax.sources.diffusers import is_hub_name
from activejax.sources.gallery import NAMED, SLOW_DIMS
from activejax.storage.files import existing_file

DimCheck = Callable[[int], None]
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".xvg", ".xlsx", ".npy", ".npz", ".grid")
_PICTURES = (".png", ".jpg", ".jpeg", ".gif", ".bmp", ".tif", ".tiff", ".webp", ".pgm", ".ppm")
_NEED_REAL_SPACE = ("calibrate", "export", "design")
_ANSWERS = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}


def target_from(flags: Given, check_dim: DimCheck = lambda dim: None) -> Target:
    """`check_dim` can refuse a target before minutes are spent on building it."""
    target: Any = _whole_target(flags, check_dim)
    if flags.get("given") is None:
        if flags.get("guidance") is not None:
            raise ValueError("--guidance needs a condition. Pass --given too.")
        return target
    if getattr(target, "conditions", None) is None:
        raise ValueError("--given needs a model that was trained with --condition, or on a folder with subfolders.")
    condition = flags["given"] if target.conditions.labels is not None else flags["given"].split(",")
    return target.given(condition, 1.0 if flags["guidance"] is None else flags["guidance"])


def _whole_target(flags: Given, check_dim: DimCheck) -> Target:
    spec = flags["target"]
    if spec is None:
        raise ValueError("No target was given. Pass one, as in --target diamond.")
    file, function = split_function(spec)
    is_picture = is_picture_file(spec)
    is_table = not (function or is_picture) and (is_table_file(spec) or _is_surface(spec, flags))
    applicable = dict.fromkeys(("dim", "support", "like", "batched", "coordinates"), bool(function))
    applicable |= dict.fromkeys(("width", "ink", "background"), is_picture)
    applicable |= {"bounds": bool(function) or is_table, "kT": is_table}
    for name, applies in (applicable | {"periodic": bool(function) or is_picture or is_table}).items():
        if flags.get(name) is not None and not applies:
            raise ValueError(f"--{name} does not apply to the target {spec!r}. Leave it out.")
    periodic = periodic_axes(flags.get("periodic"))
    if function:
        return _function_target(file, function[1:], flags, periodic or False, check_dim)
    if is_picture:
        options = {name: flags[name] for name in ("width", "ink", "background") if flags[name] is not None}
        return aj.from_image(spec, **options, periodic=periodic or False)
    if os.path.isdir(spec) and (spec not in NAMED or os.path.isfile(os.path.join(spec, "model_index.json"))):
        return aj.from_diffusers(spec)
    if is_hub_name(spec) and not (is_table or Path(spec).suffix in (".aj", ".py")):
        return aj.from_diffusers(spec)
    if spec.endswith(".py"):
        raise ValueError(f"Name the function too, as in {spec}:log_density.")
    if is_table:
        return _table_target(spec, flags, periodic)
    if spec not in NAMED and (Path(spec).suffix or os.path.isfile(spec)):
        loaded = saved(spec, "--target takes a name, file.py:function, a picture such as a PNG, or an .aj file.")
        target = getattr(loaded, "target", loaded)
        if not isinstance(target, Target):
            raise ValueError(f"{spec} holds a result, not a target. Pass a model or a protocol.")
        return target
    name = checks.choice("target", spec.lower().replace("_", "-"), NAMED)
    if name in SLOW_DIMS:
        check_dim(SLOW_DIMS[name])
    return NAMED[name]()


def saved(path: str, usage: str) -> Any:
    try:
        return aj.load(path)
    except ValueError as error:
        raise ValueError(str(error) if path.endswith(".aj") else f"Cannot use {path}. {usage}") from None


def pairs(name: str, text: str | None) -> list[list[float]] | None:
    try:
        return [[float(end) for end in pair.split(":")] for pair in text.split(",")] if text else None
    except ValueError:
        raise ValueError(f"--{name} takes low:high for each axis, as in -2:2,0:5, not {text!r}.") from None


def start_from(flags: Given, check_dim: DimCheck) -> Points | Target | None:
    """None for a uniform one."""
    start = flags["start"]
    if start == "uniform":
        return None
    if is_table_file(start):
        return aj.read_samples(start).values
    # A picture to start from has the scale and the ink of the one to end on.
    shared = {name: flags[name] for name in ("width", "ink", "background") if is_picture_file(start)}
    return target_from({**dict.fromkeys(flags), **shared, "target": start}, check_dim)


def is_picture_file(spec: str) -> bool:
    return Path(spec).suffix.lower() in _PICTURES


def is_table_file(spec: str) -> bool:
    return Path(spec).suffix.lower() in _TABLES


def _is_surface(spec: str, flags: Given) -> bool:
    return flags.get("kT") is not None and os.path.isfile(spec) and not spec.endswith(".aj")


def periodic_axes(text: str | None) -> bool | list[bool] | None:
    if text is None:
        return None
    words = (word.strip().lower() for word in text.split(","))
    answers = [_ANSWERS[checks.choice("value of --periodic", word, _ANSWERS)] for word in words]
    return answers[0] if len(answers) == 1 else answers


def _table_target(spec: str, flags: Given, periodic: Flags | None) -> Target:
    advice = f"If {spec} is data, learn a target from it first: activejax train {spec}"
    if flags["kT"] is None and flags["bounds"] is None and spec.lower().endswith(".npy"):
        raise ValueError(f"{advice}. If it holds values on a grid, give --bounds.")
    try:
        return aj.from_grid(spec, pairs("bounds", flags["bounds"]), kT=flags["kT"], periodic=periodic)
    except (ValueError, FileNotFoundError) as error:
        message = str(error).replace("Give kT", "Give --kT").replace("give kT", "give --kT")
        raise ValueError(message if flags["kT"] or "--kT" in message else f"{message} {advice}") from None


def _function_target(file: str, name: str, flags: Given, periodic: Flags, check_dim: DimCheck) -> Target:
    path = existing_file(file)
    sys.path.insert(0, str(path.parent))  # as when the file is run, so that it finds its neighbours
    try:
        namespace = runpy.run_path(file, run_name=path.stem)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{file} failed when it was run: {type(error).__name__}: {error}. Mend the file.") from None

    def named(name: str) -> Any:
        return namespace[checks.choice(f"name in {file}:", name, (key for key in namespace if key[:2] != "__"))]

    found = named(name)
    if isinstance(found, Target):
        return found
    is_for_apparatus = click.get_current_context().command.name in _NEED_REAL_SPACE
    coordinates = flags["coordinates"] or ("physical" if is_for_apparatus else "auto")
    if "numpyro" in sys.modules and _needs_no_argument(found):
        from activejax.sources.numpyro_models import posterior

        return posterior(found, (), {}, coordinates == "auto", shows_progress())
    bounds, support = pairs("bounds", flags["bounds"]), pairs("support", flags["support"])
    like = None if flags["like"] is None else named(flags["like"])
    names = like is not None and column_names(Layout.like(like))
    axes = bounds or support or names or (isinstance(periodic, list) and periodic)
    if flags["dim"] is None and not axes:
        click.echo(f"Taking {name} to be 2-dimensional. Pass --dim if it is not.", err=True)
    dim = flags["dim"] if flags["dim"] is not None else len(axes) if axes else 2
    check_dim(dim)
    options: Given = {"like": like, "bounds": bounds, "support": support, "periodic": periodic}
    options |= {"coordinates": coordinates, "batched": bool(flags["batched"])}
    return aj.from_log_density(found, dim, **options, progress=shows_progress())


def _needs_no_argument(function: Callable[..., object]) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True
