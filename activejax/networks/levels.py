"""How a network is told the noise level, and the condition."""

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array

LEVEL_FEATURES = 12
ZEROS = nnx.initializers.zeros_init()


def level_features(level: Array, condition: Array | None = None) -> Array:
    phases = level * jnp.linspace(0.8, 5.0, LEVEL_FEATURES // 2, dtype=level.dtype)
    return jnp.concatenate([jnp.sin(phases), jnp.cos(phases), *([] if condition is None else [condition])])


class Modulation(nnx.Module):
    """Scale and shift the channels by the noise level, then activate."""

    def __init__(self, width: int, rngs: nnx.Rngs, conditions: int = 0) -> None:
        self.linear = nnx.Linear(LEVEL_FEATURES + conditions, 2 * width, kernel_init=ZEROS, rngs=rngs)

    def __call__(self, hidden: Array, features: Array) -> Array:
        scale, shift = jnp.split(self.linear(features).reshape(*[1] * (hidden.ndim - 1), -1), 2, axis=-1)
        return jax.nn.silu(hidden * (1 + scale) + shift)
