"""Whether two targets are one distribution, however each was made."""

import jax
import numpy as np

from activejax.base.pytree import outside_transformation
from activejax.densities.extent import Extent
from activejax.densities.target import Target, concrete_extent

_TOLERANCE = 3e-3  # which a table of a target meets


def fingerprint(target: Target, extent: Extent) -> np.ndarray:
    """Scores at fixed places and blurs, in units of each blur. Protocols store it, so its form is part of a format."""
    fractions = np.random.RandomState(0).uniform(0.2, 0.8, (64, target.dim))
    x = np.asarray(extent.low) + fractions * np.asarray(extent.high - extent.low)
    widest = float(np.trace(extent.gram()))
    with outside_transformation():
        return np.stack([var**0.5 * np.asarray(target.score(x, var)) for var in (widest / 30, widest)])


def is_alike(given: Target, own: Target, stored: np.ndarray | None = None) -> bool:
    """`stored` is the fingerprint of what `own` was made from."""
    if given.dim != own.dim:
        return False
    (leaves, structure), (own_leaves, own_structure) = jax.tree.flatten(given), jax.tree.flatten(own)
    if structure == own_structure and all(map(_is_equal, leaves, own_leaves)):  # type: ignore[operator]
        return True
    extent = concrete_extent(own)
    found, known = fingerprint(given, extent), [stored, fingerprint(own, extent)]
    return any(one is not None and np.allclose(found, one, _TOLERANCE, _TOLERANCE, equal_nan=True) for one in known)


def _is_equal(first: np.ndarray, second: np.ndarray) -> bool:
    return first is second or (np.shape(first) == np.shape(second) and np.allclose(first, second, 1e-6, 0))
