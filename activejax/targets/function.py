"""Targets that a user's function defines at every blur."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax import _checks
from activejax._pytree import Scalar, inside_transformation, is_traced, pytree, replace, static
from activejax.targets import survey
from activejax.targets.base import Extent, Target


@pytree
class SurveyedTarget(Target):
    """A target whose extent was measured with pilot particles."""

    _known_extent: Extent
    _least_var: Scalar  # smaller blurs are raised to this
    _most_var: Scalar  # beyond this the function is not trusted, and the target counts as Gaussian
    dim: int = static()

    _needs_table = True

    def _raw_score(self, x: Array, var: Array) -> Array:
        raise NotImplementedError

    def _clamped(self, var: Array) -> Array:
        # The slope in `var` passes through, since Fox and UCN differentiate along it.
        return lax.stop_gradient(jnp.clip(var, self._least_var, self._most_var)) + (var - lax.stop_gradient(var))

    def _score(self, x: Array, var: Array) -> Array:
        return lax.cond(
            var > self._most_var,
            lambda: self._known_extent.gaussian_score(x, var),
            lambda: self._raw_score(x, self._clamped(var)),
        )

    def _extent(self) -> Extent:
        return self._known_extent

    def _softened(self, finest: Scalar) -> Target:
        return replace(self, _least_var=jnp.maximum(self._least_var, 0.1 * finest))

    def _floats_per_particle(self) -> int:
        return max(32, self.dim)


S = TypeVar("S", bound=SurveyedTarget)


def unit_extent(dim: int) -> Extent:
    return Extent(np.zeros(dim), np.eye(dim), np.full(dim, -5.0), np.full(dim, 5.0), 0.01, 1.0)


def surveyed(target: S) -> S:
    """Fill in the extent, and the widest blur at which the function still behaves like a score."""
    score = survey.host_score(target)
    if is_traced(target) or inside_transformation():
        raise ValueError("A target is measured when it is made, so make it outside jit, vmap and grad.")
    widest = survey.widest_valid_blur(score, target.dim, target._most_var)
    if widest is None:
        if not np.isfinite(score(np.random.default_rng(0).normal(size=(target.dim, survey.PILOTS)), 1.0)).all():
            raise ValueError("The score is NaN or infinite near the origin at var = 1. Check the function.")
        _checks.warn(
            "At no blur does this score approach −x/var, as that of every density does, so its extent is "
            "unknown and taken as 1. Is the network trained, the density normalisable, and `predicts` right?"
        )
        return target
    draws = survey.pilot_draws(score, target.dim, widest, target._least_var)
    finest, feature = survey.fine_scales(score, draws, target._least_var)
    extent = replace(survey.extent_of_draws(draws), finest=finest, feature=feature)
    return replace(target, _known_extent=extent, _most_var=widest)


@pytree
class BlurredLogDensity(SurveyedTarget):
    _fn: Callable[[Array, Array], Any] = static()

    def _log_density(self, x: Array, var: Array) -> Array:
        blur = self._clamped(var)
        return jax.vmap(lambda point: jnp.asarray(self._fn(point, blur), x.dtype).reshape(()), in_axes=1)(x)

    def _raw_score(self, x: Array, var: Array) -> Array:
        return Target._score(self, x, var)


def from_blurred_log_density(fn: Callable[[Array, Array], Any], dim: int) -> Target:
    """A target from its log-density after blurring, for users who know that in closed form.

    Args:
        fn: `fn(x, var)` for one point of shape (dim,): the log, in any normalisation, of the density
            convolved with a Gaussian of variance `var` (length²) per axis. JAX must be able to trace it.
        dim: the number of dimensions.
    """
    dim = _checks.count("dim", dim)
    shape = _checks.output_shape("the blurred log-density", fn, (dim,), ())
    if shape not in ((), (1,)):
        raise ValueError(f"The blurred log-density must return a scalar, not shape {shape}. Sum over the axes.")
    return surveyed(BlurredLogDensity(unit_extent(dim), 0.0, np.inf, dim, lambda x, var: fn(x, var)))
