"""Compiled programs, kept from one run of the command to the next."""

import glob
import os
import re
import zlib
from pathlib import Path

from activejax.base.user_cache import cache_folder

UNREADABLE = r"Error reading persistent compilation cache entry for '(.*?)': "


def switch_on() -> None:
    """Through the environment, before JAX starts, so that a user's own settings win."""
    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # only slower
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # XLA logs a false alarm for every cached program


def repaired(warning: str) -> str | None:
    """If this is JAX's warning of a damaged entry, remove the entry and say so. JAX never overwrites one.

    The warning comes before JAX compiles the program again, so this same run stores a sound copy.
    """
    found = re.match(UNREADABLE, warning)
    if found is None:
        return None
    import jax

    folder = Path(jax.config.values["jax_compilation_cache_dir"])
    try:
        # The warning names the function, which can have many entries. If none is seen to be broken, all go.
        entries = list(folder.glob(f"{glob.escape(found[1])}-*"))
        for entry in [entry for entry in entries if not _is_whole(entry)] or entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return f"The compilation cache is damaged and cannot be repaired, which slows every run. Delete {folder}."
    return "A damaged entry in the compilation cache was removed, and is compiled again. Results are not affected."


def _is_whole(entry: Path) -> bool:
    try:
        zlib.decompress(entry.read_bytes())
    except zlib.error:
        return False
    return True
