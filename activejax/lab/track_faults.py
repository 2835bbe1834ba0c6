"""Mend what trackers and simulations do to tracks: skipped frames, wrapping round a box, and false links."""

import numpy as np

from activejax.base import checks
from activejax.base.pytree import replace
from activejax.readers.clocks import even_frames
from activejax.readers.tracks import Tracks

_EVEN = 0.25  # frames, by which a clock that was rounded may stray
_ACROSS, _HALFWAY = 0.75, (0.35, 0.65)  # lengths of a step over the field's width. Wrapping makes only the first kind
_FEWER = 4  # times, that steps halfway must be rarer than steps across
# A false link is this many times longer than 95% of all steps, which for a Gaussian is six standard deviations or more.
_LONGER, _USUAL = 3, 0.95
_LONGER_THAN_OWN = 4  # times the median step of its own track, so that a fast swimmer among slow ones is left whole


def mended(tracks: Tracks) -> Tracks:
    return _cut_at_false_links(_unwrapped(_unstrided(tracks)))


def _unstrided(tracks: Tracks) -> Tracks:
    """If only every so many frames were kept, or the frames are rounded times."""
    frames, stride, stray = even_frames(tracks.track, tracks.frame.astype(float))
    if stride < 1.5 or stray > _EVEN:
        return tracks
    return replace(tracks, frame=frames.astype(np.int64), interval=tracks.interval * stride)


def _steps(tracks: Tracks) -> np.ndarray:
    """To each row from the one before, or zero at the start of a track."""
    follows = np.diff(tracks.track, prepend=-1) == 0
    return np.diff(tracks.positions, axis=0, prepend=tracks.positions[:1]) * follows[:, None]


def _unwrapped(tracks: Tracks) -> Tracks:
    """Swimmers that cross a periodic side come so near it that the field's width is the period."""
    widths = np.ptp(tracks.positions, axis=0)
    turns = _steps(tracks) / np.maximum(widths, 1e-300)
    halfway = np.sum((np.abs(turns) > _HALFWAY[0]) & (np.abs(turns) < _HALFWAY[1]), axis=0)
    is_wrapped = np.sum(np.abs(turns) > _ACROSS, axis=0) > _FEWER * (halfway + 1)
    if not is_wrapped.any():
        return tracks
    sides = " and ".join(f"{widths[axis]:.4g} in {'xyz'[axis]}" for axis in np.flatnonzero(is_wrapped))
    checks.warn(
        f"The tracks are wrapped round a periodic box, of {sides}, and were unwrapped. If that is not its size, "
        "export unwrapped positions."
    )
    return replace(tracks, positions=tracks.positions - np.cumsum(turns.round() * is_wrapped, axis=0) * widths)


def _cut_at_false_links(tracks: Tracks) -> Tracks:
    follows = np.diff(tracks.track, prepend=-1) == 0
    speeds = np.linalg.norm(_steps(tracks), axis=1) / np.maximum(np.diff(tracks.frame, prepend=0), 1)
    if not speeds.any():
        return tracks
    limit = _LONGER * np.quantile(speeds[speeds > 0], _USUAL)
    firsts = np.flatnonzero(~follows)
    medians = speeds[np.lexsort((speeds, tracks.track))][firsts + (np.diff(firsts, append=len(speeds)) - 1) // 2]
    is_false = speeds > np.maximum(limit, _LONGER_THAN_OWN * medians[np.cumsum(~follows) - 1])
    if not is_false.any():
        return tracks
    checks.warn(
        f"{is_false.sum():,} of {follows.sum():,} links jump over {limit:.3g} {tracks.length_unit} a frame, far more "
        "than the rest. They look like false links, or wrapping round a box, so the tracks were cut there. "
        "Try a shorter linking distance."
    )
    return replace(tracks, track=np.cumsum(is_false | ~follows) - 1)
