"""An output folder that gains a run's files only when all of them are whole."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

import click
import filelock

from activejax.base.limits import fits_on_disk
from activejax.cli.publishing import publish
from activejax.storage.files import remove

_LOCK = ".lock"
_LEAST_SPACE = 100_000  # bytes: a disk that is full already is found before the work, not after
_RESUMABLE = ("checkpoint.aj", "part-*.aj", "*.part", "*.part.json")  # no run removes what another could go on from
_OPTIONAL_FILES = ("samples.*", "potential.*", "speed.*", "frames", "tracks.*", "animation.gif", "target.aj")


def shows_progress() -> bool:
    return sys.stderr.isatty()


@contextlib.contextmanager
def staged(folder: Path, overwrite: bool, resumes_from: str | None = None) -> Iterator[Path]:
    """Yield a folder to write in. After a failure, only files that a run can resume from stay in it.

    Those that match `resumes_from` are this run's own, and go once it has finished.
    """
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, and --out takes a folder. Choose another.")
    if not overwrite and folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir()):
        raise ValueError(f"The folder {folder} exists and is not empty. Choose another --out, or pass --overwrite.")
    stage = folder / ".unfinished"
    with _claimed(stage):
        remove(*_outputs(stage))  # of a run that was killed
        fits_on_disk("The output", stage, _LEAST_SPACE, "Free some space, or choose another --out.")
        try:
            yield stage
        except BaseException:
            remove(*_outputs(stage))
            raise
        outputs = _outputs(stage)
        publish(outputs, folder)
        remove(*(stage.glob(resumes_from) if resumes_from else ()))
    finished = [path.name for path in outputs]
    click.echo(f"Wrote to {folder}: {', '.join(finished)}")
    if left := sorted({path.name for pattern in _OPTIONAL_FILES for path in folder.glob(pattern)} - set(finished)):
        click.echo(f"Left there from an earlier run: {', '.join(left)}")


@contextlib.contextmanager
def _claimed(stage: Path) -> Iterator[None]:
    """Make the folder, keep other runs out of it, and in the end remove what was made and is empty."""
    made = [stage, *(folder for folder in stage.parents if not folder.exists())]
    try:
        stage.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"Cannot write to {stage.parent}: {error.strerror}. Choose another --out.") from None
    lock = filelock.FileLock(stage / _LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(f"Another run is writing to {stage.parent}. Wait for it, or choose another --out.") from None
    except (NotImplementedError, OSError):
        pass  # some network disks have no locks
    try:
        yield
    finally:
        lock.release()
        with contextlib.suppress(OSError):
            remove(stage / _LOCK)
            for folder in made[:2]:  # higher ones may be about to serve other runs
                folder.rmdir()


def _outputs(stage: Path) -> list[Path]:
    return sorted(path for path in stage.iterdir() if not any(map(path.match, [_LOCK, *_RESUMABLE])))
