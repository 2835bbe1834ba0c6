"""`from_log_density`: a table in up to three dimensions, and a fit to SMC draws above that."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.grid import in_batches
from activejax.base.pytree import float_type
from activejax.densities.target import Target
from activejax.sources.tabulation.refinement import tabulate


def from_log_density(
    fn: Callable[[Array], Any], dim: int, *, bounds: Any = None, key: Array | None = None, progress: bool = False
) -> Target:
    """A target from any unnormalised log-density.

    In 1 to 3 dimensions the density is tabulated and blurred numerically. Above that, a Gaussian mixture or
    a network is fitted to draws from tempered SMC, which is approximate: see the result's `diagnostics`.

    Args:
        fn: `fn(x)` for one point of shape (dim,), traceable by JAX. It may be -inf outside a support.
            The `log_prob` of a NumPyro or Distrax distribution works as it is.
        dim: the number of dimensions.
        bounds: a (low, high) pair per axis. The density is taken to lie inside. Found by a search if not given.
        key: a JAX random key for the search. Fixed by default.
        progress: show progress bars above three dimensions.
    """
    dim = checks.count("dim", dim, most=1024)
    log_density = _scalar_function(fn, dim)
    box = None if bounds is None else _box(bounds, dim)
    key = jax.random.key(0) if key is None else checks.random_key(key)
    if dim > 3:
        from activejax.sources.tempering.fit import fit_log_density

        return fit_log_density(key, log_density, dim, box, progress)
    batched, dtype = jax.jit(jax.vmap(log_density)), float_type()

    def on_host(points: np.ndarray) -> np.ndarray:
        return in_batches(batched, points.astype(dtype), 2048 if len(points) <= 2048 else 2**14).astype(np.float64)

    return tabulate(on_host, dim, box, checks.host_generator(key))


def _scalar_function(fn: Callable[[Array], Any], dim: int) -> Callable[[Array], Array]:
    shape = checks.output_shape("the log-density", fn, (dim,))
    if shape not in ((), (1,)):
        raise ValueError(
            f"The log-density must return a scalar for one point, not shape {shape}. "
            "Sum over the axes (for a distribution: to_event(1) or Independent)."
        )
    # NumPyro's log_prob does not look at the support, but its distribution knows it.
    support = getattr(getattr(fn, "__self__", None), "support", None)

    def log_density(x: Array) -> Array:
        value = jnp.asarray(fn(x), x.dtype).reshape(())
        return jnp.where(jnp.all(support(x)), value, -jnp.inf) if callable(support) else value

    return log_density


def _box(bounds: Any, dim: int) -> np.ndarray:
    """Shape (2, dim): the lows, then the highs."""
    try:
        box = np.atleast_2d(np.array(bounds, np.float64))
    except (TypeError, ValueError):
        box = np.empty(0)
    if box.shape != (dim, 2) or not np.isfinite(box).all() or (box[:, 0] >= box[:, 1]).any():
        raise ValueError(f"bounds must be {dim} finite (low, high) pairs with low < high, not {bounds!r}.")
    return box.T
