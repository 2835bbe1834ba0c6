"""Make a `SurveyedTarget`: measure what a user's function or network leads to."""

from typing import Any, TypeVar

import numpy as np

from activejax.base import checks
from activejax.base.pytree import inside_transformation, is_traced, replace
from activejax.densities.extent import Extent, WideGaussian
from activejax.densities.surveyed import SurveyedTarget
from activejax.sources import survey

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
        checks.warn(
            "At no blur does this score approach −x/var, as that of every density does, so its extent is "
            "unknown and taken as 1. Is the network trained, the density normalisable, and `predicts` right?"
        )
        return target
    draws = survey.pilot_draws(score, target.dim, widest, target._least_var)
    finest, feature = survey.fine_scales(score, draws, target._least_var)
    extent = replace(survey.extent_of_draws(draws), finest=finest, feature=feature)
    return replace(target, _known_extent=extent, _wide=WideGaussian.of(extent), _most_var=widest)
