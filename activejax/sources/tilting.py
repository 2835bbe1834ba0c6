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
from activejax.densities.mixture import GaussianMixture
from activejax.densities.target import Target, check_target, concrete_extent
from activejax.pilots.checking import misfits
from activejax.pilots.reference import reference_points
from activejax.sources.exploring.importance import Cloud
from activejax.sources.exploring.tempering import Tilt, tempered
from activejax.sources.fitting.mixtures import fitted_to_draws
from activejax.sources.log_density import from_log_density

_MOST_TEMPERED, _WIDEST_TEMPERED = 256, 2048  # dimensions, and floats in a network's layer, beyond which it costs hours
_WALKERS, _WALKERS_FOR_NETWORKS = 2**14, 2**11  # in each of two independent clouds
_LEAST_NOISE = 0.01  # of the finest variance, at which the score stands for that of the target itself
_GOOD, _TOLD = 0.01, 0.04  # in χ², which are total variations of about 4% and 8%
_NETWORK_STEPS = 4000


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
    disagreement = _excess(first, second) / 4  # each has twice the error² of their mean, and the two add up
    draws = checks.host_generator(key).permutation(np.concatenate([first, second]))
    surrogate, error = _surrogate(draws, key, progress)
    if disagreement > _TOLD / 4:
        checks.warn(
            f"Two independent runs differ in about {0.8 * disagreement**0.5:.0%} of the tilted target's mass, so "
            "its modes may have wrong weights. log_weight favours places that the target hardly reaches: soften it."
        )
    elif error > _TOLD:
        checks.warn(f"The tilted target's surrogate misplaces about {0.4 * error**0.5:.0%} of the mass of its draws.")
    diagnostics = {"total_variation": 0.4 * error**0.5, "disagreement": 0.8 * disagreement**0.5}
    described = {name: getattr(target, name) for name in ("columns", "tree_layout", "value_range", "category_labels")}
    scale = target.axis_scales() if hasattr(target, "axis_scales") else None
    own_map = target.coordinate_map() if scale is None else target.own_map
    fitted = Fitted(surrogate, diagnostics, target.dim, surrogate.has_log_density, own_map=own_map, _scale=scale)
    return replace(fitted, image_shape=target.image_shape, point_shape=target.point_shape, **described)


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


def _samples_of(target: Target, seed: np.ndarray, n: int) -> np.ndarray:
    """Rows, where particles move."""
    if target.coordinate_map() is None and (exact := target.exact_draws(jax.random.key(seed[0]), n)) is not None:
        return np.asarray(exact)
    return np.asarray(reference_points(target, seed, n))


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
    samples = _samples_of(target, generator.integers(2**31, size=2, dtype=np.uint32), 2 * n)
    if not (is_sound := np.isfinite(samples).all(axis=1)).all():
        checks.warn(f"{(~is_sound).mean():.2%} of the target's own samples were lost, and are left out of the tilt.")
        samples = np.resize(samples[is_sound], samples.shape)
    with progress_bar("Tilting", 200, progress) as advance:
        temper = functools.partial(
            tempered, fields, generator=generator, advance=lambda gain: advance(round(100 * gain))
        )
        return [temper(np.ascontiguousarray(half.T)).x.T for half in np.split(samples, 2)]


def _excess(points: np.ndarray, reference: np.ndarray) -> float:
    """The χ² between two clouds, beyond what chance gives. The last third of each is one cloud of walkers."""
    count = min(len(points), len(reference)) // 3
    shuffled = (np.random.default_rng(0).permutation(one[-count:]) for one in (points, reference))
    return max(one.beyond_chance() for one in misfits(*shuffled))


def _surrogate(draws: np.ndarray, key: Array, progress: bool) -> tuple[Target, float]:
    """A mixture if one fits, and otherwise whichever of that and a network is better. And its χ²."""

    def judged(surrogate: Target) -> tuple[Target, float]:
        return surrogate, _excess(_samples_of(surrogate, np.ones(2, np.uint32), len(draws)), draws)

    draws = draws.astype(np.float64)
    shares, means, roots, _ = fitted_to_draws(Cloud.even(draws, 0 * draws[:, 0]), may_chart=False)
    best = judged(GaussianMixture(means, roots @ roots.mT, shares))
    if best[1] < _GOOD:
        return best
    from activejax.sources.learning import data, fitting, loop  # Flax takes seconds to load

    rows = data.Data(draws, None, None, np.ones(draws.shape[1]))
    with checks.unwarned():  # it is judged here
        network = fitting.fit(key, rows, "mlp", loop.Schedule(steps=_NETWORK_STEPS), loop.Watching(progress=progress))
    return min(best, judged(network), key=lambda option: option[1])
