"""Every metric at once, each beside the value that a perfect sampler would get."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base.checks import ActivejaxWarning
from activejax.base.pytree import replace
from activejax.base.shapes import Points
from activejax.densities.target import Target
from activejax.judging import distances
from activejax.judging.point_sets import PointSet, at_most, checked_pair, point_set
from activejax.judging.precision_recall import max_f1
from activejax.particles import AOUP
from activejax.planners.noise_path import suitable_tau
from activejax.sampling.sampling import sample

_MOST_COMPARED = 200_000  # samples. More would lower the floor little, and take longer


class Measurement(NamedTuple):
    value: float
    floor: float

    def __repr__(self) -> str:
        return f"(value={self.value:.4g}, floor={self.floor:.4g})"


def reference_draws(key: Array, target: Target, n: int) -> np.ndarray:
    """Exact draws if the target has them, and otherwise ordinary reverse diffusion."""
    draws = target.exact_draws(key, n)
    if draws is None:
        with warnings.catch_warnings(action="error", category=ActivejaxWarning):
            try:
                draws = sample(key, target, AOUP(suitable_tau(target, 1) / 100), n, method="reverse-sde").positions
            except ActivejaxWarning as warning:
                raise ValueError(f"This target gives no reliable reference draws. {warning}") from None
    return np.asarray(draws, np.float64)


def compare(
    generated: Points, reference: Points | Target, *, cell: ArrayLike | None = None, seed: int = 0
) -> dict[str, Measurement]:
    """All metrics by name, each with a `.value` and the `.floor` that as many exact draws get.

    Args:
        generated: points (n, dim) or a `Result`.
        reference: a `Target`, or points (m, dim). Points are split in two: one part stands in for a perfect
            sampler, at the same size as the generated points used, and both are compared with the other.
        cell: as for `total_variation`.
        seed: for all random choices.

    Examples:
        >>> exact = np.random.default_rng(0).normal(size=(400, 1))
        >>> shifted = aj.metrics.compare(exact + 3, exact)["total_variation"]
        >>> shifted.value > 3 * shifted.floor
        True
    """
    generator = np.random.default_rng(seed)
    made, centres = point_set("generated", generated), getattr(reference, "means", None)
    lost_share = float(made.lost.mean())
    size = min(len(made.lost), _MOST_COMPARED)
    if isinstance(reference, Target):
        made = (
            made
            if reference.periodic_axes() is None
            else replace(made, periodic_axes=np.asarray(reference.periodic_axes(), float))
        )
        reference = reference_draws(jax.random.key(seed + 2**30), reference, size + min(10 * size, 500_000))
    made, reference = checked_pair(made, reference, on_rings=False)
    if len(reference) < 4:
        raise ValueError("A floor needs a reference of at least four points. Give more, or call one metric alone.")
    size = min(size, len(reference) // 2)
    perfect, rest = np.split(generator.permutation(reference), [size])
    made = made.take(generator.permutation(len(made.lost))[:size])
    centres = _modes(rest, generator) if centres is None else centres
    wanted = distances.mode_weights(PointSet(rest, np.zeros(len(rest), bool), made.periodic_axes), centres)
    metrics = {
        "max_f1": lambda points: max_f1(points, rest[:size], seed=seed),
        "total_variation": lambda points: distances.total_variation(points, rest, cell=cell),
        "sliced_wasserstein": lambda points: distances.sliced_wasserstein(points, rest, seed=seed),
        "energy_distance": lambda points: distances.energy_distance(points, rest, seed=seed),
        "mode_weight_error": lambda points: float(np.abs(distances.mode_weights(points, centres) - wanted).max()),
    }
    exact = PointSet(perfect, np.zeros(size, bool), made.periodic_axes)
    measurements = {name: Measurement(metric(made), metric(exact)) for name, metric in metrics.items()}
    return {**measurements, "lost": Measurement(lost_share, 0.0)}


def _modes(points: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """The means of the Gaussian mixture with the best BIC."""
    from sklearn.mixture import GaussianMixture

    points = at_most(points, 3000, generator)
    centre, scale = points.mean(axis=0), points.std() or 1.0
    standard = (points - centre) / scale
    most = min(12, len(np.unique(points, axis=0)))
    with warnings.catch_warnings(action="ignore"):
        fits = [GaussianMixture(k, covariance_type="diag", random_state=0).fit(standard) for k in range(1, most + 1)]
    return centre + scale * min(fits, key=lambda fit: fit.bic(standard)).means_
