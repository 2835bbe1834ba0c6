"""Built-in networks by name, or from the recipe in a file."""

import json
import math
from typing import Any

from flax import nnx
from jax import Array

from activejax.base import checks
from activejax.networks import MLP, ConvNet, EnergyMLP, UNet

_KINDS: dict[str, Any] = {"mlp": MLP, "energy": EnergyMLP, "conv": ConvNet, "unet": UNet}


def from_recipe(recipe: str) -> nnx.Module:
    """Only the shapes of its weights are made."""
    name, arguments = json.loads(recipe)
    kind = {kind.__name__: kind for kind in _KINDS.values()}[name]
    return nnx.eval_shape(lambda: kind(**arguments, rngs=nnx.Rngs(0)))


def by_name(name: str, dim: int, image_shape: tuple[int, ...] | None, conditions: int, key: Array) -> nnx.Module:
    kind, options = _KINDS[checks.choice("network", name, _KINDS)], {"conditions": conditions, "rngs": nnx.Rngs(key)}
    if issubclass(kind, MLP):
        return kind(dim, width=128 if dim <= 8 else 256, **options)
    if image_shape is None and math.isqrt(dim) ** 2 != dim:
        raise ValueError(f"The {name} network needs images, of shape (n, height, width), and {dim} is no square.")
    return kind(image_shape or (math.isqrt(dim),) * 2, **options)
