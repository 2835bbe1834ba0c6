"""The guards against memorising: the blur that is left on, the held-out rows, and shrinking towards a Gaussian."""

import math

import numpy as np
from scipy import stats
from sklearn.neighbors import NearestNeighbors

from activejax.base import checks
from activejax.densities.extent import WideGaussian
from activejax.sources.learning.data import Data
from activejax.sources.learning.migration import CURRENT, Rules

FEW_ROWS = 2000  # below which a network can single rows out early in its training
_DETAILED_AXES = 8  # dimensions up to which rows lie close enough together to show an edge or a gap
_CROWD = 10  # rows: a network is taught down to the distance that holds this many
_ROWS_TO_MEMORISE = 5000  # about the most that a default network can single out. Beyond that, the guard fades


def blur_scales(rows: np.ndarray, generator: np.random.Generator, rules: Rules = CURRENT) -> tuple[float, float]:
    """The smoothing and the knee, as variances, from the distances between neighbouring rows.

    In few dimensions, the blur is the least that puts a blurred row as far from all rows as a new row would be.
    In many, that blur would swamp the data: there it is cut down, and stopping early is the guard.
    """
    dim = rows.shape[1]
    most = min(100_000, 2**22 // dim) if dim > 256 else 100_000
    distinct = np.unique(rows[generator.permutation(len(rows))[:most]], axis=0)
    distinct = distinct - distinct.mean(axis=0)
    is_detailed = dim <= _DETAILED_AXES and rules.resolves_detail
    crowd = int(np.clip(len(distinct) // 100, 1, _CROWD if is_detailed else np.inf))
    queries = distinct[generator.permutation(len(distinct))[:300]]
    neighbours = NearestNeighbors(n_neighbors=crowd + 1).fit(distinct)
    gaps = neighbours.kneighbors(queries)[0]
    nearest, crowded = np.quantile(gaps[:, 1], 0.75), np.median(gaps[:, -1])
    variance = rows.var(axis=0).mean()
    # Rows that repeat are real atoms, such as counts, and need less of a guard.
    novelty = len(distinct) / min(len(rows), most)
    smoothing = min(0.6 * novelty * nearest**2 / dim * min(1, 4 / dim) ** 2, 0.1 * variance)
    if dim <= 3 and rules.widens_blur:
        centres = np.resize(queries, (1200, dim))
        noise = np.random.default_rng(0).standard_normal(centres.shape)
        width = smoothing**0.5
        while width < 4 * smoothing**0.5 and width**2 < 0.1 * variance:
            if np.median(neighbours.kneighbors(centres + width * noise, 1)[0]) > 0.92 * np.median(gaps[:, 1]):
                break
            width *= 1.1
        smoothing = max(smoothing, novelty**2 * width**2) if novelty > 0.5 else smoothing
    if is_detailed:
        smoothing /= 1 + (len(distinct) / _ROWS_TO_MEMORISE) ** 2
    return smoothing, max(smoothing, min(crowded**2 / dim, 0.01 * variance))


def split(data: Data, originals: np.ndarray, generator: np.random.Generator, holds_more: bool) -> list[np.ndarray]:
    """The rows to hold out and those to train on. Copies of a row stay together."""
    (n, dim), usable = data.rows.shape, generator.permutation(len(data.rows))
    usable = usable if data.weights is None else usable[data.weights[usable] > 0]
    distinct = usable[np.sort(np.unique(originals[usable], return_index=True)[1])]
    share = 1 / 25 if dim <= 3 else 1 / 6 if holds_more and len(distinct) < FEW_ROWS / 4 else 1 / 10
    is_held = np.zeros(n, bool)
    is_held[originals[distinct[: min(math.ceil(len(distinct) * share), 4096, data.most_rows())]]] = True
    return [usable[side[originals[usable]]] for side in (is_held, ~is_held)]


def fitted_gaussian(rows: np.ndarray, least: float) -> WideGaussian:
    """With its correlations shrunk as far as cross-validation asks."""
    units = rows.std(axis=0) + least**0.5
    z, shrinks = (rows - rows.mean(axis=0))[:20_000] / units, np.geomspace(1e-5, 1, 26)[:, None]
    costs = np.zeros(len(shrinks))
    for is_left in np.arange(len(z)) % 8 == np.arange(min(len(z), 8))[:, None]:
        variances, axes = np.linalg.eigh(np.cov(z[~is_left].T))
        shrunk = (1 - shrinks) * np.abs(variances) + shrinks
        squares = np.mean(((z[is_left] - z[~is_left].mean(axis=0)) @ axes) ** 2, axis=0)
        costs += np.sum(np.log(shrunk) + squares / shrunk, axis=1)
    shrink, whole = shrinks[costs.argmin()], np.cov(z.T)
    variances, axes = np.linalg.eigh(((1 - shrink) * whole + shrink * np.diag(np.diag(whole))) * np.outer(units, units))
    return WideGaussian(rows.mean(axis=0), axes, np.maximum(variances, least))


def borne_out_share(none: np.ndarray, half: np.ndarray, whole: np.ndarray) -> float:
    """The share of the network's correction that held-out rows bear out, from each one's loss at three shares."""
    gains, bend = none - whole, 2 * np.mean(none + whole - 2 * half)
    if len(gains) < 3 or gains.mean() > 3 * stats.sem(gains):
        return 1.0
    slopes = 4 * (none - half) - gains  # the loss is a parabola in the share
    return float(np.clip((slopes.mean() - 2 * stats.sem(slopes)) / (2 * bend + 1e-30), 0, 1))


def warn_of_copies(made: np.ndarray, held_out: np.ndarray, kept: np.ndarray) -> None:
    blank = np.nanmin(kept, axis=0) - np.nanstd(kept, axis=0)
    made, held_out, kept = (np.where(np.isnan(rows), blank, rows) for rows in (made, held_out, kept))
    units = kept.std(axis=0) + 1e-3 * kept.std(axis=0).mean()
    neighbours = NearestNeighbors(n_neighbors=1, algorithm="brute").fit((kept - kept[0]) / units)
    ours, theirs = (neighbours.kneighbors((rows[:512] - kept[0]) / units)[0][:, 0] for rows in (made, held_out))
    if np.median(ours) < 0.6 * np.median(theirs) and stats.mannwhitneyu(ours, theirs).pvalue < 1e-3:
        checks.warn(
            f"The model is memorising: its samples lie {np.median(ours) / np.median(theirs):.0%} as far from the "
            "training rows as held-out rows do. Train for fewer steps, with a smaller network, or on more rows."
        )
