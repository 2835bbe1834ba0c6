"""A target answers one question: the score, and the log-density if it has one, at a point and a noise variance."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.compiling import LIKELY_CALLS, jit_for, on_host
from activejax.base.pytree import (
    Scalar,
    Tree,
    as_arrays,
    float_type,
    held_fixed,
    is_traced,
    numpy_for,
    outside_transformation,
    register_by_attributes,
)
from activejax.base.shapes import Columns, Number, PerParticle, Point, Rows, Values
from activejax.densities.coordinates import Map, inward, outward, pulled_back
from activejax.densities.extent import Extent, wrapped
from activejax.densities.original import OriginalDensity
from activejax.storage.registry import Saveable


class Target(Saveable):
    """A distribution to sample. Make one with `activejax.targets` or a `from_...` function.

    For one of your own, subclass it: set `dim`, and write `extent`, and `log_density` or `score` in JAX.

    Attributes:
        dim: the number of dimensions.
        columns: the names of the axes, or None.
    """

    # Ours supply `known_extent` or `compute_extent`, and `column_log_density` or `column_score`. Those two work on
    # columns, in the space where particles move. Names here are long, so that no attribute of a user's class clashes.

    dim: int
    columns: tuple[str, ...] | None = None
    own_map: Map | None = None
    tree_layout: str | None = None  # of the tree that a point stands for
    category_labels: str | None = None  # JSON: the labels of each column that is a category, by its number
    has_log_density = True
    is_smooth = True  # twice differentiable in x
    levels_are_exact = True  # ℓ gives the weights of separate modes, and not only their shapes
    has_edges = False
    differs_by_particle = False  # whether each has a condition of its own
    is_network = False  # known only through a function that need not be exact
    has_weights = False  # that training can change
    small_tau_limit = 0.02  # the largest Dτ, over the feature variance, at which the shifted law reaches the floor
    image_shape: tuple[int, ...] | None = None
    point_shape: tuple[int, ...] | None = None  # in the user's own data, if a point was no flat row there
    is_costly = False  # and empty outside its extent, so that a grid of its drift can stand in for it
    has_exact_extent = False  # whether it is known to be empty outside its extent
    value_range: Values | None = None  # of an image's pixels
    needs_table = False  # too slow for a pilot cloud, or holds code that cannot be saved
    host_batch: int | None = None  # the most points in one call, if the score is worked out outside JAX
    surrogate_log_evidence: Scalar | None = None  # of a surrogate for a user's function
    original_density: OriginalDensity | None = None  # that function, which files drop

    def __init_subclass__(cls) -> None:
        if cls.extent is not Target.extent:
            register_by_attributes(cls)
            cls.has_log_density = cls.log_density is not Target.log_density

    def __repr__(self) -> str:
        maps = (
            ""
            if self.own_map is None or self.own_map.is_physical
            else f", moving by {', '.join(self.own_map.describe())}"
        )
        return f"<{type(self).__name__} target in {self.dim}-D{maps}>"

    @property
    def log_evidence(self) -> float:
        """The log of the integral of the function that `from_log_density` or `from_numpyro` was given."""
        if self.surrogate_log_evidence is None:
            raise AttributeError("Only from_log_density and from_numpyro give a log_evidence, since release 0.3.")
        return float(self.surrogate_log_evidence)

    def score(self, x: ArrayLike, var: Scalar) -> Array:
        """S = ∇ℓ, shape (n, dim), in 1/length.

        Args:
            x: points (n, dim).
            var: the variance of the Gaussian noise, in length².
        """
        return self._evaluate("score", x, var)

    def log_density(self, x: ArrayLike, var: Scalar) -> Array:
        """ℓ, the log of the blurred density up to a constant. Shape (n,).

        Args:
            x: points (n, dim).
            var: the variance of the Gaussian noise, in length².
        """
        self.require_log_density()
        return self._evaluate("log_density", x, var)

    def score_laplacian(self, x: ArrayLike, var: Scalar) -> Array:
        """∇²S, shape (n, dim), in 1/length³.

        Args:
            x: points (n, dim).
            var: the variance of the Gaussian noise, in length².
        """
        return self._evaluate("score_laplacian", x, var)

    def score_norm_gradient(self, x: ArrayLike, var: Scalar) -> Array:
        """∇|S|², shape (n, dim), in 1/length³.

        Args:
            x: points (n, dim).
            var: the variance of the Gaussian noise, in length².
        """
        return self._evaluate("score_norm_gradient", x, var)

    def draw(self, key: Array, n: int) -> Array:
        """Exact draws, shape (n, dim). Targets known only through a score or a blurred form have none.

        Args:
            key: a JAX random key.
            n: how many.
        """
        draws = self.exact_draws(checks.random_key(key), checks.count("n", n))
        if draws is None:
            raise ValueError('This target has no exact draws. Use sample(..., method="reverse-sde").')
        return draws

    def extent(self) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        """The mean (dim,), the covariance (dim, dim), and the variance of the finest feature, where particles move.

        A run is planned from these. Outside `jit`, it warns if those of your own class do not fit its score.
        """
        found = extent_of(check_target(self))
        return found.mean, found.covariance, found.feature

    def compute_extent(self) -> Extent:
        if (known := self.stored_extent()) is not None:
            return known
        given = jax.device_get(self.extent())
        xp = numpy_for(given)
        mean, covariance, finest = (1.0 * xp.asarray(part) for part in given)
        if (mean.shape, covariance.shape, finest.shape) != ((self.dim,), (self.dim, self.dim), ()):
            raise ValueError(f"extent() must give a mean of shape ({self.dim},), its covariance matrix and a number.")
        if xp is np and not (finest > 0 and np.linalg.eigvalsh(covariance)[0] > -1e-5 * covariance.max()):
            raise ValueError("extent() must give a positive definite covariance, and a finest variance above zero.")
        reach = 6 * xp.sqrt(xp.diagonal(covariance))
        return Extent(mean, covariance, mean - reach, mean + reach, finest, finest)

    def stored_extent(self) -> Extent | None:
        return getattr(self, "known_extent", None)

    def column_log_density(self, x: Columns, var: Number) -> PerParticle:
        if type(self).log_density is Target.log_density:
            raise ValueError(f"{type(self).__name__} must define log_density or score.")
        return checks.returned(f"{type(self).__name__}.log_density", self.log_density(x.T, var), x.shape[1:])

    def column_score(self, x: Columns, var: Number) -> Columns:
        if type(self).score is not Target.score:
            return checks.returned(f"{type(self).__name__}.score", self.score(x.T, var), x.T.shape).T
        return jax.grad(lambda x: self.column_log_density(x, var).sum())(x)

    def precompute(self, var: Number) -> Tree:
        """The part of a score's work that depends on the noise variance alone, so that a run can do it beforehand."""
        return var

    def precomputed_score(self, x: Columns, precomputed: Tree) -> Columns:
        """The score, given what `precompute` made."""
        return self.column_score(x, precomputed)

    def fox_terms(self, x: Columns, precomputed: Tree, alpha: Number) -> tuple[Columns, Columns] | None:
        """S, and α ∇²S + (α/2) ∇|S|², if a closed form is quicker than autodiff."""
        return None

    def exact_draws(self, key: Array, n: int) -> Rows | None:
        """In the user's coordinates."""
        return None if type(self).draw is Target.draw else jnp.asarray(self.draw(key, n), float_type())

    def exact_draw(self, key: Array) -> Point | None:
        """Unlike `exact_draws`, this must work on a traced key."""
        draws = self.exact_draws(key, 1)
        return None if draws is None else draws[0]

    def remeasured(self) -> "Target":
        """With an extent that fits its parameters, if those can have changed since it was measured."""
        return self

    def softened(self, finest: Scalar) -> "Target":
        """The target to integrate on a grid that resolves `finest`: its force must stay bounded at zero noise."""
        return self

    def with_smooth_tails(self) -> "Target":
        """For a law that takes third derivatives, which a cliff at the end of a table would overwhelm."""
        return self

    def coordinate_map(self) -> Map | None:
        """From the space where particles move, which the methods above work in, to the user's."""
        return self.own_map

    def to_user(self, y: Values) -> Values:
        """For columns, in NumPy or JAX."""
        return outward(self.coordinate_map(), wrapped(y, self.periodic_axes()))[0]

    def periodic_axes(self) -> np.ndarray | None:
        extent = self.stored_extent()
        return None if extent is None else extent.periodic_axes

    def floats_per_particle(self) -> int:
        """The width of the largest array in a score call, by which chunks are sized for the cache."""
        return self.dim

    def require_log_density(self) -> None:
        if not self.has_log_density:
            raise ValueError(
                "This target has only a score, which need not be a gradient, so it has no log-density "
                'and no potential. Train with network="energy", or use from_blurred_log_density.'
            )

    def _evaluate(self, quantity: str, x: ArrayLike, var: Scalar) -> Array:
        var = jnp.asarray(checks.positive("var", var, or_zero=True), float_type())
        x = checks.points(x, self.dim)
        evaluate = jit_for(LIKELY_CALLS * len(x) * self.floats_per_particle(), _evaluate, 1)
        return evaluate(as_arrays(self), quantity, x, var)


