"""Refuse work that cannot fit in memory or on disk, before it starts."""

import contextlib
import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jax import Device

ALWAYS_FITS = 1e8  # bytes. Asking how much is free takes longer than a small run
_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def size_text(size: float) -> str:
    exponent = min(int(math.log10(max(size, 1)) // 3), 4)
    return f"{size / 1000**exponent:,.1f} {['B', 'kB', 'MB', 'GB', 'TB'][exponent]}"


def free_memory(device: "Device | None" = None) -> float:
    """In bytes: the device's, if it has its own, and otherwise what the machine and this job's limits leave."""
    figures = (device is not None and device.memory_stats()) or {}
    if "bytes_limit" in figures:
        return figures["bytes_limit"] - figures.get("bytes_in_use", 0)
    import psutil

    room, process = [psutil.virtual_memory().available, *_room_in_groups()], psutil.Process()
    if hasattr(process, "rlimit") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        room.append(max(cap - process.memory_info().vms, 0))
    return min(room)


def _room_in_groups() -> Iterator[int]:
    """A container or a scheduler may put its limit on any control group from this process's own up to the root."""
    lines = ["0::/"]
    with contextlib.suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers:
            root, names = _GROUPS, ("memory.max", "memory.current", "inactive_file")
        elif "memory" in controllers.split(","):
            root, names = _GROUPS / "memory", ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
        else:
            continue
        own = PurePosixPath(group.lstrip("/"))
        for folder in (root / part for part in (own, *own.parents)):
            limit, used = (_words(folder / name) for name in names[:2])
            if limit and limit[0].isdigit():
                figures = _words(folder / "memory.stat")
                cached = int(figures[figures.index(names[2]) + 1]) if names[2] in figures else 0  # is given back
                yield max(int(limit[0]) - max(int(used[0]) - cached, 0) if used else int(limit[0]), 0)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def fits_in_memory(what: str, size: float, way_out: str, device: "Device | None" = None) -> None:
    if size >= ALWAYS_FITS and size > (free := free_memory(device)):
        raise ValueError(f"{what} needs {size_text(size)} of memory and {size_text(free)} is free. {way_out}")


def fits_on_disk(what: str, path: str | os.PathLike[str], size: float, way_out: str) -> None:
    folder = next(parent for parent in Path(path).absolute().parents if parent.exists())
    free = shutil.disk_usage(folder).free
    if size > free:
        raise ValueError(f"{what} needs {size_text(size)} on disk and {size_text(free)} is free. {way_out}")
