"""Targets from a function of a point and a noise variance: a score, a diffusion model, or a log-density."""

import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.pytree import Tree, as_arrays, held_fixed, is_staged, replace
from activejax.base.shapes import Values
from activejax.densities.host_model import HostModel, called_in_torch, is_torch_module
from activejax.densities.measured import BlurredLogDensity
from activejax.densities.model import Model, as_model, checked_model
from activejax.densities.scales import USUAL_PAIRS
from activejax.densities.score_model import PREDICTIONS, ScoreModel
from activejax.densities.target import Target, host_score
from activejax.sources.denoiser_check import Reading, check_reading
from activejax.sources.keeping import copied_module

Wrapped = Model | HostModel
_PAIRS_OF_PICTURES = 3  # of pilots, at least. The check of a large network then costs as much as two or three samples


def from_score(
    model: Callable[..., object],
    dim: int | None = None,
    *,
    shape: Sequence[int] | None = None,
    variables: Tree = None,
    predicts: str = "score",
    alpha_bar: ArrayLike | Callable[[np.ndarray], ArrayLike] | None = None,
    var_range: tuple[float, float] | None = None,
) -> Target:
    """A target from a model of its score. It has no potential. A warning names a setting that does not fit the model.

    Args:
        model: `model(x, var)`, where `x` is a clean point plus Gaussian noise of variance `var` (length²). A JAX
            function or a Flax module may take one point, or a batch. A PyTorch module or a NumPy function is
            called on a batch, shapes (n, *shape) and (n,), and has no derivatives. A module is copied, so later
            training does not change the target.
        dim: the number of dimensions.
        shape: in place of `dim`, the shape of one point, such as (1, 28, 28). A result's `shaped` has it.
        variables: a Linen module's variables, unless it is bound.
        predicts: "score", "noise" (the unit noise that was added), "clean" (the point without it), "v"
            (√ᾱ·noise − √(1 − ᾱ)·clean, with ᾱ = 1/(1 + var)), or "velocity": `model(x, t)` gives noise − data
            at x = (1 − t)·data + t·noise.
        alpha_bar: makes it a variance-preserving model, called as `model(√ᾱ·x₀ + √(1 − ᾱ)·noise, t)`. Either
            the falling array of ᾱ, with t its index (a float for JAX, and otherwise a whole number), or a function
            ᾱ(t) of an array of t in [0, 1].
        var_range: the least and greatest `var` that the model was trained on. Below, the least is used, and
            above, a Gaussian. By default it is found by probing.

    Examples:
        >>> aj.from_score(lambda x, var: -x / (1 + var), dim=3)
        <ScoreModel target in 3-D>
    """
    _check_untraced()
    if shape is not None:
        shape = tuple(checks.count("Each size in shape", size) for size in np.atleast_1d(shape).tolist())
        if dim not in (None, math.prod(shape)):
            raise ValueError(f"shape holds {math.prod(shape)} numbers, and dim is {dim}. Leave out dim.")
    elif dim is None:
        raise ValueError("Give dim, the number of dimensions, or shape, such as (1, 28, 28).")
    dim = checks.count("dim", dim if shape is None else math.prod(shape))
    if checks.choice("value of predicts", predicts, PREDICTIONS) == "velocity" and alpha_bar is not None:
        raise ValueError("A velocity model has its own straight path. Leave out alpha_bar.")
    clock = None if alpha_bar is None else _clock(alpha_bar)
    least, most = (0.0, np.inf) if clock is None else np.exp(clock[0, [0, -1]]).tolist()
    if var_range is not None:
        if np.shape(var_range) != (2,) or not 0 <= var_range[0] < var_range[1]:
            raise ValueError(f"var_range must be (least, greatest) with 0 ≤ least < greatest, not {var_range!r}.")
        least, most = max(least, float(var_range[0])), min(most, float(var_range[1]))
    wrapped = wrapped_model(model, variables, dim, shape, clock is not None and not callable(alpha_bar))
    if isinstance(wrapped, Model):
        wrapped = wrapped if wrapped.weights else wrapped.with_closure_as_weights()
        _check_untraced(held_fixed(wrapped))
    call = (
        wrapped.on_host
        if isinstance(wrapped, HostModel)
        else functools.partial(_called, as_arrays(held_fixed(wrapped)))
    )
    is_image = shape is not None and (len(shape) == 2 or (len(shape) == 3 and {shape[0], shape[2]} & {1, 3, 4}))
    pairs = _PAIRS_OF_PICTURES if is_image else USUAL_PAIRS
    reading = Reading(call, predicts, clock, getattr(wrapped, "takes_steps", False), dim, least, most, pairs)
    extent, widest = check_reading(reading)
    fields = {"model": wrapped, "_clock": clock, "_predicts": predicts, "image_shape": shape if is_image else None}
    is_smooth = isinstance(wrapped, HostModel) or held_fixed(wrapped).is_smooth(dim)
    work = 0 if isinstance(wrapped, HostModel) else held_fixed(wrapped).widest_layer(dim)
    return ScoreModel.of(extent, dim, least, widest, **fields, is_smooth=is_smooth, _work=work, point_shape=shape)