def extent_of(target: Target) -> Extent:
    """In NumPy, unless the target is traced."""
    return _computed_extent(target) if is_traced(target) else concrete_extent(target)


@on_host()
def _computed_extent(target: Target) -> Extent:
    return target.compute_extent()


def concrete_extent(target: Target) -> Extent:
    """The extent as NumPy values, also inside a user's jit."""
    with outside_transformation():
        extent = target.stored_extent() or _computed_extent(target)
        return jax.tree.map(lambda leaf: np.asarray(leaf, float_type()), extent)


def steady_extent(target: Target) -> Extent | None:
    """In NumPy, to count steps and nodes by. A model has one even while its weights are traced. Otherwise None."""
    if (known := getattr(target, "known_extent", None)) is not None and not is_traced(known):
        return jax.tree.map(lambda leaf: np.asarray(leaf, float_type()), known)
    target = held_fixed(target)
    return None if is_traced(target) else concrete_extent(target)


def check_target(target: object) -> Target:
    if not isinstance(target, Target):
        raise ValueError(f"target must be a Target, not {type(target).__name__}. Make one, as by from_log_density.")
    if (
        type(target).compute_extent is Target.compute_extent
        and type(target).extent is Target.extent
        and not target.stored_extent()
    ):
        raise ValueError(f"{type(target).__name__} must define extent(), and log_density or score.")
    if not hasattr(target, "dim") or jax.tree_util.all_leaves([target]):
        raise ValueError(f"{type(target).__name__} must set dim, and subclass Target itself, not a built-in target.")
    return target


