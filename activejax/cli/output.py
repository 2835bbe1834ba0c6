"""An output folder that gains a run's files only when all of them are whole."""

import contextlib
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import click


def output_options(default: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        command = click.option("--overwrite", is_flag=True, help="Replace an earlier run's files in that folder.")(
            command
        )
        return click.option(
            "--out", default=f"runs/{default}", type=click.Path(path_type=Path), help="The output folder."
        )(command)

    return decorate


def shows_progress() -> bool:
    return sys.stderr.isatty()


@contextlib.contextmanager
def staged(folder: Path, overwrite: bool, resumable: tuple[str, ...] = ()) -> Iterator[Path]:
    """Yield a folder to write in. After a failure, only files that match `resumable` stay in it."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, and --out takes a folder. Choose another.")
    if not overwrite and folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir()):
        raise ValueError(f"The folder {folder} exists and is not empty. Choose another --out, or pass --overwrite.")
    stage, is_new = folder / ".unfinished", not folder.exists()
    stage.mkdir(parents=True, exist_ok=True)
    try:
        yield stage
    except BaseException:
        for path in stage.iterdir():
            if not any(path.match(pattern) for pattern in resumable):
                path.unlink()
        with contextlib.suppress(OSError):
            stage.rmdir()
            if is_new:
                folder.rmdir()
        raise
    finished = sorted(
        path for path in stage.iterdir() if not any(path.match(pattern) for pattern in (*resumable, ".*"))
    )
    for path in finished:
        os.replace(path, folder / path.name)
    shutil.rmtree(stage)
    click.echo(f"Wrote to {folder}: {', '.join(path.name for path in finished)}")
