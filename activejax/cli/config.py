"""TOML files as defaults for flags, and the settings file that repeats a run."""

import os
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import tomli_w

from activejax.base import checks
from activejax.base.version import __version__
from activejax.lab.swimmer_attributes import described
from activejax.particles import PARTICLES, Particle
from activejax.storage.files import check_version

FORMAT_VERSION = 4
Given = dict[str, Any]  # the values of flags, or of a file's keys, by name
_FILE_KEYS = {"data", "generated", "reference", "file", "light_table", "obstacles"}
_PATH_KEYS = {*_FILE_KEYS, "target", "method", "weights", "condition", "start", "particle"}  # these may be names too
_NOT_SETTINGS = ("config", "out", "overwrite")


def bundled_configs() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"  # in a checkout
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_config(name: str) -> tuple[Given, Path]:
    path = Path(name)
    if not path.is_file():
        if path.suffix or os.sep in name:
            raise ValueError(f"There is no config file {name!r}. Bundled ones: {', '.join(bundled_configs())}.")
        path = bundled_configs()[checks.choice("config", name, bundled_configs())]
    try:
        values = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"{path} is not valid TOML in UTF-8: {error}.") from None
    check_version(path, values.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
    values.pop("written_by", None)
    return values, path


def split_function(spec: str) -> tuple[str, str]:
    """("file.py", ":name") for a function, and (spec, "") for anything else."""
    file, colon, name = spec.rpartition(":")
    return (file, colon + name) if file.endswith(".py") else (spec, "")


def _is_path(key: str, path: Path) -> bool:
    return os.path.isfile(path) or (key == "data" and os.path.isdir(path)) or os.path.isfile(path / "model_index.json")


def _load_defaults(context: click.Context, _: click.Parameter, name: str | None) -> None:
    if name is None:
        return
    values, path = read_config(name)
    parameters = {str(parameter.name): parameter for parameter in context.command.params if parameter.name != "config"}
    context.default_map = {}
    for key, value in values.items():
        key = checks.choice(f"key in {path}:", key.replace("-", "_"), parameters)
        if key in _PATH_KEYS and isinstance(value, str):
            file, function = split_function(value)
            value = f"{path.parent / file}{function}" if _is_path(key, path.parent / file) else value
        if parameters[key].multiple:
            context.default_map[key] = list(map(str, value if isinstance(value, list) else [value]))
        else:
            context.default_map[key] = _as_flag_text(value)  # as text, so that 1.5 is not taken for the integer 1


def _as_flag_text(value: object, joiners: str = ",:") -> str:
    if isinstance(value, list):
        return joiners[0].join(_as_flag_text(part, joiners[-1]) for part in value)
    return str(value)


def config_option(command: Callable[..., None]) -> Callable[..., None]:
    text = "A TOML file of settings, or the name of a bundled one. Flags override it."
    return click.option("--config", is_eager=True, expose_value=False, callback=_load_defaults, help=text)(command)


def write_settings(stage: Path, particle: Particle | None = None, **resolved: object) -> None:
    """The current command's settings, with paths relative to the folder that the stage's files will be moved to."""
    settings: Given = {"format_version": FORMAT_VERSION, "written_by": f"activejax {__version__}"}
    if particle is not None and particle.name in PARTICLES:  # else its file says all
        resolved |= described(particle)
        resolved |= dict.fromkeys(("speed", "tumble_rate", "rotational_diffusivity"))
    for key, value in sorted({**click.get_current_context().params, **resolved}.items()):
        if key in _PATH_KEYS and isinstance(value, str):
            file, function = split_function(value)
            if _is_path(key, Path(file)):
                value = _seen_from(stage.parent.resolve(), Path(file).resolve()).as_posix() + function
        if key not in _NOT_SETTINGS and value is not None and value != ():
            settings[key] = value
    (stage / "settings.toml").write_text(tomli_w.dumps(settings), encoding="utf-8")


def _seen_from(folder: Path, file: Path) -> Path:
    try:
        return Path(os.path.relpath(file, folder))
    except ValueError:  # on Windows, no relative path leads to another drive
        return file
