"""From the times or the frame numbers of tracks to a count of even frames."""

import numpy as np

_SHORT = 0.1  # the quantile of the gaps in tracks that is taken for one frame


def even_frames(track: np.ndarray, clock: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The frames, the clock's advance in one, and how far it strays from that, in frames. Rows are in any order.

    Each gap is rounded by itself, so a clock that was rounded, or that differs between tracks, does no harm.
    """
    order = np.lexsort((clock, track))
    times, is_first = clock[order], np.diff(track[order], prepend=np.nan) != 0
    gaps = np.where(is_first, 0, np.diff(times, prepend=0))
    if not (gaps > 0).any():
        return np.unique(clock, return_inverse=True)[1].astype(float), 1.0, 0.0
    real = gaps[gaps > 0.01 * np.median(gaps[gaps > 0])]
    step = real[real <= 1.5 * np.quantile(real, _SHORT, method="lower")].mean()
    first = np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
    counts = np.cumsum(np.round(gaps / step))
    ages, passed = counts - counts[first], times - times[first]
    step = ages @ passed / (ages @ ages)
    frames = np.empty(len(clock))
    frames[order] = ages + np.round((times[first] - clock.min()) / step)
    return frames, float(step), float(np.abs(passed / step - ages).max())
