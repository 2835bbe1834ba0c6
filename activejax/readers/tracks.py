"""`read_tracks`: the tables of trackpy, TrackMate, btrack, LAMMPS and activejax."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from activejax.base import checks
from activejax.readers import numbers
from activejax.readers.clocks import even_frames
from activejax.readers.columns import Column, position
from activejax.readers.comments import Row
from activejax.readers.numbers import is_number_like
from activejax.readers.reading import naming, open_sheet, read_table
from activejax.readers.sheets import is_summary
from activejax.readers.text_rows import Sheet
from activejax.storage.files import PathLike

Named = Mapping[str, Column]  # the columns that a user has named, by their role
_NAMES = {  # in the order of preference
    "track": ("trackid", "particle", "track", "trajectory", "id"),
    "frame": ("frame", "t"),
    "time": ("positiont", "time"),
    **{axis: (f"position{axis}", axis) for axis in "xyz"},
}
_PREFIXES = {"nano": 1e-3, "micro": 1, "milli": 1e3, "centi": 1e4, "": 1e6}
_LENGTHS = {prefix + unit: size for prefix, size in _PREFIXES.items() for unit in ("meter", "metre")}
_LENGTHS |= {"nm": 1e-3, "um": 1, "µm": 1, "μm": 1, "micron": 1, "mm": 1e3, "cm": 1e4, "m": 1e6}
_MICRONS = {name + plural: size for name, size in _LENGTHS.items() for plural in ("", "s")}
_MICRONS |= dict.fromkeys(("in", "inch", "inches"), 25_400)
_YES = ("true", "yes", "wahr", "vrai", "verdadero")  # as spreadsheets write it
_SECONDS = {"s": 1, "sec": 1, "second": 1, "seconds": 1, "ms": 1e-3, "msec": 1e-3, "min": 60, "h": 3600, "hr": 3600}


@dataclasses.dataclass(frozen=True, repr=False)
class Tracks:
    """One row a position, in the order of track and then frame.

    Attributes:
        track, frame: whole numbers, shape (rows,). Tracks are numbered from 0.
        positions: shape (rows, dim).
        interval: the time between frames.
        length_unit, time_unit: "um" and "s"; "pixel" and "frame"; or "length" and "time" for the file's own.
    """

    track: np.ndarray
    frame: np.ndarray
    positions: np.ndarray
    interval: float
    length_unit: str
    time_unit: str

    def __repr__(self) -> str:
        return f"<{self.track[-1] + 1:,} tracks in {self.positions.shape[1]}-D, with {len(self.frame):,} positions>"


def read_tracks(
    path: PathLike,
    *,
    pixel_size: float | Sequence[float] | None = None,
    frame_rate: float | None = None,
    columns: Named | Sequence[Column] | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Tracks:
    """Read tracks from trackpy, TrackMate, btrack, LAMMPS or `write_tracks`, in any form that `read_samples` takes.

    Rows may be in any order, and tracks may have gaps. A constant z means two dimensions.

    Args:
        path: the file.
        pixel_size, frame_rate: in µm and frames a second, for a file that has no units of its own. Voxels have a size
            for each axis, in the order x, y, z.
        columns: for another tracker, the names or numbers of its columns. It is a dict with any of the keys "track",
            "frame", "time", "x", "y" and "z"; or a list, of the track, the frame and the axes.
        separator, decimal, encoding: as for `read_samples`.
    """
    sizes = None if pixel_size is None else [checks.positive("pixel_size", size) for size in np.ravel(pixel_size)]
    frame_rate = None if frame_rate is None else checks.positive("frame_rate", frame_rate)
    with naming(path):
        sheet, named = open_sheet(path, encoding, separator, as_tracks=True), _by_role(columns)
        found, units = _from_arrays(path, named) if sheet is None else _from_sheet(sheet, decimal, named)
        if (is_filled := found.get("dummy", np.zeros(1)) == 1).any():
            checks.warn(f"Left out {is_filled.sum():,} dummy rows of {path}, which the tracker filled in.")
            found = {role: column[~is_filled] for role, column in found.items()}
        interval = _frame_interval(found, units, frame_rate)
        axes = [axis for axis in "xyz" if axis in found and np.isfinite(found[axis]).any()]
        axes = [axis for axis in axes if axis == "x" or np.nanmin(found[axis]) < np.nanmax(found[axis])] or ["x"]
        rows = np.column_stack([found[name] for name in ("track", "frame", *axes)])
        is_complete = np.isfinite(rows).all(axis=1) & (rows[:, 0] >= 0) & (found.get("lost", 0 * rows[:, 0]) != 1)
        if not is_complete.any():
            raise ValueError("No row has a track, a frame and a position. Link the spots into tracks first.")
        if not is_complete.all():
            checks.warn(f"Left out {np.sum(~is_complete):,} rows of {path}, which have no track or position.")
        rows = rows[is_complete]
        rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
        if (twice := (np.diff(rows[:, :2], axis=0) == 0).all(axis=1)).any():
            track, frame = rows[twice.argmax(), :2]
            raise ValueError(
                f"Track {track:g} has two positions in frame {frame:g}. If tracks split or merge, or several movies "
                "are in one file, give each its own number."
            )
    is_own = "lost" in found and "time" in found
    scale, length_unit = _scales(path, axes, units, sizes, is_own)
    if units.get("x", "").startswith("in") and units["x"] in _MICRONS:
        checks.warn(
            f"{path} gives its lengths in inches, which were turned into µm. Inches usually mean an uncalibrated "
            "image: if so, set its pixel size in ImageJ and export again."
        )
    stated = units.get("time") if interval is not None else None
    if frame_rate and interval and stated in _SECONDS and abs(interval * _SECONDS[stated] * frame_rate - 1) < 0.01:
        frame_rate = None  # it says what the file says
    has_times = is_own or (interval not in (None, 1) and not stated)
    step, time_unit = _unit(path, "time", stated, _SECONDS, frame_rate and 1 / frame_rate, has_times)
    step *= interval if frame_rate is None and time_unit != "frame" and interval is not None else 1
    cures = {"pixel": "pixels (give pixel_size)", "frame": "frames (give frame_rate)"}
    if unknown := [cures[unit] for unit in (length_unit, time_unit) if unit in cures]:
        checks.warn(f"{path} does not state all its units, so results are in {' and '.join(unknown)}.")
    track = np.unique(rows[:, 0], return_inverse=True)[1]
    return Tracks(track, rows[:, 1].round().astype(np.int64), scale * rows[:, 2:], float(step), length_unit, time_unit)


def _by_role(columns: Named | Sequence[Column] | None) -> Named:
    if columns is None or isinstance(columns, Mapping):
        return {checks.choice("key of columns", role, _NAMES): name for role, name in (columns or {}).items()}
    if isinstance(columns, str) or not 3 <= len(columns) <= 5:
        raise ValueError('columns must list the track, the frame and the axes, or be a dict such as {"track": "cell"}.')
    return dict(zip(("track", "frame", *"xyz"), columns, strict=False))


def _scales(
    path: PathLike, axes: list[str], units: dict[str, str], sizes: list[float] | None, is_own: bool
) -> tuple[np.ndarray, str]:
    """The factor for each axis, and the unit that they give."""
    by_axis = {} if sizes is None else dict(zip("xyz", sizes * 3 if len(sizes) == 1 else sizes, strict=False))
    if sizes is not None and (len(sizes) > 3 or not set(axes) <= set(by_axis)):
        raise ValueError(
            f"{path} has the axes {', '.join(axes)}, and pixel_size {len(sizes)} sizes. Give one for each."
        )
    stated = [units.get(axis, units.get("x")) for axis in axes]
    factors, names = zip(
        *(
            _unit(path, "length", one, _MICRONS, by_axis.get(axis), is_own)
            for axis, one in zip(axes, stated, strict=True)
        ),
        strict=True,
    )
    if len(set(names)) > 1:
        raise ValueError(f"The axes of {path} have units that cannot be compared, {stated}. Convert them to one.")
    return np.array(factors), names[0]


def _unit(
    path: PathLike, what: str, stated: str | None, known: dict[str, float], given: float | None, is_own: bool
) -> tuple[float, str]:
    """The factor to multiply by, and the unit that it gives."""
    physical, raw, flag = ("um", "pixel", "pixel_size") if what == "length" else ("s", "frame", "frame_rate")
    if stated in known and given is not None:
        if what == "length":
            raise ValueError(f"{path} states its lengths in {stated} already. Leave out {flag}.")
        checks.warn(f"{path} states times that disagree with {flag}, which was used in their place. Check both.")
    if given is not None or stated in known:
        return given or known[stated], physical  # type: ignore[index]
    return 1.0, what if is_own or (stated and not stated.startswith(raw[:3]) and stated != "px") else raw


def _frame_interval(columns: dict[str, np.ndarray], units: dict[str, str], frame_rate: float | None) -> float | None:
    """In the file's own unit, if it has times. Frames are made from them if there are none."""
    frames = columns.get("frame")
    if frames is not None and "time" not in columns and _are_milliseconds(columns["track"], frames, frame_rate):
        units.setdefault("frame", "ms")
    # A column named t may be a time.
    if frames is not None and (units.get("frame") in _SECONDS or (np.abs(frames - frames.round()) > 1e-6).any()):
        if "time" not in columns:
            columns["time"], units["time"] = frames, units.get("frame", "")
        frames = None
    times = columns.get("time")
    if times is None:
        return None
    if frames is None:
        is_timed, columns["frame"] = np.isfinite(times + columns["track"]), np.full(len(times), np.nan)
        columns["frame"][is_timed], step, stray = even_frames(columns["track"][is_timed], times[is_timed])
        if stray >= 0.5:
            raise _uneven()
        return float(f"{step:.7g}")
    known = np.isfinite(frames + times)
    if not known.any() or np.ptp(frames[known]) == 0:
        return None
    slope, offset = np.polyfit(frames[known], times[known], 1)
    if not np.abs(slope * frames[known] + offset - times[known]).max() < 0.5 * slope:
        raise _uneven()
    return float(f"{slope:.7g}")


