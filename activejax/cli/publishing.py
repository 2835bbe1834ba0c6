"""Move a run's finished files into its folder: all of them, or none and nothing lost."""

import contextlib
import errno
import os
import shutil
from pathlib import Path

from activejax.storage.files import KeptElsewhere, cannot_replace, remove, unused


def publish(paths: list[Path], folder: Path) -> None:
    done: list[Path] = []
    try:
        for path in paths:
            done.append(path)
            _swap(path, folder / path.name)
    except BaseException as error:
        stuck = [path.name for path in done if not _undo(path, folder / path.name)]
        kept = _keep([path for path in paths if path.exists()], folder)
        if not isinstance(error, OSError):
            raise
        state = f"{', '.join(stuck)} in {folder} are new" if stuck else "The earlier files are untouched"
        raise KeptElsewhere(
            f"{cannot_replace(folder / done[-1].name, error)} {state}. This run is finished, and its files are "
            f"kept in {kept}: move them into {folder} before you run again."
        ) from error
    for path in paths:
        with contextlib.suppress(OSError):
            remove(_earlier(path))


def _earlier(path: Path) -> Path:
    return path.with_name(f".earlier-{path.name}")


def _swap(new: Path, place: Path) -> None:
    if place.is_dir() and not new.is_dir():
        raise OSError(errno.EISDIR, "it is a folder")
    if place.is_dir():
        os.replace(place, _earlier(new))
    elif place.exists():
        try:
            os.link(place, _earlier(new))  # so that the earlier file never leaves its place before it has to
        except (OSError, NotImplementedError):  # FAT and some network disks have no links
            shutil.copy2(place, _earlier(new))
    os.replace(new, place)


def _undo(new: Path, place: Path) -> bool:
    try:
        if not new.exists():
            os.replace(place, new)
            if _earlier(new).exists():
                os.replace(_earlier(new), place)
        elif _earlier(new).is_dir():
            os.replace(_earlier(new), place)
    except OSError:
        return False
    with contextlib.suppress(OSError):
        _earlier(new).unlink(missing_ok=True)
    return True


def _keep(paths: list[Path], folder: Path) -> Path:
    """Out of the way of the next run, if that can be done."""
    kept = unused(folder / "finished")
    try:
        kept.mkdir()
        for path in paths:
            shutil.move(path, kept / path.name)
    except OSError:
        return paths[0].parent
    return kept
