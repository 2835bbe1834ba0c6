"""`train`: the loop around the optimiser, with its checkpoints and its guard against memorising."""

import hashlib
import math
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

from activejax.base import checks
from activejax.base.compiling import working_device
from activejax.base.limits import fits_in_memory
from activejax.base.progress import progress_bar
from activejax.base.pytree import as_arrays, float_type, replace
from activejax.densities.learned import Learned
from activejax.densities.target import Target
from activejax.engine.chunks import device_mesh, on_every_device
from activejax.judging.likelihood import log_likelihood
from activejax.particles.noise import seed_of
from activejax.sources.exploring import pilots
from activejax.sources.learning.data import Data, in_blocks, prepare
from activejax.sources.learning.objective import (
    Examples,
    TrainingState,
    held_out_loss,
    is_unet,
    train_span,
    with_weights,
)
from activejax.sources.learning.optimisers import behaviour, check_optimiser, default_optimiser
from activejax.sources.learning.untrained import untrained
from activejax.storage import checkpoints

_BLOCK = 200  # steps in one scan
_CHECKPOINT_SECONDS = 2.0
_PATIENCE = 12  # blocks of clearly worse held-out loss before training stops


def train(
    key: Array,
    data: Any,
    *,
    weights: Any = None,
    conditions: Any = None,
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
            A memory-mapped array is read a block at a time.
        weights: one for each row, zero or more, in any normalisation.
        conditions: one for each row: labels (whole numbers or text), or floats of shape (n,) or (n, k). The model then
            has `given`. A network of your own gets a third argument: one-hot labels, or k standardised values and a 1.
        network: "mlp", "energy" (has a potential), "unet" or "conv" (images), or a Flax module.
        optimizer: any optax optimiser. By default Adam with a warm-up and a cosine decay.
        steps: optimiser steps. Above three dimensions, training stops early once it starts to memorise.
        batch_size: noisy points in a step.
        equalise: if the columns' spreads differ more than threefold, rescale them to their geometric mean.
        checkpoint: a file that progress is saved to, and resumed from if it exists.
        progress: show a progress bar.

    Returns:
        A target in the data's units. Its `losses`, shape (m, 3), hold step, training loss and held-out loss, and
        `held_out_log_likelihood` is the mean over held-out rows, in nats.
    """
    key, prepared = checks.random_key(key), prepare(data, equalise, weights, conditions)
    return fit(key, prepared, None, network, optimizer, steps, batch_size, checkpoint, progress)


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
    on_checkpoint: Callable[[Learned], None] = lambda _: None,
) -> Learned:
    split_key, network_key, step_key = jax.random.split(key, 3)
    generator, (n, dim) = checks.host_generator(split_key), data.rows.shape
    resumes = checkpoint is not None and os.path.exists(checkpoint)
    is_first = resumes and checkpoints.is_from_first_release(checkpoint)  # type: ignore[arg-type]
    target = untrained(data, network, network_key, generator, is_first)
    steps, batch_size, block = _sizes(target, n, steps, batch_size)
    mesh, working, seed = device_mesh(), as_arrays(target), np.asarray(seed_of(step_key))
    weights = working._model.weights
    if optimiser is None:
        optimiser = default_optimiser(steps)
    else:
        check_optimiser(optimiser, weights)

    usable = generator.permutation(n)
    usable = usable if data.weights is None else usable[data.weights[usable] > 0]
    held_out, kept = np.split(usable, [min(math.ceil(len(usable) / (10 if dim > 3 else 25)), 4096, data.most_rows())])
    held_out = held_out if data.weights is None else generator.permutation(data.typical(held_out, generator, 4096))
    held = _examples(data, gradients, held_out)
    # Batch norm stayed frozen in a run that 0.1 began.
    statistics = working._model.fixed if working._model.has_statistics() and not is_first else None
    state, best = TrainingState(weights, weights, optimiser.init(weights), statistics), (weights, statistics)
    history = np.empty((0, 3))
    if checkpoint is not None:
        run = _digest(data, seed, steps, batch_size, state if is_first else weights)
        identity = checkpoints.Identity(run, behaviour(optimiser, weights, steps))
        if resumes:
            (state, best), history = checkpoints.read(checkpoint, identity, (state, best))
    examples = None if data.is_streamed() else _examples(data, gradients, kept, is_weighted=True)
    local, (working, examples, state) = working, on_every_device((working, examples, state), mesh)

    done, saved_at = int(history[-1, 0]) if len(history) else 0, 0.0
    with progress_bar("Training", steps, progress) as advance:
        advance(done)
        while done < steps and not (dim > 3 and _is_memorising(history[:, 2])):
            span = np.array([done, min(done + block, steps)], np.int32)
            if data.is_streamed():
                draws = np.random.default_rng([*seed.tolist(), done])
                examples = _examples(
                    data, gradients, data.typical(kept, draws, min(2 * block * batch_size, data.most_rows()))
                )
            state, loss = train_span(working, examples, state, seed, span, optimiser, batch_size, block, mesh)
            average = jax.device_get((state.average, state.statistics))
            row = [span[1], loss, float(held_out_loss(with_weights(local, *average), held))]
            if not np.isfinite(row).all():
                raise ValueError(
                    f"The loss turned NaN or infinite between steps {span[0]} and {span[1]}. "
                    "Lower the learning rate, clip the gradients, or check the network."
                )
            history, done = np.vstack([history, row]), int(span[1])
            if dim <= 3 or row[2] <= history[:, 2].min() * 1.002:
                best = average
            if checkpoint is not None and (done == steps or time.monotonic() > saved_at + _CHECKPOINT_SECONDS):
                checkpoints.write(checkpoint, identity, (state, best), history, is_first)
                on_checkpoint(with_weights(target, *best))
                saved_at = time.monotonic()
            advance(int(span[1] - span[0]))

    target = replace(with_weights(target, *jax.device_get(best)), losses=history)
    if not is_unet(target):  # whose finest scale is its knee
        target = _with_fine_scales(
            target, data, generator.permutation(data.typical(kept, generator, pilots.PILOTS)), generator
        )
    if gradients is not None:
        return target
    judged = data.take(held_out[: 512 if dim <= 16 else 32]) * data.scale
    return replace(target, held_out_log_likelihood=float(np.mean(log_likelihood(key, target, judged))))


def _sizes(target: Learned, rows: int, steps: int | None, batch_size: int | None) -> tuple[int, int, int]:
    """The steps, the batch size, and the steps in one scan."""
    if is_unet(target):
        defaults = (1200 if target.dim <= 256 or rows < 2000 else 5000, 64, _BLOCK // 2)
    elif "ConvNet" in (target._model.recipe or ""):
        defaults = (4000, 128, _BLOCK)
    else:
        defaults = (7000 if target.dim <= 8 else 12_000, 512, _BLOCK)
    steps = checks.count("steps", defaults[0] if steps is None else steps)
    batch_size = checks.count("batch_size", defaults[1] if batch_size is None else batch_size, least=2, most=2**20)
    size = 40.0 * batch_size * target._floats_per_particle() * float_type().itemsize
    fits_in_memory(f"A batch of {batch_size:,}", size, "Lower batch_size.", working_device())
    return steps, batch_size, defaults[2]


def _examples(data: Data, gradients: np.ndarray | None, rows: np.ndarray, is_weighted: bool = False) -> Examples:
    cumulative = (
        None if data.weights is None or not is_weighted else np.cumsum(data.weights[rows]) / data.weights[rows].sum()
    )
    others = (None if part is None else part[rows] for part in (gradients, data.vectors))
    return jax.tree.map(lambda array: array.astype(float_type()), Examples(data.take(rows), *others, cumulative))  # type: ignore[call-arg]


def _is_memorising(held_out: np.ndarray) -> bool:
    return len(held_out) > _PATIENCE and held_out[-_PATIENCE:].min() > 1.02 * held_out.min()


@jax.jit
def _scores(target: Learned, x: Array, var: Array, conditions: Array | None) -> Array:
    return jax.vmap(lambda point, own: target._point_score(point, var + target._smoothing, None, own))(
        x.T, conditions
    ).T


def _with_fine_scales(target: Learned, data: Data, rows: np.ndarray, generator: np.random.Generator) -> Learned:
    """Each row is taken under its own condition, since that makes the finer target."""
    draws = data.take(rows).T + target._smoothing**0.5 * generator.standard_normal((target.dim, len(rows)))
    working, dtype = as_arrays(target), float_type()

    def score(x: np.ndarray, var: float) -> np.ndarray:
        own = None if data.vectors is None else data.vectors[np.resize(rows, x.shape[1])].astype(dtype)
        return np.asarray(_scores(working, x.astype(dtype), np.asarray(var, dtype), own), np.float64)

    finest, feature = pilots.fine_scales(pilots.blurred_levels(score, draws, 0.1 * target._knee), 0.1 * target._knee)
    return replace(target, _known_extent=replace(target._known_extent, finest=finest, feature=feature))


def _digest(data: Data, seed: np.ndarray, steps: int, batch_size: int, shaped: Any) -> str:
    """Tells a checkpoint of this run from one of another, by what is the same on every machine."""
    digest = hashlib.sha256()
    for block in in_blocks(data.rows):
        digest.update((block / data.scale if data.is_streamed() else block).astype("<f4").tobytes())
    for part in (data.weights, data.vectors):
        digest.update(b"" if part is None else part.astype("<f4").tobytes())
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(shaped)]
    digest.update(repr([seed.tolist(), steps, batch_size, float_type().name, shapes]).encode())
    return digest.hexdigest()
