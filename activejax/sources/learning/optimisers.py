"""The default optimiser, and what can be told of a user's before any work."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from activejax.base import checks
from activejax.base.compiling import jit_for
from activejax.base.pytree import Tree
from activejax.base.shapes import Values
from activejax.sources.learning.objective import Optimiser, updated

_PROBED_STEPS = 20_000  # of a schedule, enough to tell two apart
_PEAK_RATE, _TUNING_RATE = 3e-3, 1e-3  # the second is for a model that is trained already, and has much to lose


@functools.cache  # a new optimiser would compile the training step again
def default_optimiser(steps: int, is_tuning: bool = False) -> optax.GradientTransformation:
    peak = _TUNING_RATE if is_tuning else _PEAK_RATE
    rate = optax.warmup_cosine_decay_schedule(0, peak, min(200, steps // 10), steps + 1, peak / 100)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))


def _bowl(weights: Tree) -> Values:
    return sum(jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(weights))


def _step(optimiser: Optimiser, weights: Tree, state: Tree) -> tuple[Tree, Tree]:
    return updated(optimiser, _bowl, *jax.value_and_grad(_bowl)(weights), state, weights)


def check_optimiser(optimiser: Optimiser, weights: Tree) -> None:
    if not hasattr(optimiser, "update"):
        raise ValueError("optimizer must be an optax optimiser, such as optax.adam(1e-3).")
    try:
        jax.eval_shape(lambda weights: _step(optimiser, weights, optimiser.init(weights)), weights)
    except Exception as error:
        cure = "If it wraps the weights, as lookahead does, use its inner optimiser: train keeps their average itself."
        raise ValueError(f"This optimizer cannot step on plain weights ({checks.cause(error)}). {cure}") from error


def behaviour(optimiser: Optimiser, weights: Tree, steps: int) -> np.ndarray:
    """The sizes of its steps from one point of a small bowl, which tell a changed rate or schedule."""
    small = jax.tree.map(lambda leaf: np.full(np.minimum(leaf.shape, 2), 0.5, leaf.dtype), weights)

    def step(state: Tree, _: None) -> tuple[Tree, Tree]:
        after, state = _step(optimiser, small, state)
        return state, sum(jnp.sum(jnp.abs(leaf - 0.5)) for leaf in jax.tree.leaves(after))

    count = min(steps, _PROBED_STEPS)
    sizes = jit_for(0, lambda: jax.lax.scan(step, optimiser.init(small), length=count)[1])()
    return np.array([part.mean() for part in np.array_split(np.asarray(sizes, np.float64), min(steps, 16))])
