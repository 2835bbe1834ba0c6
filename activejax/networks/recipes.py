"""Built-in networks by name, or from the recipe in a file."""

import json
import math
from typing import Any

from flax import nnx

from activejax.base import checks
from activejax.networks import MLP, ConvNet, EnergyMLP


def from_recipe(recipe: str) -> nnx.Module:
    name, arguments = json.loads(recipe)
    return {kind.__name__: kind for kind in (MLP, EnergyMLP, ConvNet)}[name](**arguments, rngs=nnx.Rngs(0))


def by_name(name: str, dim: int, image_shape: tuple[int, ...] | None, key: Any) -> nnx.Module:
    rngs = nnx.Rngs(key)
    if checks.choice("network", name, ("mlp", "energy", "conv")) != "conv":
        return (MLP if name == "mlp" else EnergyMLP)(dim, width=128 if dim <= 8 else 256, rngs=rngs)
    if image_shape is None and math.isqrt(dim) ** 2 != dim:
        raise ValueError(
            f"The conv network needs images, and {dim} columns make no square. Pass data of shape (n, height, width)."
        )
    return ConvNet(image_shape or (math.isqrt(dim),) * 2, rngs=rngs)
