"""Perceptrons, for points."""

import json

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from activejax.base import checks
from activejax.networks.layers import LEVEL_FEATURES, Modulation, drawn, level_features, linear


def _wave_vectors(key: Array, count: int, dim: int) -> Array:
    lengths = np.geomspace(1, 10, count)[:, None] / dim**0.5
    return drawn(key, (count, dim), scale=1.0) * lengths.astype(np.float32)


class MLP(nnx.Module):
    """A residual multilayer perceptron.

    Args:
        dim: the number of dimensions.
        width, depth: units in each hidden layer, and the number of those.
        dropout: the share of units dropped in training.
        conditions: the length of the condition vector, if there is one. See `train`.
        rngs: a `flax.nnx.Rngs`.
    """

    def __init__(
        self, dim: int, *, width: int = 128, depth: int = 3, dropout: float = 0.0, conditions: int = 0, rngs: nnx.Rngs
    ) -> None:
        sizes = {"dim": dim, "width": width, "depth": depth}
        dim, width, depth = (checks.count(name, size) for name, size in sizes.items())
        options = {"dropout": dropout, "conditions": conditions}
        self._recipe = json.dumps([type(self).__name__, sizes | options], default=int)
        # In few dimensions, waves of the input let a small network learn fine detail early.
        waves = 16 if dim <= 3 else 0
        self.waves = nnx.Param(_wave_vectors(rngs.params(), waves, dim)) if waves else None
        inputs = [dim + 2 * waves + conditions, *[width] * (depth - 1)]
        self.layers = nnx.List([linear(size, width, rngs) for size in inputs])
        self.modulations = nnx.List([Modulation(width, rngs, conditions) for _ in range(depth)])
        self.dropout = nnx.Dropout(dropout, rngs=rngs) if dropout else None
        self.output = linear(width, dim, rngs, is_last=True)
        self.skip = linear(LEVEL_FEATURES + conditions, dim, rngs, is_last=True)

    def _terms(self, x: Array, level: Array, condition: Array | None) -> tuple[Array, Array]:
        features, hidden = level_features(level, condition), x
        if self.waves is not None:
            phases = self.waves[...] @ x
            # Faded out at high noise, where nothing fine is left to learn.
            hidden = jnp.concatenate([x, *(wave(phases) * (1 - level) / 4 for wave in (jnp.sin, jnp.cos))])
        hidden = hidden if condition is None else jnp.concatenate([hidden, condition])
        for index, (layer, modulation) in enumerate(zip(self.layers, self.modulations, strict=True)):
            update = modulation(layer(hidden), features)
            update = update if self.dropout is None else self.dropout(update)
            hidden = hidden + update if index else update
        return self.output(hidden), self.skip(features) * x

    def __call__(self, x: Array, level: Array, condition: Array | None = None) -> Array:
        deep, direct = self._terms(x, level, condition)
        return deep + direct


class EnergyMLP(MLP):
    """An `MLP` with a scalar output. The score is its gradient, so the target has a potential.

    Args:
        dim, width, depth, dropout, conditions, rngs: as for `MLP`.
    """

    def __call__(self, x: Array, level: Array, condition: Array | None = None) -> Array:
        deep, direct = self._terms(x, level, condition)
        return jnp.sum(deep + direct * x / 2)
