"""Check the extent that a user's own class declares against its score. A wrong one biases the samples."""

import numpy as np

from activejax.base import checks
from activejax.base.pytree import inside_transformation
from activejax.densities import scales
from activejax.densities.extent import Extent
from activejax.densities.target import Target, host_score

_MOST_MISFIT = 0.03  # of the start's score, which is about the error that it leaves, in standard deviations
_MOST_TOO_COARSE = 8.0  # times. The measured variance of a feature is itself known only to a factor of two or three


def check_declared(target: Target, extent: Extent) -> None:
    if type(target).extent is Target.extent or inside_transformation():
        return

    def score(offsets: np.ndarray, var: float) -> np.ndarray:
        return host_score(target, extent.mean[:, None] + offsets, var)

    wide = float(extent.hiding_variance())
    name, normal = type(target).__name__, scales.paired_normals(target.dim, np.random.default_rng(0))
    root = np.linalg.cholesky(extent.covariance + wide * np.eye(target.dim))
    misfits = np.mean((root.T @ score(root @ normal, wide) + normal) ** 2, axis=0) ** 0.5
    if not np.median(misfits) < _MOST_MISFIT:
        checks.warn(
            f"Under a wide blur, {name} is not the Gaussian that its extent() gives, so the samples will be biased. "
            "Check that mean and covariance, and that its density is blurred by a Gaussian of variance var."
        )
        return
    least = 0.01 * float(extent.feature)
    feature = scales.fine_scales(scales.descent(score, target.dim, wide, least), least)[1]
    if _MOST_TOO_COARSE * feature < extent.feature:
        checks.warn(
            f"{name} has features with a variance of about {feature:.2g} or less, and its extent() gives "
            f"{float(extent.feature):.2g} as the finest, so the samples may be biased. Lower that."
        )
