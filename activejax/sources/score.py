"""`from_score`: a target from a score function, or from a diffusion model trained elsewhere."""

from typing import Any

import numpy as np

from activejax.base import checks
from activejax.base.pytree import float_type
from activejax.densities.model import as_model, checked_model
from activejax.densities.score_model import ScoreModel
from activejax.densities.target import Target
from activejax.sources.surveying import before_survey, surveyed


def from_score(
    model: Any,
    dim: int,
    *,
    variables: Any = None,
    predicts: str = "score",
    alpha_bar: Any = None,
    var_range: tuple[float, float] | None = None,
) -> Target:
    """A target from a model of its score. Every method works on it, but it has no potential.

    Args:
        model: `model(x, var)` for one point of shape (dim,), giving shape (dim,): a function, a Flax NNX
            module, or a Linen module. `x` is a clean point plus Gaussian noise of variance `var` (length²).
            A model that needs a batch, shapes (n, dim) and (n,), is given one.
        dim: the number of dimensions.
        variables: a Linen module's variables, unless it is bound.
        predicts: "score", "noise" (the unit noise that was added), "clean" (the point without it), or "v"
            (√ᾱ·noise − √(1 − ᾱ)·clean, with ᾱ = 1/(1 + var)).
        alpha_bar: makes it a variance-preserving model, called as `model(√ᾱ·x₀ + √(1 − ᾱ)·noise, t)`. Either
            the falling array of ᾱ, with t its index as a float, or a function ᾱ(t) of an array of t in [0, 1].
        var_range: the least and greatest `var` that the model was trained on. Below, the least is used, and
            above, a Gaussian. By default it is found by probing.
    """
    dim = checks.count("dim", dim)
    predicts = checks.choice("value of predicts", predicts, ("score", "noise", "clean", "v"))
    wrapped, _ = checked_model(lambda _: as_model(model, variables), dim)
    clock = None if alpha_bar is None else _clock(alpha_bar)
    least, most = (0.0, np.inf) if clock is None else np.exp(clock[0, [0, -1]]).tolist()
    if var_range is not None:
        if np.shape(var_range) != (2,) or not 0 <= var_range[0] < var_range[1]:
            raise ValueError(f"var_range must be (least, greatest) with 0 ≤ least < greatest, not {var_range!r}.")
        least, most = max(least, float(var_range[0])), min(most, float(var_range[1]))
    fields = before_survey(dim, least, most)
    return surveyed(
        ScoreModel(**fields, _model=wrapped, _clock=clock, _predicts=predicts, _is_smooth=wrapped.is_smooth(dim))
    )


def _clock(alpha_bar: Any) -> np.ndarray:
    if callable(alpha_bar):
        times = np.geomspace(1e-3, 1, 1000)
        alpha_bar = alpha_bar(times)
    else:
        times = np.arange(np.size(alpha_bar), dtype=float)
    kept = np.asarray(alpha_bar, np.float64)
    if kept.shape != times.shape or len(kept) < 2 or not ((np.diff(kept) <= 0).all() and 0 < kept[0] <= 1):
        raise ValueError("alpha_bar must fall from at most 1 towards 0. It is the cumulative product of 1 − β.")
    usable = (kept < 1) & (kept > 1e-12)
    return np.stack([np.log((1 - kept[usable]) / kept[usable]), times[usable]]).astype(float_type())
