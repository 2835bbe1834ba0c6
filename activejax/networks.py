"""Networks for `train`.

Each maps one standardised point (dim,) and a noise level in [−1, 1] to a vector (dim,), or to a scalar
energy. A network of your own needs the same call. All are smooth, so that Fox and UCN can differentiate them.
"""

import json
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from activejax import _checks

__all__ = ["MLP", "ConvNet", "EnergyMLP"]

_LEVEL_FEATURES = 12
_ZEROS = nnx.initializers.zeros_init()


def _level_features(level: Array) -> Array:
    phases = level * jnp.linspace(0.8, 5.0, _LEVEL_FEATURES // 2, dtype=level.dtype)
    return jnp.concatenate([jnp.sin(phases), jnp.cos(phases)])


def _wave_vectors(key: Array, count: int, dim: int) -> Array:
    lengths = np.geomspace(1, 10, count)[:, None] / dim**0.5
    return jax.random.normal(key, (count, dim), np.float32) * lengths.astype(np.float32)


class _Modulation(nnx.Module):
    """Scale and shift the channels by the noise level, then activate."""

    def __init__(self, width: int, rngs: nnx.Rngs) -> None:
        self.linear = nnx.Linear(_LEVEL_FEATURES, 2 * width, kernel_init=_ZEROS, rngs=rngs)

    def __call__(self, hidden: Array, features: Array) -> Array:
        scale, shift = jnp.split(self.linear(features).reshape(*[1] * (hidden.ndim - 1), -1), 2, axis=-1)
        return jax.nn.silu(hidden * (1 + scale) + shift)


class MLP(nnx.Module):
    """A residual multilayer perceptron.

    Args:
        dim: the number of dimensions.
        width, depth: units in each hidden layer, and the number of those.
        dropout: the share of units dropped in training.
        rngs: a `flax.nnx.Rngs`.
    """

    def __init__(self, dim: int, *, width: int = 128, depth: int = 3, dropout: float = 0.0, rngs: nnx.Rngs) -> None:
        sizes = {"dim": dim, "width": width, "depth": depth}
        dim, width, depth = (_checks.count(name, size) for name, size in sizes.items())
        self._recipe = json.dumps([type(self).__name__, {**sizes, "dropout": dropout}], default=int)
        # In few dimensions, waves of the input let a small network learn fine detail early.
        waves = 16 if dim <= 3 else 0
        self.waves = nnx.Param(_wave_vectors(rngs.params(), waves, dim)) if waves else None
        self.layers = nnx.List([nnx.Linear(width if i else dim + 2 * waves, width, rngs=rngs) for i in range(depth)])
        self.modulations = nnx.List([_Modulation(width, rngs) for _ in range(depth)])
        self.dropout = nnx.Dropout(dropout, rngs=rngs) if dropout else None
        self.output = nnx.Linear(width, dim, kernel_init=_ZEROS, rngs=rngs)
        self.skip = nnx.Linear(_LEVEL_FEATURES, dim, kernel_init=_ZEROS, rngs=rngs)

    def _terms(self, x: Array, level: Array) -> tuple[Array, Array]:
        features, hidden = _level_features(level), x
        if self.waves is not None:
            phases = self.waves[...] @ x
            # Faded out at high noise, where nothing fine is left to learn.
            hidden = jnp.concatenate([x, *(wave(phases) * (1 - level) / 4 for wave in (jnp.sin, jnp.cos))])
        for index, (layer, modulation) in enumerate(zip(self.layers, self.modulations, strict=True)):
            update = modulation(layer(hidden), features)
            update = update if self.dropout is None else self.dropout(update)
            hidden = hidden + update if index else update
        return self.output(hidden), self.skip(features) * x

    def __call__(self, x: Array, level: Array) -> Array:
        deep, direct = self._terms(x, level)
        return deep + direct


class EnergyMLP(MLP):
    """An `MLP` with a scalar output. The score is its gradient, so the target has a potential."""

    def __call__(self, x: Array, level: Array) -> Array:
        deep, direct = self._terms(x, level)
        return jnp.sum(deep + direct * x / 2)


class ConvNet(nnx.Module):
    """A small convolutional network for images that are flattened row by row.

    Args:
        shape: (height, width) or (height, width, channels).
        width, depth: channels in each hidden layer, and the number of those.
        rngs: a `flax.nnx.Rngs`.
    """

    def __init__(self, shape: tuple[int, ...], *, width: int = 32, depth: int = 4, rngs: nnx.Rngs) -> None:
        if len(shape) not in (2, 3):
            raise ValueError(f"An image's shape is (height, width) or (height, width, channels), not {shape}.")
        self._recipe = json.dumps(["ConvNet", {"shape": list(shape), "width": width, "depth": depth}], default=int)
        self.shape = (*map(int, shape), 1)[:3]
        self.input = nnx.Linear(9 * self.shape[2], width, rngs=rngs)
        self.place = nnx.Param(0.3 * jax.random.normal(rngs.params(), (*self.shape[:2], width), np.float32))
        self.layers = nnx.List([nnx.Linear(9 * width, width, rngs=rngs) for _ in range(depth - 1)])
        self.contexts = nnx.List([nnx.Linear(width, width, rngs=rngs) for _ in range(depth - 1)])
        self.modulations = nnx.List([_Modulation(width, rngs) for _ in range(depth)])
        self.output = nnx.Linear(width, self.shape[2], kernel_init=_ZEROS, rngs=rngs)

    def __call__(self, x: Array, level: Array) -> Array:
        features = _level_features(level)
        hidden = self.modulations[0](self.input(_patches(x.reshape(self.shape), 1)) + self.place[...], features)
        for index, (layer, context) in enumerate(zip(self.layers, self.contexts, strict=True)):
            mixed = layer(_patches(hidden, 2 ** ((index + 1) % 3) if self.shape[0] > 8 else 1 + (index + 1) % 2))
            whole = context(hidden.mean(axis=(0, 1), keepdims=True))
            hidden = hidden + self.modulations[index + 1](mixed + whole, features)
        return self.output(hidden).ravel()


def _patches(image: Array, dilation: int) -> Array:
    """Each pixel's 3 × 3 neighbours as channels: on CPU a matrix product trains far faster than a convolution."""
    height, width, _ = image.shape
    padded = jnp.pad(image, ((dilation, dilation), (dilation, dilation), (0, 0)))
    starts = range(0, 2 * dilation + 1, dilation)
    return jnp.concatenate([padded[i : i + height, j : j + width] for i in starts for j in starts], axis=-1)


def _from_recipe(recipe: str) -> nnx.Module:
    name, arguments = json.loads(recipe)
    return {kind.__name__: kind for kind in (MLP, EnergyMLP, ConvNet)}[name](**arguments, rngs=nnx.Rngs(0))


def _by_name(name: str, dim: int, image_shape: tuple[int, ...] | None, key: Any) -> nnx.Module:
    rngs = nnx.Rngs(key)
    if _checks.choice("network", name, ("mlp", "energy", "conv")) != "conv":
        return (MLP if name == "mlp" else EnergyMLP)(dim, width=128 if dim <= 8 else 256, rngs=rngs)
    if image_shape is None and math.isqrt(dim) ** 2 != dim:
        raise ValueError(
            f"The conv network needs images, and {dim} columns make no square. Pass data of shape (n, height, width)."
        )
    return ConvNet(image_shape or (math.isqrt(dim),) * 2, rngs=rngs)
