"""`train`: the loop around the optimiser, with its checkpoints and its guard against memorising."""

import functools
import hashlib
import math
import os
import time
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

from activejax.base import checks
from activejax.base.progress import progress_bar
from activejax.base.pytree import as_arrays, float_type, replace
from activejax.densities.learned import Learned
from activejax.densities.model import Model, as_model, checked_model, is_unbound_linen, linen_variables
from activejax.densities.target import Target
from activejax.engine.chunks import device_mesh
from activejax.networks import recipes
from activejax.particles.noise import seed_of
from activejax.sources import survey
from activejax.sources.learning.data import Data, blur_scales, prepare
from activejax.sources.learning.objective import Examples, TrainingState, held_out_loss, train_block, with_weights
from activejax.storage import checkpoints

_BLOCK = 200  # steps in one scan
_CHECKPOINT_SECONDS = 2.0
_PATIENCE = 12  # blocks of clearly worse held-out loss before training stops


def train(
    key: Array,
    data: Any,
    *,
    network: Any = "mlp",
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    equalise: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Target:
    """Learn a target from data by denoising score matching. One model serves every τ and particle.

    Args:
        key: a JAX random key.
        data: an array (n, dim), images (n, height, width[, channels]), or a table from `read_samples`.
        network: "mlp", "energy" (has a potential), "conv" (images), or a Flax module as in `activejax.networks`.
        optimizer: any optax optimiser. By default Adam with a warm-up and a cosine decay.
        steps: optimiser steps. Above three dimensions, training stops early once it starts to memorise.
        batch_size: noisy points in a step.
        equalise: if the columns' spreads differ more than threefold, rescale them to their geometric mean.
        checkpoint: a file that progress is saved to, and resumed from if it exists.
        progress: show a progress bar.

    Returns:
        A target in the data's units. Its `losses`, shape (m, 3), hold step, training loss and held-out loss.
    """
    key = checks.random_key(key)
    return fit(key, prepare(data, equalise), None, network, optimizer, steps, batch_size, checkpoint, progress)


def fit(
    key: Array,
    data: Data,
    gradients: np.ndarray | None = None,
    network: Any = "mlp",
    optimiser: Any = None,
    steps: int | None = None,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Learned:
    split_key, network_key, step_key = jax.random.split(key, 3)
    generator, (n, dim) = checks.host_generator(split_key), data.rows.shape
    target = _untrained(data, network, network_key, generator)
    is_conv = "ConvNet" in (target._model.recipe or "")
    steps = checks.count("steps", (4000 if is_conv else 7000 if dim <= 8 else 12_000) if steps is None else steps)
    batch_size = checks.count(
        "batch_size", (128 if is_conv else 512) if batch_size is None else batch_size, least=2, most=2**20
    )
    if optimiser is None:
        optimiser = _default_optimiser(steps)
    elif not hasattr(optimiser, "update"):
        raise ValueError("optimizer must be an optax optimiser, such as optax.adam(1e-3).")

    held_out, kept = np.split(generator.permutation(n), [min(math.ceil(n / (10 if dim > 3 else 25)), 4096)])
    held, examples = (
        jax.tree.map(lambda array, rows=rows: array[rows].astype(float_type()), Examples(data.rows, gradients))
        for rows in (held_out, kept)
    )
    mesh, working, seed = device_mesh(), as_arrays(target), np.asarray(seed_of(step_key))
    weights = working._model.weights
    state, best, history = TrainingState(weights, weights, optimiser.init(weights)), weights, np.empty((0, 3))
    identity = _identity(data.rows, seed, steps, batch_size, state)
    if checkpoint is not None and os.path.exists(checkpoint):
        (state, best), history = checkpoints.read(checkpoint, identity, (state, best))
    # On one device the data move there once. With a mesh, the first call spreads them from the host.
    working, examples, state = (jax.device_put if mesh is None else jax.device_get)((working, examples, state))

    done, saved_at = int(history[-1, 0]) if len(history) else 0, 0.0
    with progress_bar("Training", steps, progress) as advance:
        advance(done)
        while done < steps and not (dim > 3 and _is_memorising(history[:, 2])):
            span = np.array([done, min(done + _BLOCK, steps)], np.int32)
            state, loss = train_block(working, examples, state, seed, span, optimiser, batch_size, _BLOCK, mesh)
            average = jax.device_get(state.average)
            row = [span[1], float(loss), float(held_out_loss(with_weights(working, average), held))]
            if not np.isfinite(row).all():
                raise ValueError(
                    f"The loss turned NaN or infinite between steps {span[0]} and {span[1]}. "
                    "Lower the learning rate, clip the gradients, or check the network."
                )
            history, done = np.vstack([history, row]), int(span[1])
            if dim <= 3 or row[2] <= history[:, 2].min() * 1.002:
                best = average
            if checkpoint is not None and (done == steps or time.monotonic() > saved_at + _CHECKPOINT_SECONDS):
                checkpoints.write(checkpoint, identity, (state, best), history)
                saved_at = time.monotonic()
            advance(int(span[1] - span[0]))

    target = replace(with_weights(target, jax.device_get(best)), losses=history)
    draws = data.rows[kept[: survey.PILOTS]].T
    draws = draws + target._smoothing**0.5 * generator.standard_normal(draws.shape)
    finest, feature = survey.fine_scales(survey.host_score(target), draws, 0.1 * target._knee)
    return replace(target, _known_extent=replace(target._known_extent, finest=finest, feature=feature))


@functools.cache  # a new optimiser would compile the training step again
def _default_optimiser(steps: int) -> optax.GradientTransformation:
    rate = optax.warmup_cosine_decay_schedule(0, 3e-3, min(200, steps // 10), steps + 1, 3e-5)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))


def _is_memorising(held_out: np.ndarray) -> bool:
    return len(held_out) > _PATIENCE and held_out[-_PATIENCE:].min() > 1.02 * held_out.min()


def _untrained(data: Data, network: Any, key: Array, generator: np.random.Generator) -> Learned:
    dim = data.rows.shape[1]
    if isinstance(network, str):
        network = recipes.by_name(network, dim, data.image_shape, key)

    def build(wants_batch: bool) -> Model:
        return as_model(network, linen_variables(network, key, dim, wants_batch) if is_unbound_linen(network) else None)

    model, is_energy = checked_model(build, dim, may_be_energy=True)
    if not model.weights:
        raise ValueError('network has no weights to train. Pass "mlp", "energy", "conv" or a Flax module.')
    smoothing, knee = blur_scales(data.rows, generator)
    extent = survey.extent_of_draws(data.rows.T, smoothing)
    variances = np.maximum(np.diag(extent.covariance), 0.01 * knee)
    most_var = 16 * float(as_arrays(extent).spread())
    return Learned(
        _model=model,
        _known_extent=extent,
        _variances=variances,
        _scale=data.scale,
        _smoothing=float(smoothing),
        _knee=float(knee),
        _most_var=most_var,
        losses=np.empty((0, 3)),
        dim=dim,
        columns=data.columns,
        _image_shape=data.image_shape,
        _has_log_density=is_energy,
        _is_smooth=model.is_smooth(dim),
    )


def _identity(rows: np.ndarray, seed: np.ndarray, steps: int, batch_size: int, state: TrainingState) -> str:
    """Tells a checkpoint of this run from one of another, by what is the same on every machine."""
    layout = [seed.tolist(), steps, batch_size, float_type().name, [np.shape(leaf) for leaf in jax.tree.leaves(state)]]
    return hashlib.sha256(rows.astype("<f4").tobytes() + repr(layout).encode()).hexdigest()
