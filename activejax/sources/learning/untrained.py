"""A `Learned` target before its first step: the network, and the scales read from the data."""

import functools
import json

import numpy as np
from jax import Array

from activejax.base.pytree import as_arrays, replace
from activejax.densities import scales
from activejax.densities.conditions import Conditions
from activejax.densities.learned import Learned
from activejax.densities.model import Model, checked_model, initialised
from activejax.networks import ConvNet, UNet, recipes
from activejax.sources.learning.data import Data, sample_size
from activejax.sources.learning.memorising import blur_scales
from activejax.sources.learning.migration import CURRENT, Rules


def untrained(
    data: Data,
    originals: np.ndarray,
    network: object,
    key: Array,
    generator: np.random.Generator,
    rules: Rules = CURRENT,
) -> Learned:
    dim, length = data.rows.shape[1], 0 if data.vectors is None else data.vectors.shape[1]
    if isinstance(network, str):
        network = recipes.by_name(network, dim, data.image_shape, length, key)
    model, is_energy = _model(network, key, dim, data.image_shape, length)
    chosen = data.typical(np.arange(len(data.rows)), generator, sample_size(data))
    rows = data.take(chosen)
    smoothing, knee = blur_scales(data.take(np.unique(originals[chosen])), generator, rules)
    extent = scales.extent_of_draws(rows.T, smoothing)
    variances, is_unet = np.maximum(rows.var(axis=0, ddof=1), 0.01 * knee), isinstance(network, UNet)
    is_image = data.is_pixels or isinstance(network, UNet | ConvNet)  # rather than a sequence
    image_shape = (data.image_shape or (network.shape[:2] if isinstance(network, UNet) else None)) if is_image else None
    return Learned(
        model=model,
        known_extent=replace(extent, finest=float(knee), feature=float(knee)) if is_unet else extent,
        variances=np.full(dim, variances.mean()) if is_unet else variances,  # a convolution treats all pixels alike
        _scale=data.scale,
        smoothing=float(smoothing),
        knee=float(knee),
        most_var=16 * float(as_arrays(extent).spread()),
        losses=np.empty((0, 3)),
        dim=dim,
        columns=data.columns,
        image_shape=image_shape,
        point_shape=data.image_shape,
        has_log_density=is_energy,
        is_smooth=model.recipe is not None or model.is_smooth(dim),
        value_range=None if image_shape is None else np.array([rows.min(), rows.max()]),
        conditions=None if data.vectors is None else _with_shifts(data.conditions, data.vectors[chosen], rows),
        _work=model.widest_layer(dim),
        own_map=data.kinds,
        has_pixels=data.is_pixels,
        category_labels=json.dumps(data.labels) if data.labels else None,
    )


def _model(network: object, key: Array, dim: int, shape: tuple[int, ...] | None, length: int) -> tuple[Model, bool]:
    """On flat rows if it takes them, and else on points of the data's own shape. And whether it gives an energy."""

    def build(shape: tuple[int, ...] | None, wants_batch: bool) -> Model:
        return replace(initialised(network, key, shape or (dim,), wants_batch, length), shape=shape)

    if not any(kind.__module__.startswith("flax.") for kind in type(network).__mro__) and not isinstance(network, type):
        raise ValueError(
            f"network has no weights that can be trained: it is a {type(network).__name__}. "
            'Pass "mlp", "energy", "unet", or a Flax module, NNX or Linen.'
        )
    causes = []
    for one in [None, shape][: 1 + (shape is not None)]:
        try:
            found = checked_model(functools.partial(build, one), dim, may_be_energy=True, batch_first=one is not None)
        except ValueError as error:
            causes.append(f"{error}" if one is None else f"On batches of shape {('n', *one)} it fails too. {error}")
            continue
        if not found[0].weights:
            raise ValueError('network has no weights to train. Pass "mlp", "energy", "unet" or a Flax module.')
        return found
    if length:
        causes.append(
            f"With conditions it needs a third argument of length {length}, as conditions={length} gives ours."
        )
    raise ValueError(" ".join(causes))


def _with_shifts(conditions: Conditions | None, vectors: np.ndarray, rows: np.ndarray) -> Conditions | None:
    """What a linear fit can tell from the conditions, the network need not learn."""
    vectors = vectors.astype(np.float64)
    shifts = np.linalg.lstsq(vectors, rows - rows.mean(axis=0), rcond=1e-6)[0]
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(vectors.T)))
    return replace(conditions, shifts=shifts, explained=(axes * np.maximum(variances, 0) ** 0.5).T @ shifts)
