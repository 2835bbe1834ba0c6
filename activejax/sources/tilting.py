"""`tilt`: by a table in few dimensions, by tempering and a checked surrogate in more, and by guidance for images."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.progress import progress_bar
from activejax.base.pytree import as_arrays, float_type, is_staged, replace
from activejax.densities.coordinates import outward
from activejax.densities.fitted import Fitted
from activejax.densities.guided import LinearlyGuided
from activejax.densities.original import OriginalDensity
from activejax.densities.target import Target, check_target, concrete_extent
from activejax.sources.exploring.tempering import Tilt, tempered
from activejax.sources.fitting.from_draws import TOLD, misplaced, samples_of, surrogate_of
from activejax.sources.log_density import from_log_density

_MOST_TEMPERED, _WIDEST_TEMPERED = 256, 2048  # dimensions, and floats in a network's layer, beyond which it costs hours
_WALKERS, _WALKERS_FOR_NETWORKS = 2**14, 2**11  # in each of two independent clouds
_LEAST_NOISE = 0.01  # of the finest variance, at which the score stands for that of the target itself
_WIDER = 4  # in variance than the surrogate, that draws are in which limits are looked for


def tilt(
    target: Target, log_weight: Callable[[Array], ArrayLike], *, key: Array | None = None, progress: bool = False
) -> Target:
    """A target proportional to this one times exp(log_weight(x)): a prior times a likelihood, or a reward.

    It needs only the target's score. It draws from the product by sequential Monte Carlo, fits a surrogate to the
    draws, and checks both. Above 256 dimensions, and for a U-Net, it uses guidance instead, and warns of its bias.

    Args:
        target: any target, such as a model from `train`.
        log_weight: `log_weight(x)` for one point of shape (dim,), in the target's units. JAX must be able to trace it.
        key: a JAX random key. Fixed by default.
        progress: show a progress bar.

    Examples:
        >>> prior = aj.targets.GaussianMixture([[0.0]], [[[1.0]]])
        >>> round(float(aj.tilt(prior, lambda x: 2 * x[0]).extent()[0][0]), 1)
        2.0
    """
    checks.scalar_function("log_weight", lambda x, _: log_weight(x), check_target(target).dim)
    if is_staged((target, log_weight(jnp.zeros(target.dim, float_type())))):
        raise ValueError("A tilted target is fitted when it is made, so make it outside jit, vmap and grad.")
    key, target = jax.random.key(0) if key is None else checks.random_key(key), target.remeasured()
    if target.dim <= 3 and target.has_log_density and target.levels_are_exact and target.coordinate_map() is None:
        return _tabulated(target, log_weight, key)
    if target.periodic_axes() is not None:
        raise ValueError("A periodic target can be tilted only in up to 3-D. Add log_weight to its log-density.")
    coordinates = None if getattr(target, "has_pixels", False) else as_arrays(target.coordinate_map())

    def of_point(y: Array) -> Array:
        """Pixels are taken before they are rounded and clipped, which would hide the gradient."""
        return jnp.asarray(log_weight(outward(coordinates, y[:, None])[0][:, 0]), y.dtype).reshape(())

    if target.dim > _MOST_TEMPERED or (target.is_network and target.floats_per_particle() > _WIDEST_TEMPERED):
        return _guided(target, of_point)
    first, second = _draws(target, of_point, checks.host_generator(key), progress)
    disagreement = misplaced(first, second)
    surrogate, error = surrogate_of(np.concatenate([first, second]), key, progress)
    if disagreement > TOLD:
        checks.warn(
            f"Two independent runs differ in about {disagreement:.0%} of the tilted target's mass, so its modes may "
            "have wrong weights. log_weight favours places that the target hardly reaches: soften it."
        )
    elif error > TOLD:
        checks.warn(f"The tilted target's surrogate misplaces about {error:.0%} of the mass of its draws.")
    diagnostics = {"total_variation": error, "disagreement": disagreement}
    described = {name: getattr(target, name) for name in ("columns", "tree_layout", "value_range", "category_labels")}
    scale = target.axis_scales() if hasattr(target, "axis_scales") else None
    own_map = target.coordinate_map() if scale is None else target.own_map
    fitted = Fitted(surrogate, diagnostics, target.dim, surrogate.has_log_density, own_map=own_map, _scale=scale)
    fitted = replace(fitted, image_shape=target.image_shape, point_shape=target.point_shape, **described)
    return replace(fitted, original_density=_limits(fitted, target, log_weight))


def _limits(fitted: Fitted, prior: Target, log_weight: Callable[[Array], ArrayLike]) -> OriginalDensity | None:
    """If the weight or the prior forbids any place that the surrogate reaches, samples there are to be marked."""

    def is_positive(x: Array) -> Array:
        is_allowed = jax.vmap(lambda point: jnp.asarray(log_weight(point)).reshape(()))(x) > -np.inf
        return is_allowed if prior.original_density is None else is_allowed & prior.original_density.is_positive(x)

    def density(points: np.ndarray) -> np.ndarray:
        own = np.nan_to_num(np.asarray(fitted.log_density(points, 0.0))) if fitted.has_log_density else 0.0
        return np.where(is_positive(jnp.asarray(points, float_type())), own, -np.inf)

    extent = concrete_extent(fitted)
    wide = np.random.default_rng(0).multivariate_normal(extent.mean, _WIDER * extent.covariance, _WALKERS, "ignore")
    is_free = is_positive(jnp.asarray(fitted.to_user(wide.T).T, float_type())).all()
    return None if is_free else OriginalDensity(density, is_positive, has_holes=True)


def _tabulated(target: Target, log_weight: Callable[[Array], ArrayLike], key: Array) -> Target:
    extent = concrete_extent(target)
    working, variance = as_arrays(target), jnp.asarray(1e-3 * extent.finest, float_type())

    def log_density(x: Array) -> Array:
        return working.column_log_density(x[:, None], variance)[0] + jnp.asarray(log_weight(x)).reshape(())

    is_periodic, box = extent.is_periodic(), np.stack([extent.low, extent.high], axis=1)
    is_bounded = is_periodic | target.has_edges | target.is_costly  # a table knows nothing beyond its box
    support = np.where(is_bounded[:, None], box, [-np.inf, np.inf])
    starts = np.asarray(target.exact_draws(key, 64)) if target.exact_draws(key, 1) is not None else None
    made = from_log_density(log_density, support=support, periodic=is_periodic, starts=starts, key=key)
    return replace(made, columns=target.columns, tree_layout=target.tree_layout)


def _guided(target: Target, log_weight: Callable[[Array], Array]) -> Target:
    if target.host_batch is not None:
        raise ValueError("A model this large is tilted through its derivatives, and this one runs outside JAX.")
    checks.warn(
        "This target is too large to tilt exactly, so it is guided by a Gaussian approximation at each step. "
        "The samples follow log_weight, but their spread and the weights of their modes are biased."
    )
    return LinearlyGuided(target, concrete_extent(target), log_weight, target.dim, target.columns, target.image_shape)


def _draws(
    target: Target, log_weight: Callable[[Array], Array], generator: np.random.Generator, progress: bool
) -> list[np.ndarray]:
    """Two independent clouds, as rows."""
    is_costly = target.is_network and (target.host_batch or target.has_weights)
    n, finest = _WALKERS_FOR_NETWORKS if is_costly else _WALKERS, float(concrete_extent(target).finest)
    working = as_arrays((target, (10 if is_costly else 1) * _LEAST_NOISE * finest))
    score = jax.jit(lambda target, variance, x: target.column_score(x, variance))
    with_gradient = jax.jit(jax.vmap(jax.value_and_grad(log_weight), 1, (0, 1)))
    fields = Tilt(lambda x: np.asarray(score(*working, x)), lambda x: jax.device_get(with_gradient(x)))
    samples = samples_of(target, generator.integers(2**31, size=2, dtype=np.uint32), 2 * n)
    if not (is_sound := np.isfinite(samples).all(axis=1)).all():
        checks.warn(f"{(~is_sound).mean():.2%} of the target's own samples were lost, and are left out of the tilt.")
        samples = np.resize(samples[is_sound], samples.shape)
    with progress_bar("Tilting", 200, progress) as advance:
        temper = functools.partial(
            tempered, fields, generator=generator, advance=lambda gain: advance(round(100 * gain))
        )
        return [temper(np.ascontiguousarray(half.T)).x.T for half in np.split(samples, 2)]
