"""What targets share that a user's function or network defines at every blur."""

from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax import _checks
from activejax._pytree import Scalar, inside_transformation, is_traced, pytree, replace, static
from activejax.targets import survey
from activejax.targets.base import Target
from activejax.targets.extent import Extent, WideGaussian


@pytree
class SurveyedTarget(Target):
    """A target whose extent was measured with pilot particles."""

    _known_extent: Extent
    _wide: WideGaussian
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
            var > self._most_var, lambda: self._wide.score(x, var), lambda: self._raw_score(x, self._clamped(var))
        )

    def _extent(self) -> Extent:
        return self._known_extent

    def _softened(self, finest: Scalar) -> Target:
        return replace(self, _least_var=jnp.maximum(self._least_var, 0.1 * finest))

    def _floats_per_particle(self) -> int:
        return max(256, self.dim)


S = TypeVar("S", bound=SurveyedTarget)


def before_survey(dim: int, least_var: float = 0.0, most_var: float = np.inf) -> dict[str, Any]:
    """The fields of a `SurveyedTarget` that is taken to have unit size until it is measured."""
    extent = Extent(np.zeros(dim), np.eye(dim), np.full(dim, -5.0), np.full(dim, 5.0), 0.01, 1.0)
    wide = WideGaussian(extent.mean, np.eye(dim), np.ones(dim))
    return {"_known_extent": extent, "_wide": wide, "_least_var": least_var, "_most_var": most_var, "dim": dim}


def surveyed(target: S) -> S:
    """Fill in the extent, and the widest blur at which the function still behaves like a score."""
    if is_traced(target) or inside_transformation():
        raise ValueError("A target is measured when it is made, so make it outside jit, vmap and grad.")
    score = survey.host_score(target)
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
    return replace(target, _known_extent=extent, _wide=WideGaussian.of(extent), _most_var=widest)