def _check_untraced(model: Tree = None) -> None:
    if is_staged(model):
        raise ValueError(
            "A target is measured when it is made, so make it outside jit and vmap. Inside them, give a Flax "
            "module's target other weights by with_params."
        )


_compiled = jax.jit(jax.vmap(lambda model, point, level: model(point, level), (None, 0, None)))


def _called(model: Model, rows: np.ndarray, level: float) -> np.ndarray:
    return np.asarray(_compiled(model, *as_arrays((rows, float(level)))), np.float64)


def wrapped_model(model: Any, variables: Tree, dim: int, shape: tuple[int, ...] | None, takes_steps: bool) -> Wrapped:
    """In JAX if it can be traced. If not, on NumPy arrays or on torch's."""
    model = copied_module(model) if is_torch_module(model) else model
    forms: list[Callable[..., object]] = [functools.partial(called_in_torch, model)]
    causes = []
    if not is_torch_module(model):
        traced = replace(as_model(model, variables), shape=shape)
        try:
            return checked_model(lambda _: traced, dim, batch_first=shape is not None)[0]
        except ValueError as error:
            if traced.weights:
                raise
            forms, causes = [lambda x, level: model(x, level), *forms[: "torch" in sys.modules]], [str(error)]
    for form in forms:
        # Some models index a table by their step, and others multiply it into floats.
        for fn in (form, lambda x, level, form=form: form(x, 1.0 * level))[: 1 + takes_steps]:
            host = HostModel(fn, shape or (dim,), takes_steps)
            try:
                host.on_host(np.ones((5 + (dim == 5), dim)), 1.0)
                return host
            except Exception as error:
                causes.append(f"On a batch of shape {('n', *host.shape)} it fails with {checks.cause(error)}.")
    told = " ".join(causes[: 1 if is_torch_module(model) else 2])
    raise ValueError(f"{told} Check shape, and that it is called as model(x, t).")


def _clock(alpha_bar: Values) -> np.ndarray:
    if callable(alpha_bar):
        times = np.geomspace(1e-3, 1, 1000)
        alpha_bar = alpha_bar(times)
    else:
        times = np.arange(len(alpha_bar) if np.ndim(alpha_bar) else 0, dtype=float)
    kept = np.array(alpha_bar.tolist() if hasattr(alpha_bar, "tolist") else alpha_bar, np.float64)
    if kept.shape != times.shape or len(kept) < 2 or not ((np.diff(kept) <= 0).all() and 0 < kept[0] <= 1):
        raise ValueError("alpha_bar must fall from at most 1 towards 0. It is the cumulative product of 1 − β.")
    usable = (kept < 1) & (kept > 1e-12)
    return np.stack([np.log((1 - kept[usable]) / kept[usable]), times[usable]])


def from_blurred_log_density(fn: Callable[[Array, Array], ArrayLike], dim: int) -> Target:
    """A target from its log-density after blurring, for users who know that in closed form.

    Args:
        fn: `fn(x, var)` for one point of shape (dim,): the log, in any normalisation, of the density
            convolved with a Gaussian of variance `var` (length²) per axis. JAX must be able to trace it.
        dim: the number of dimensions.
    """
    dim = checks.count("dim", dim)
    checks.scalar_function("the blurred log-density", fn, dim)
    _check_untraced()
    # The lambda can be hashed, as a static field must be, whatever fn is.
    target = BlurredLogDensity.of(None, dim, 0.0, np.inf, _fn=lambda x, var: fn(x, var))
    reading = Reading(lambda rows, var: host_score(target, rows.T, var).T, "score", None, False, dim)
    extent, widest = check_reading(reading)
    return BlurredLogDensity.of(extent, dim, 0.0, widest, _fn=target._fn)
