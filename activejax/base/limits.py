"""Refuse work that cannot fit in memory or on disk, before it starts."""

import math
import os
import shutil
from pathlib import Path


def size_text(size: float) -> str:
    exponent = min(int(math.log10(max(size, 1)) // 3), 4)
    return f"{size / 1000**exponent:,.1f} {['B', 'kB', 'MB', 'GB', 'TB'][exponent]}"


def fits_in_memory(what: str, size: float, way_out: str) -> None:
    if size < 1e8:
        return
    import psutil

    free = psutil.virtual_memory().available
    container_limit = "/sys/fs/cgroup/memory.max"
    if os.path.exists(container_limit):
        with open(container_limit) as file:
            limit = file.read().strip()
        free = min(free, int(limit)) if limit.isdigit() else free
    if size > free:
        raise ValueError(f"{what} needs {size_text(size)} of memory and {size_text(free)} is free. {way_out}")


def fits_on_disk(what: str, path: str | os.PathLike[str], size: float, way_out: str) -> None:
    folder = next(parent for parent in Path(path).absolute().parents if parent.exists())
    free = shutil.disk_usage(folder).free
    if size > free:
        raise ValueError(f"{what} needs {size_text(size)} on disk and {size_text(free)} is free. {way_out}")
