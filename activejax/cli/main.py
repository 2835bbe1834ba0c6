"""The entry point: one message and a non-zero status for each thing that can go wrong."""

import gc
import importlib
import os
import sys
import warnings
from pathlib import Path
from typing import Any, NoReturn

import click

from activejax._version import __version__

_COMMANDS = {
    "sample": "Simulate active particles that end up distributed as a target.",
    "train": "Learn a target from a data file.",
    "calibrate": "Fit a potential that is right at any τ, for any swimmer.",
    "export": "Write a potential as pixel frames for a laboratory.",
    "replay": "Play an exported file to fresh particles.",
    "evaluate": "Compare samples with a target or with other samples.",
    "reproduce": "Reproduce Figure 1 of Baule (arXiv:2508.08146).",
}


class _Commands(click.Group):
    """Loads only the command that is run."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command = importlib.import_module(f"activejax.cli.{cmd_name}").command
        command.help = _COMMANDS[cmd_name]
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="activejax")
def group() -> None:
    """Generative modelling with active particles."""


def _use_compilation_cache() -> None:
    """Through the environment, before JAX starts, so that a user's own settings win."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "activejax")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # only slower
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # XLA logs a false alarm for every cached program


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", file=sys.stderr)


def _fail(message: str, status: int = 1) -> NoReturn:
    click.echo(f"Error: {message}", err=True)
    sys.exit(status)


def main() -> None:
    _use_compilation_cache()
    gc.set_threshold(100_000)  # importing and tracing make many objects and little garbage
    warnings.showwarning = _show_warning
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    try:
        group(prog_name="activejax", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        _fail(
            "Interrupted. Earlier results are untouched; sample, train and reproduce resume if run again.",
            130,
        )
    except OSError as error:
        if error.strerror:
            place = f": {error.filename}" if error.filename else ""
            _fail(f"{error.strerror}{place}. Check the path and the free space, or choose another --out.")
        _fail(str(error))
    except ValueError as error:
        _fail(str(error))
    except MemoryError:
        _fail("Out of memory. Ask for fewer particles, snapshots or pixels.")
    finally:
        gc.freeze()  # spares a last collection at exit
