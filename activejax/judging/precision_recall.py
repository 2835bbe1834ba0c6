"""Precision and recall for distributions (Sajjadi et al. 2018), the paper's metric."""

import numpy as np

from activejax.base import checks
from activejax.base.shapes import Points
from activejax.judging.point_sets import at_most, checked_pair, cluster_centres, shares_by_centre

_ANGLES = np.linspace(1e-10, np.pi / 2 - 1e-10, 1001)
_CLUSTERINGS = 10  # averaged, since k-means depends on its start
_MOST_CLUSTERED = 10_000  # points of each set that place the clusters; all are then counted


def prd_curve(
    generated: Points, reference: Points, *, clusters: int = 20, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Precision and recall, each of shape (1001,), averaged over ten k-means clusterings of the pooled sets.

    Args:
        generated, reference: points (n, dim), or a `Result`. The sets may differ in size.
        clusters: how many k-means cells the two sets are counted in.
        seed: of the random choices that it makes.
    """
    generated, reference = checked_pair(generated, reference)
    clusters, generator = checks.count("clusters", clusters), np.random.default_rng(seed)
    kept, slopes = generated.kept(), np.tan(_ANGLES)
    size = min(len(generated.lost), len(reference), _MOST_CLUSTERED)  # so that neither set outweighs the other
    precision = np.zeros_like(slopes)
    for _ in range(_CLUSTERINGS):
        pooled = np.concatenate([at_most(kept, size, generator), at_most(reference, size, generator)])
        centres = cluster_centres(pooled, clusters, generator)
        wanted = shares_by_centre(reference, centres, len(reference))
        made = shares_by_centre(kept, centres, len(generated.lost))
        precision += np.minimum(slopes[:, None] * wanted, made).sum(axis=1) / _CLUSTERINGS
    return np.minimum(precision, 1), np.minimum(precision / slopes, 1)


def max_f1(generated: Points, reference: Points, *, beta: float = 1.0, clusters: int = 20, seed: int = 0) -> float:
    """The largest F_β along `prd_curve`, from 0 to 1. β above 1 weighs recall more.

    Args:
        generated, reference: points (n, dim), or a `Result`. The sets may differ in size.
        beta: above 1 favours recall, and below 1 precision.
        clusters: how many k-means cells the two sets are counted in.
        seed: of the random choices that it makes.
    """
    weight = checks.positive("beta", beta) ** 2
    precision, recall = prd_curve(generated, reference, clusters=clusters, seed=seed)
    return float(np.max((1 + weight) * precision * recall / np.maximum(weight * precision + recall, 1e-300)))
