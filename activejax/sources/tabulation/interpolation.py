"""A log-density between the nodes of a grid that it is known on."""

import numpy as np
from scipy import ndimage

from activejax.base.grid import Grid, HostDensity

_DEPTH = 60.0  # below the peak: the spline need not follow it further
_PAD = 8  # cells, over which a cubic spline forgets its edge


def interpolated(values: np.ndarray, grid: Grid) -> HostDensity:
    """Cubic where the values are smooth, and never far outside their neighbours'. Each -inf empties its own cell."""
    is_empty = ~np.isfinite(values)
    if is_empty.any():
        values = values[tuple(ndimage.distance_transform_edt(is_empty, return_distances=False, return_indices=True))]
    values = np.maximum(values - values.max(), -_DEPTH)
    for axis, wraps in enumerate(grid.wraps()):
        widths = [(_PAD, _PAD) if other == axis else (0, 0) for other in range(values.ndim)]
        values = np.pad(values, widths, "wrap") if wraps else np.pad(values, widths, "reflect", reflect_type="odd")
        is_empty = np.pad(is_empty, widths, "wrap" if wraps else "edge")
    coefficients = ndimage.spline_filter(values, 3)
    # A cliff would make the spline ring, so there the values are joined by straight lines.
    jumps = [np.abs(ndimage.correlate1d(values, [1, -4, 6, -4, 1], axis)) for axis in range(values.ndim)]
    is_rough = ndimage.maximum_filter(np.max(jumps, axis=0), 5) > 3

    def evaluate(points: np.ndarray) -> np.ndarray:
        u = ((points - grid.origin) / grid.spacing + _PAD).T
        nearest = tuple(np.clip(u.round().astype(int), 0, np.array(values.shape)[:, None] - 1))
        result, rough = np.empty(len(points)), is_rough[nearest]
        result[~rough] = ndimage.map_coordinates(coefficients, u[:, ~rough], order=3, mode="nearest", prefilter=False)
        with np.errstate(divide="ignore"):
            result[rough] = np.log(ndimage.map_coordinates(np.exp(np.minimum(values, 9)), u[:, rough], order=1))
        return np.where(is_empty[nearest], -np.inf, result)

    return evaluate