def _are_milliseconds(track: np.ndarray, frames: np.ndarray, frame_rate: float | None) -> bool:
    """Whether they rise by a thousand in each second."""
    if frame_rate is None:
        return False
    step = even_frames(*(column[np.isfinite(track + frames)] for column in (track, frames)))[1]
    return step > 1.5 and abs(step * frame_rate / 1000 - 1) < 0.01


def _uneven() -> ValueError:
    return ValueError("Its frames are not evenly spaced in time. Record or write them at even times.")


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", re.sub(r"[\[(].*", "", name).casefold())


def _places(header: list[str], named: Named) -> dict[str, int] | None:
    names = list(map(_plain, header))
    found = {
        role: next((names.index(name) for name in options if name in names), -1)
        for role, options in {**_NAMES, "lost": ("lost",), "dummy": ("dummy",)}.items()
    }
    if "positionx" in names and "trackid" not in names:
        found["track"] = -1  # TrackMate's ID is that of a spot
    try:
        given = {role: position(column, header) for role, column in named.items()}
    except ValueError:
        return None
    found = {role: place for role, place in found.items() if place >= 0 and place not in given.values()} | given
    return found if {"track", "x"} <= set(found) and {"frame", "time"} & set(found) else None


def _no_header(named: Named) -> ValueError:
    if named:
        return ValueError(
            f"No header has the columns {list(named.values())}, each once, and with them a track, a frame or time, and "
            "an x. Check columns."
        )
    return ValueError(
        "No header names a track (particle, TRACK_ID or ID), a frame (frame or t) and a position (x or POSITION_X). "
        "Export the linked spots with their column names, or name them in columns (--columns)."
    )


def _from_arrays(path: PathLike, named: Named) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    values, names, _ = read_table(path)
    places = _places(names, named)
    if places is None:
        raise _no_header(named)
    return {role: values[:, place] for role, place in places.items()}, {}


def _from_sheet(sheet: Sheet, decimal: str | None, named: Named) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The columns by their role, and the units that the header gives them."""
    head = list(itertools.islice(sheet.rows, 50))
    if not any(is_number_like(cell) for _, cells in head for cell in cells) and len(head) <= 4:
        raise ValueError("It holds no tracks: there is a header at most. Export the linked spots again.")
    commented = [re.split(r"[\s,;]+", re.sub(r"^\W*(FIELDS)?\s*", "", line).strip()) for line in sheet.comments[::-1]]
    lines = [*enumerate(cells for _, cells in head), *((-1, cells) for cells in commented)]
    index, header = next((line for line in lines if _places(line[1], named)), (0, []))
    if (places := _places(header, named)) is None:
        raise _no_header(named)
    if is_number_like(header[places["x"]]):  # its columns were chosen by number, and it has no header
        index, header = index - 1, [""] * len(header)
    rest = head[index + 1 :]
    labels = list(itertools.takewhile(lambda row: not any(map(is_number_like, row[1])), rest))
    units = {
        role: found[1].strip().casefold()
        for cells in (header, *(cells for _, cells in labels))
        for role, place in places.items()
        if place < len(cells) and (found := re.search(r"[\[(](.+)[\])]", cells[place]))
    }
    rows = list(_data_rows(itertools.chain(rest[len(labels) :], sheet.rows), header, max(places.values())))
    texts = {role: [cells[place] for _, cells in rows] for role, place in places.items()}
    sample = (cell for role in ("x", "y", "time") for cell in texts.get(role, [])[:2000])
    decimal, columns = decimal or numbers.decimal_mark(filter(is_number_like, sample)), {}
    for role, cells in texts.items():
        columns[role], unreadable = numbers.parse(cells, decimal) if cells else (np.empty(0), np.empty(0, bool))
        if role == "track" and unreadable.any():  # names in place of numbers
            codes = np.unique(cells, return_inverse=True)[1]
            columns[role] = np.where(list(map(numbers.is_missing, cells)), np.nan, codes)
        elif role in ("lost", "dummy"):
            columns[role] = np.where(unreadable, [cell.casefold() in _YES for cell in cells], columns[role])
        elif unreadable.any():
            line = rows[int(unreadable.argmax())][0]
            raise ValueError(f"Line {line}: {cells[unreadable.argmax()][:40]!r} is not a number. Mend or remove it.")
    return columns, units


def _data_rows(rows: Iterator[Row], header: list[str], last: int) -> Iterator[Row]:
    shift = None
    for number, cells in itertools.filterfalse(is_summary, rows):
        shift = int(len(cells) == len(header) + 1 and cells[-1] != "") if shift is None else shift  # R's row names
        if len(cells) - shift <= last or any(cells[shift + len(header) :]):
            raise ValueError(f"Line {number} has {len(cells)} cells, and the header {len(header)}. Mend or remove it.")
        if cells != header:
            yield number, cells[shift:]
