"""The default optimiser, and what can be told of a user's before any work."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from activejax.sources.learning.objective import updated

_PROBED_STEPS = 20_000


@functools.cache  # a new optimiser would compile the training step again
def default_optimiser(steps: int) -> optax.GradientTransformation:
    rate = optax.warmup_cosine_decay_schedule(0, 3e-3, min(200, steps // 10), steps + 1, 3e-5)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))


def _bowl(weights: Any) -> Any:
    return sum(jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(weights))


def _step(optimiser: Any, weights: Any, state: Any) -> tuple[Any, Any]:
    return updated(optimiser, _bowl, *jax.value_and_grad(_bowl)(weights), state, weights)


def check_optimiser(optimiser: Any, weights: Any) -> None:
    if not hasattr(optimiser, "update"):
        raise ValueError("optimizer must be an optax optimiser, such as optax.adam(1e-3).")
    try:
        jax.eval_shape(lambda weights: _step(optimiser, weights, optimiser.init(weights)), weights)
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        raise ValueError(
            f"This optimizer cannot step on plain weights, their gradient and the loss ({cause}). One that wraps the "
            "weights, as lookahead does, is not supported: train keeps their average itself. Use its inner optimiser."
        ) from error


def behaviour(optimiser: Any, weights: Any, steps: int) -> np.ndarray:
    """The sizes of its steps from one point of a small bowl, which tell a changed rate or schedule."""
    small = jax.tree.map(lambda leaf: np.full(np.minimum(leaf.shape, 2), 0.5, leaf.dtype), weights)

    def step(state: Any, _: None) -> tuple[Any, Any]:
        after, state = _step(optimiser, small, state)
        return state, sum(jnp.sum(jnp.abs(leaf - 0.5)) for leaf in jax.tree.leaves(after))

    sizes = jax.jit(lambda: jax.lax.scan(step, optimiser.init(small), length=min(steps, _PROBED_STEPS))[1])()
    return np.array([part.mean() for part in np.array_split(np.asarray(sizes, np.float64), min(steps, 16))])
