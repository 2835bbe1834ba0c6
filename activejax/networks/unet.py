"""A residual U-Net, for images."""

import json

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from activejax.base import checks
from activejax.networks.layers import LEVEL_FEATURES, drawn, level_features, linear

_MOST_SIDE = 64  # in pixels. Larger pictures need a larger network than this one
_SMALLEST_SIDE = 8  # resolution is halved until it is below this
_CONTEXT = 128  # features of the noise level and the conditions. Stored networks depend on this


class UNet(nnx.Module):
    """A residual U-Net for images that are flattened row by row, up to 64 × 64.

    Images above 16 pixels a side are first cut into tiles of 2 × 2, which makes all later work four times cheaper.

    Args:
        shape: (height, width) or (height, width, channels).
        width: channels at the finest resolution. Coarser ones have twice as many.
        depth: residual blocks at each resolution, on the way down and again on the way up.
        conditions: the length of the condition vector, if there is one. See `train`.
        rngs: a `flax.nnx.Rngs`.
    """

    def __init__(
        self, shape: tuple[int, ...], *, width: int = 32, depth: int = 1, conditions: int = 0, rngs: nnx.Rngs
    ) -> None:
        if len(shape) not in (2, 3) or max(shape[:2]) > _MOST_SIDE:
            raise ValueError(f"A U-Net takes (height, width[, channels]) up to {_MOST_SIDE} a side, not {shape}.")
        width, depth = checks.count("width", width), checks.count("depth", depth)
        sizes = {"shape": list(shape), "width": width, "depth": depth, "conditions": conditions}
        self._recipe = json.dumps(["UNet", sizes], default=int)
        self.shape, self.tile = (*map(int, shape), 1)[:3], 2 if max(shape[:2]) > 16 else 1
        halvings = max(int(np.log2(max(shape[:2]) / self.tile / (_SMALLEST_SIDE / 2))), 1)
        unit = self.tile * 2**halvings
        self.padded = tuple(-(-side // unit) * unit for side in self.shape[:2])
        widths, tiled = [width] + [2 * width] * halvings, self.tile**2 * self.shape[2]

        def blocks(channels: int) -> nnx.List:
            return nnx.List([_Block(channels, rngs) for _ in range(depth)])

        self.context = nnx.List([linear(size, _CONTEXT, rngs) for size in (LEVEL_FEATURES + conditions, _CONTEXT)])
        self.input, self.output = _Convolution(tiled, width, rngs), _Convolution(width, tiled, rngs, is_last=True)
        places = (*(side // self.tile for side in self.padded), width)
        self.place = nnx.Param(drawn(rngs.params(), places, scale=0.2))
        self.down, self.up = (nnx.List([blocks(channels) for channels in widths[:-1]]) for _ in range(2))
        self.shrink = nnx.List([linear(4 * fine, 2 * width, rngs) for fine in widths[:-1]])
        self.grow = nnx.List([linear(2 * width, 4 * fine, rngs) for fine in widths[:-1]])
        self.before, self.after = blocks(2 * width), blocks(2 * width)
        self.whole = _Whole(self.padded[0] * self.padded[1] // unit**2, 2 * width, rngs)
        self.skip = linear(_CONTEXT, 1, rngs, is_last=True)

    def __call__(self, x: Array, level: Array, condition: Array | None = None) -> Array:
        context = level_features(level, condition)
        for layer in self.context:
            context = jax.nn.silu(layer(context))
        height, width, _ = self.shape
        image = jnp.pad(x.reshape(self.shape), ((0, self.padded[0] - height), (0, self.padded[1] - width), (0, 0)))
        hidden, kept = self.input(_tiled(image, self.tile)) + self.place[...], []

        def through(blocks: nnx.List, hidden: Array) -> Array:
            for block in blocks:
                hidden = block(hidden, context)
            return hidden

        for blocks, shrink in zip(self.down, self.shrink, strict=True):
            kept.append(through(blocks, hidden))
            hidden = shrink(_tiled(kept[-1], 2))
        hidden = through(self.after, self.whole(through(self.before, hidden), context))
        for blocks, grow in zip(self.up[::-1], self.grow[::-1], strict=True):
            hidden = through(blocks, kept.pop() + _untiled(grow(hidden), 2))
        return _untiled(self.output(hidden), self.tile)[:height, :width].ravel() + self.skip(context) * x


def _tiled(image: Array, side: int) -> Array:
    height, width, channels = image.shape
    parts = image.reshape(height // side, side, width // side, side, channels)
    return parts.swapaxes(1, 2).reshape(height // side, width // side, -1)


def _untiled(tiles: Array, side: int) -> Array:
    height, width, _ = tiles.shape
    return tiles.reshape(height, width, side, side, -1).swapaxes(1, 2).reshape(height * side, width * side, -1)


def _normalised(hidden: Array) -> Array:
    return hidden * jax.lax.rsqrt(jnp.mean(hidden**2) + 1e-3)


class _Convolution(nnx.Module):
    """Over 3 × 3 pixels."""

    def __init__(self, inputs: int, outputs: int, rngs: nnx.Rngs, is_last: bool = False) -> None:
        scale = 0.0 if is_last else (9 * inputs) ** -0.5
        self.kernel = nnx.Param(drawn(rngs.params(), (3, 3, inputs, outputs), scale=scale))
        self.bias = nnx.Param(drawn(rngs.params(), (1, 1, outputs), scale=0.0))

    def __call__(self, image: Array) -> Array:
        kernel, layout = self.kernel[...].astype(image.dtype), ("NHWC", "HWIO", "NHWC")
        mixed = jax.lax.conv_general_dilated(image[None], kernel, (1, 1), "SAME", dimension_numbers=layout)
        return mixed[0] + self.bias[...]


class _Block(nnx.Module):
    def __init__(self, channels: int, rngs: nnx.Rngs) -> None:
        self.mix = _Convolution(channels, 2 * channels, rngs)
        self.modulation = linear(_CONTEXT, 4 * channels, rngs, is_last=True)
        self.output = linear(2 * channels, channels, rngs, is_last=True)

    def __call__(self, hidden: Array, context: Array) -> Array:
        scale, shift = self.modulation(context).reshape(2, 1, 1, -1)
        return hidden + self.output(jax.nn.silu(self.mix(_normalised(hidden)) * (1 + scale) + shift))


class _Whole(nnx.Module):
    """Lets every place see every other, at the coarsest resolution."""

    def __init__(self, places: int, channels: int, rngs: nnx.Rngs) -> None:
        few = max(channels // 4, 1)
        self.squeeze, self.widen = linear(channels, few, rngs), linear(few, channels, rngs)
        self.gather = linear(places * few + _CONTEXT, 4 * channels, rngs)
        self.scatter = linear(4 * channels, places * few, rngs, is_last=True)

    def __call__(self, hidden: Array, context: Array) -> Array:
        few = self.squeeze(_normalised(hidden))
        summary = jax.nn.silu(self.gather(jnp.concatenate([few.ravel(), context])))
        return hidden + self.widen(self.scatter(summary).reshape(few.shape))