def shape_of_point(target: Target) -> tuple[int, ...] | None:
    """None for a flat row. Models that earlier releases saved know only the shape of a picture."""
    shape = target.point_shape or target.image_shape
    return tuple(shape) if shape is not None and np.prod(shape) == target.dim else None


def check_fits_grid(dim: int, work: str) -> None:
    if dim > 3:
        raise ValueError(f"{work} needs a grid in 1 to 3 dimensions, not {dim}. Sample with the driven law instead.")


def check_physical(target: Target, work: str) -> None:
    """Refuse a target that has no potential on a grid in real space."""
    check_fits_grid(target.dim, work)
    target.require_log_density()
    if target.own_map is not None and not target.own_map.is_physical:
        raise ValueError(f'{work} needs real space, and this target has a map. Make it with coordinates="physical".')
    if (coordinates := target.coordinate_map()) is not None and not coordinates.keeps_lengths():
        raise ValueError(f"{work} needs real space, and this model's axes were equalised. Train with equalise=False.")


def host_score(target: Target, x: np.ndarray, var: float) -> np.ndarray:
    """Of columns where particles move, in NumPy's float64."""
    return np.asarray(_compiled_score(*as_arrays((target, x, float(var)))), np.float64)


_compiled_score = jax.jit(lambda target, x, var: target.column_score(x, var))


def _evaluate(target: Target, quantity: str, x: Array, var: Array) -> Array:
    coordinates = target.coordinate_map()

    def gradients(y: Columns) -> Columns:
        return target.column_score(y, var) - jax.grad(lambda y: outward(coordinates, y)[1].sum())(y)

    scores = functools.partial(pulled_back, coordinates, gradients)
    if quantity == "log_density":
        y = inward(coordinates, x.T)
        is_outside = jnp.isfinite(x).all(axis=1) & ~jnp.isfinite(y).all(axis=0)
        return jnp.where(is_outside, -jnp.inf, target.column_log_density(y, var) - outward(coordinates, y)[1])
    if quantity == "score":
        return scores(x.T).T

    def score(point: Array) -> Array:
        return scores(point[:, None])[:, 0]

    if quantity == "score_laplacian":
        return jnp.trace(jax.vmap(jax.jacfwd(jax.jacfwd(score)))(x), axis1=2, axis2=3)
    return jax.vmap(jax.grad(lambda point: jnp.sum(score(point) ** 2)))(x)
