"""`from_blurred_log_density`: a target that a user gives in closed form at every blur."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.pytree import as_arrays
from activejax.densities.blurred import BlurredLogDensity
from activejax.densities.target import Target
from activejax.sources.score import check_untraced
from activejax.sources.self_check import Reading, check_reading


def from_blurred_log_density(fn: Callable[[Array, Array], Any], dim: int) -> Target:
    """A target from its log-density after blurring, for users who know that in closed form.

    Args:
        fn: `fn(x, var)` for one point of shape (dim,): the log, in any normalisation, of the density
            convolved with a Gaussian of variance `var` (length²) per axis. JAX must be able to trace it.
        dim: the number of dimensions.
    """
    dim = checks.count("dim", dim)
    shape = checks.output_shape("the blurred log-density", fn, (dim,), ())
    if shape not in ((), (1,)):
        raise ValueError(f"The blurred log-density must return a scalar, not shape {shape}. Sum over the axes.")
    check_untraced()
    # The lambda can be hashed, as a static field must be, whatever fn is.
    target = BlurredLogDensity.of(None, dim, 0.0, np.inf, _fn=lambda x, var: fn(x, var))
    score = jax.jit(lambda rows, var: as_arrays(target)._score(rows.T, var).T)
    reading = Reading(lambda *given: np.asarray(score(*as_arrays(given)), np.float64), "score", None, False, dim)
    extent, widest = check_reading(reading)
    return BlurredLogDensity.of(extent, dim, 0.0, widest, _fn=target._fn)
