"""A convolutional network, for images."""

import json

import jax.numpy as jnp
from flax import nnx
from jax import Array

from activejax.networks.layers import Modulation, drawn, level_features, linear


class ConvNet(nnx.Module):
    """A small convolutional network for images that are flattened row by row.

    Args:
        shape: (height, width) or (height, width, channels).
        width, depth: channels in each hidden layer, and the number of those.
        conditions: the length of the condition vector, if there is one. See `train`.
        rngs: a `flax.nnx.Rngs`.
    """

    def __init__(
        self, shape: tuple[int, ...], *, width: int = 32, depth: int = 4, conditions: int = 0, rngs: nnx.Rngs
    ) -> None:
        if len(shape) not in (2, 3):
            raise ValueError(f"An image's shape is (height, width) or (height, width, channels), not {shape}.")
        sizes = {"shape": list(shape), "width": width, "depth": depth, "conditions": conditions}
        self._recipe = json.dumps(["ConvNet", sizes], default=int)
        self.shape = (*map(int, shape), 1)[:3]
        self.input = linear(9 * self.shape[2], width, rngs)
        self.place = nnx.Param(drawn(rngs.params(), (*self.shape[:2], width), scale=0.3))
        self.layers = nnx.List([linear(9 * width, width, rngs) for _ in range(depth - 1)])
        self.contexts = nnx.List([linear(width, width, rngs) for _ in range(depth - 1)])
        self.modulations = nnx.List([Modulation(width, rngs, conditions) for _ in range(depth)])
        self.output = linear(width, self.shape[2], rngs, is_last=True)

    def __call__(self, x: Array, level: Array, condition: Array | None = None) -> Array:
        features = level_features(level, condition)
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
