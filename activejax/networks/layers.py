"""What the networks share: their first weights, and how they are told the noise level and the condition."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from numpy.typing import DTypeLike

from activejax.base import checks
from activejax.base.pytree import is_traced

LEVEL_FEATURES = 12  # sines and cosines of the noise level. Stored networks depend on this


def drawn(key: Array, shape: tuple[int, ...], dtype: DTypeLike = np.float32, scale: float | None = None) -> Array:
    """Normal weights, drawn on the host since JAX would compile its generator again for each shape."""
    scale = shape[0] ** -0.5 if scale is None else scale
    if is_traced(key):
        return scale * jax.random.normal(key, shape, np.float32)
    return jax.device_put((scale * checks.host_generator(key).standard_normal(shape)).astype(np.float32))


def linear(inputs: int, outputs: int, rngs: nnx.Rngs, is_last: bool = False) -> nnx.Linear:
    """The last layer of a branch starts at zero, so that the branch does."""
    zeros = functools.partial(drawn, scale=0.0)
    return nnx.Linear(inputs, outputs, kernel_init=zeros if is_last else drawn, bias_init=zeros, rngs=rngs)


def level_features(level: Array, condition: Array | None = None) -> Array:
    phases = level * jnp.linspace(0.8, 5.0, LEVEL_FEATURES // 2, dtype=level.dtype)
    return jnp.concatenate([jnp.sin(phases), jnp.cos(phases), *([] if condition is None else [condition])])


class Modulation(nnx.Module):
    """Scale and shift the channels by the noise level, then activate."""

    def __init__(self, width: int, rngs: nnx.Rngs, conditions: int = 0) -> None:
        self.linear = linear(LEVEL_FEATURES + conditions, 2 * width, rngs, is_last=True)

    def __call__(self, hidden: Array, features: Array) -> Array:
        scale, shift = jnp.split(self.linear(features).reshape(*[1] * (hidden.ndim - 1), -1), 2, axis=-1)
        return jax.nn.silu(hidden * (1 + scale) + shift)
