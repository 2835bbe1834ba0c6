"""Distances between generated points and a reference. Sets may differ in size.

`generated` is an array (n, dim) or a `Result`. Its lost particles, and rows that are not finite, always count
against it: as mass in a cell of its own, or as points one reference diameter outside the reference.
"""

from activejax.judging.comparison import compare
from activejax.judging.distances import energy_distance, mode_weights, sliced_wasserstein, total_variation
from activejax.judging.precision_recall import max_f1, prd_curve

__all__ = ["compare", "energy_distance", "max_f1", "mode_weights", "prd_curve", "sliced_wasserstein", "total_variation"]
