"""Build a `Table`, from masses on a grid or from a target that already knows its blurred forms."""

import functools

import jax
import numpy as np
from scipy import ndimage, special

from activejax.base.grid import Grid, in_batches, marginal
from activejax.base.pytree import as_arrays, float_type, replace
from activejax.base.threads import on_all_cores
from activejax.densities import scales
from activejax.densities.extent import Extent, WideGaussian, wrapped
from activejax.densities.table import BAND_RATIO, LEVELS, STENCIL_MARGIN, Table, level_weights
from activejax.densities.target import Target, concrete_extent
from activejax.sources.tabulation.blur import log_blur
from activejax.sources.tabulation.reversal import LogDensity, reverse_diffused

KERNEL = 0.65  # width, in cells, of the Gaussian on each node: any less and their sum ripples
MARGIN = 4  # empty cells around the masses, which those Gaussians reach into


def sharpen(masses: np.ndarray, grid: Grid, extra_var: float) -> np.ndarray:
    """Node weights whose Gaussians add up to these cell masses, by Richardson-Lucy deconvolution.

    `extra_var` is the blur, in cells², that averaging over the cells has put into the masses.
    """
    sigma = (KERNEL**2 + extra_var) ** 0.5
    blur = functools.partial(ndimage.gaussian_filter, sigma=sigma, mode=grid.modes("constant"), radius=4)
    weights = masses
    for _ in range(4):
        weights = weights * blur(masses / np.maximum(blur(weights), 1e-300))
    return weights / weights.sum()


def table_of_weights(weights: np.ndarray, grid: Grid, has_edges: bool, degree: int = 4) -> Table:
    """The table of a sum of Gaussians, `KERNEL` cells wide, with these weights on the grid's nodes."""
    widths = KERNEL * grid.spacing
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights)
    axes, dim = grid.axes(), weights.ndim
    mean = np.array([marginal(weights, axis) @ axes[axis] for axis in range(dim)])
    offsets = grid.points() - mean
    covariance = (offsets * weights.reshape(-1, 1)).T @ offsets + np.diag(widths**2)
    base_var, (low, high), wraps = float(widths.min() ** 2), grid.box(), grid.wraps()
    # A wide blur leaves a periodic axis uniform, and independent of the others.
    mean = np.where(wraps, (low + high) / 2, mean)
    covariance = np.where(wraps | wraps[:, None], np.diag((high - low) ** 2 / 12), covariance)
    extent = Extent(mean, covariance, low, high, base_var, base_var, grid.periodic_axes())
    table = _table(lambda band, var: log_blur(log_weights, grid, band, widths**2 + var), grid, base_var, extent, degree)
    mass_grid = np.stack([grid.origin, grid.spacing, widths])
    table = replace(table, _masses=weights.astype(np.float32), _mass_grid=mass_grid, has_edges=has_edges)
    draws = table.host_draws(np.random.default_rng(0), scales.PILOTS).T
    score = functools.partial(_host_score, table)
    finest, feature = scales.fine_scales(scales.noised_levels(score, draws, base_var), base_var, exact=score)
    return replace(table, known_extent=replace(extent, finest=finest, feature=feature))


def _host_score(table: Table, x: np.ndarray, var: float) -> np.ndarray:
    """The score by differences in SciPy, which is done before JAX would have compiled its own."""
    place = np.log((var + table._base_var) / table._base_var) / np.log(BAND_RATIO)
    if place >= len(table._offsets):
        return (table._wide.axes / (table._wide.variances + var)) @ table._wide.axes.T @ (table._wide.mean[:, None] - x)
    band, weights = int(place), np.array(level_weights(BAND_RATIO ** (place % 1)))
    shape, spacing, first = table._shapes[band], table._spacings[band][:, None], table._offsets[band]
    level = table._coefficients[first : first + shape.prod()] @ weights.astype(table._coefficients.dtype)
    u = (wrapped(x, table.known_extent.periodic_axes) - table._origins[band][:, None]) / spacing
    steps = 0.05 * np.eye(len(x))[:, :, None]
    options = {"output": np.float64, "order": table._degree, "mode": "nearest", "prefilter": False}
    spline = functools.partial(ndimage.map_coordinates, level.reshape(shape), **options)
    return np.array([spline(u + step) - spline(u - step) for step in steps]) / (0.1 * spacing)


def table_of_target(target: Target) -> Table:
    """A copy of a target in 1 to 3 dimensions that is quick to evaluate and can be saved."""
    extent, dtype = concrete_extent(target), float_type()
    most = {1: 4096, 2: 384, 3: 64}[target.dim]
    shape = np.clip(np.ceil((extent.high - extent.low) / extent.finest**0.5 * 2), 16, most)
    grid = Grid.of_cells(extent.low.astype(np.float64), extent.high.astype(np.float64), shape)
    base_var = float((KERNEL * grid.spacing.min()) ** 2)
    source = as_arrays(target.softened(as_arrays(10 * base_var)))
    log_density = jax.jit(lambda source, x, var: source.column_log_density(x.T, var))

    def level(band: Grid, var: float) -> np.ndarray:
        values = in_batches(lambda x: log_density(source, x, dtype.type(var)), band.points().astype(dtype), 4096)
        if not np.isfinite(values).all():
            raise ValueError(f"The log-density is not finite at a noise variance of {var:.3g}. Use logsumexp for sums.")
        values = values.astype(np.float64).reshape(band.shape)
        return values - special.logsumexp(values) - np.log(band.spacing).sum()

    if target.levels_are_exact:
        table = _table(level, grid, base_var, extent, 4)
    else:
        masses = np.pad(reverse_diffused(level, grid, 16 * float(np.trace(extent.covariance))), MARGIN)
        table = table_of_weights(sharpen(masses, grid, extra_var=0), grid.padded(MARGIN), has_edges=False)
    return replace(table, columns=target.columns)


def _table(level: LogDensity, grid: Grid, base_var: float, extent: Extent, degree: int) -> Table:
    low, high = grid.box()
    count = int(np.ceil(np.log(16 * np.sum((high - low) ** 2) / base_var) / np.log(BAND_RATIO)))
    bands, blocks = [], []
    for index in range(count):
        start = base_var * BAND_RATIO**index
        # Large grids give up some accuracy between distant modes for the sake of memory.
        coarseness = 0.4 if np.prod(grid.shape) < 3e5 and len(low) < 3 else 0.6
        band = grid.for_blur(start, BAND_RATIO * start, coarseness, STENCIL_MARGIN)

        def coefficients(at: float, band: Grid = band, start: float = start) -> np.ndarray:
            return at * _prefilter(level(band, start * at - base_var), degree)

        levels = on_all_cores(coefficients, LEVELS)
        bands.append(band)
        blocks.append(np.stack(levels, axis=-1).reshape(-1, len(LEVELS)).astype(float_type()))
    offsets = np.cumsum([0, *map(len, blocks[:-1])]).astype(np.int32)
    origins, spacings, shapes = (np.array(field) for field in zip(*(band[:3] for band in bands), strict=True))
    layout = np.concatenate(blocks), offsets, shapes.astype(np.int32), origins, spacings, base_var
    return Table(*layout, extent, WideGaussian.of(extent), None, None, len(low), degree, has_edges=False)


def _prefilter(values: np.ndarray, degree: int) -> np.ndarray:
    """Spline coefficients. Odd reflection carries the slope past the border, where a mirror would ring."""
    inner = (slice(8, -8),) * values.ndim
    return ndimage.spline_filter(np.pad(values, 8, "reflect", reflect_type="odd"), degree)[inner]
