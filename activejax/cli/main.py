"""The entry point: one message and a non-zero status for each thing that can go wrong."""

import errno
import gc
import importlib
import os
import signal
import sys
from typing import NoReturn

import click

from activejax.base.version import __version__
from activejax.cli import cache, console
from activejax.cli.interrupts import reliable_interrupts

_INTERRUPTED = 130  # the shell's status for Ctrl-C
_COMMANDS = {
    "sample": "Simulate active particles that end up distributed as a target.",
    "train": "Learn a target from a data file.",
    "calibrate": "Fit a potential that is right at any τ, for any swimmer.",
    "transport": "Take a cloud to any shape in a chamber, and hold it there.",
    "design": "Find frames that an apparatus can show, and that hold a pattern.",
    "fit": "Measure a swimmer from its tracks.",
    "export": "Write a potential as pixel frames for a laboratory.",
    "replay": "Play an exported file to fresh particles.",
    "evaluate": "Compare samples with a target or with other samples.",
    "reproduce": "Reproduce Figure 1 of Baule (arXiv:2508.08146).",
}
_EXAMPLES = {
    "sample": "--target diamond --tau 0.1 --animate",
    "train": "penguins.csv --kinds all",
    "calibrate": "--target diamond --particle run-and-tumble --tau 5",
    "transport": "--start ring.png --target letter.png --obstacles maze.png --width 18 --tau 1",
    "design": "--target letter.png --width 50 --speed 2 --rotational-diffusivity 0.16 \\\n"
    "  --box=-32:32,-32:32 --max-drift 2.2 --pixel-size 0.5 --frame-rate 10",
    "fit": "tracks.csv --pixel-size 1.3 --frame-rate 14.2 --exposure 0.05",
    "export": "--method runs/design/protocol.aj --drag 0.0188 --temperature 293",
    "replay": "runs/export/potential.h5 --hold 60",
    "evaluate": "runs/sample/samples.csv --target diamond",
    "reproduce": "--quick",
}


class _Commands(click.Group):
    """Loads only the command that is run."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command = importlib.import_module(f"activejax.cli.{cmd_name}").command
        command.help, command.epilog = _COMMANDS[cmd_name], f"activejax {cmd_name} {_EXAMPLES[cmd_name]}"
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="activejax")
def group() -> None:
    """Generative modelling with active particles."""


def _explained(error: OSError) -> str:
    if not error.strerror:
        return str(error)
    place = f": {error.filename}" if error.filename else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"{error.strerror}{place}. Free some space, or choose another --out. Earlier results are untouched."
    return f"{error.strerror}{place}. Check the path and its permissions."


def run(arguments: list[str]) -> int:
    """Run a command, and give its exit status."""
    console.spell_out_what_cannot_be_encoded()
    console.show_each_warning_once()
    status = 1
    try:
        with reliable_interrupts():
            group(arguments, prog_name="activejax", standalone_mode=False)
        return 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt):
        message = "Interrupted. Earlier results are untouched; train, design, reproduce and a large sample resume."
        status = _INTERRUPTED
    except OSError as error:
        message = _explained(error)
    except ValueError as error:
        message = str(error)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):  # XLA's word for it
            raise
        message = "Out of memory. Ask for fewer particles, snapshots or pixels, or a smaller batch."
    click.echo(f"Error: {message}", err=True)
    return status


def main() -> NoReturn:
    # JAX would take most of a GPU's memory as it starts, before a PyTorch model is loaded beside it.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    cache.switch_on()
    gc.set_threshold(100_000)  # importing and tracing make many objects and little garbage
    status = run(sys.argv[1:])
    if status == _INTERRUPTED:
        os._exit(status)  # a plain exit would wait for the chunks that other threads are running
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # nothing is left to stop
    gc.freeze()  # spares a last collection at exit
    sys.exit(status)
