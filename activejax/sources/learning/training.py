"""`train`: the loop around the optimiser, with its checkpoints and its guard against memorising."""

import functools
import hashlib
import os
import time
from collections.abc import Callable, Mapping

import jax
import numpy as np
import optax
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.compiling import jit_for, working_device
from activejax.base.limits import fits_in_memory
from activejax.base.progress import progress_bar
from activejax.base.pytree import Tree, as_arrays, float_type, replace
from activejax.base.shapes import Points
from activejax.densities import scales
from activejax.densities.extent import WideGaussian
from activejax.densities.learned import Learned
from activejax.densities.target import Target
from activejax.engine.chunks import device_mesh, on_every_device
from activejax.judging.likelihood import log_likelihood
from activejax.particles.noise import seed_of
from activejax.sources.learning import memorising
from activejax.sources.learning.data import Data, in_blocks, prepare, sample_size
from activejax.sources.learning.objective import (
    Examples,
    Optimiser,
    Stepping,
    TrainingState,
    held_out_loss,
    is_unet,
    train_block,
    with_weights,
)
from activejax.sources.learning.optimisers import behaviour, check_optimiser, default_optimiser
from activejax.sources.learning.text_columns import AskedKinds
from activejax.sources.learning.untrained import untrained
from activejax.storage import checkpoints
from activejax.storage.files import PathLike

Network = str | Callable[..., Array]
_BLOCK = 200  # steps in one scan
_MOST_CORRELATED = 256  # columns
_MOST_COPIED = 65_536  # rows, when discrete values are spread out many times over
_PATIENCE = 12  # blocks of clearly worse held-out loss before training stops


def train(
    key: Array,
    data: Points,
    *,
    weights: ArrayLike | None = None,
    conditions: ArrayLike | None = None,
    kinds: str | Mapping[str | int, str] = "auto",
    network: str | Callable[..., Array] = "mlp",
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    equalise: bool = True,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Target:
    """Learn a target from data by denoising score matching. One model serves every τ and particle.

    Args:
        key: a JAX random key.
        data: an array (n, dim), images (n, height, width[, channels]), a data frame, or a table from `read_samples`.
            A memory-mapped array is read a block at a time.
        weights: one for each row, zero or more, in any normalisation.
        conditions: one for each row: labels (whole numbers or text), or floats of shape (n,) or (n, k). The model then
            has `given`. A network of your own gets a third argument: one-hot labels, or k standardised values and a 1.
        kinds: "auto" finds whole numbers, flags and amounts that cannot be negative, keeps samples so, and prints what
            it found. "all" also learns text columns, as categories. "real" takes every column as it stands. A dict by
            name or number gives a column the kind "real", "positive", "integer" or "category".
        network: "mlp", "energy" (has a potential), "unet" or "conv" (images), or a Flax module.
        optimizer: any optax optimiser. By default Adam with a warm-up and a cosine decay.
        steps: optimiser steps. Above three dimensions, training stops early once it starts to memorise.
        batch_size: noisy points in a step.
        equalise: if the columns' spreads differ more than threefold, rescale them to their geometric mean.
        checkpoint: a file that progress is saved to, and resumed from if it exists, also with more `steps`.
        progress: show a progress bar.

    Returns:
        A target in the data's units. Its `losses`, shape (m, 3), hold step, training loss and held-out loss, and
        `held_out_log_likelihood` is the mean over held-out rows, in nats.

    Examples:
        >>> counts = np.random.default_rng(0).poisson(3, 500)
        >>> model = aj.train(jax.random.key(0), counts, steps=200)
        Kinds of columns: 0: integer. ...
    """
    key = checks.random_key(key)
    prepared = prepare(data, equalise, weights, conditions, suited_kinds(kinds, network, equalise, checkpoint))
    return fit(key, prepared, network, optimizer, steps, batch_size, checkpoint, progress)


def suited_kinds(kinds: AskedKinds, network: Network, equalise: bool, checkpoint: PathLike | None) -> AskedKinds:
    """Columns stay as they stand in a model that may be meant for real space, and in a run begun before kinds."""
    is_physical = not equalise or network == "energy" or type(network).__name__ == "EnergyMLP"
    return "real" if kinds == "auto" and (is_physical or checkpoints.origin_of(checkpoint).version < 3) else kinds


def fit(
    key: Array,
    data: Data,
    network: Network = "mlp",
    optimiser: Optimiser | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    on_checkpoint: Callable[[Learned], None] = lambda _: None,
) -> Learned:
    split_key, network_key, step_key = jax.random.split(key, 3)
    generator, (n, dim), origin = checks.host_generator(split_key), data.rows.shape, checkpoints.origin_of(checkpoint)
    is_first, is_current = origin.version == 1, origin.version >= 3
    originals = data.originals() if is_current else np.arange(n)
    target = untrained(data, originals, network, network_key, generator, is_first)
    held_out, kept = memorising.split(data, originals, generator, is_current)
    held_out = held_out if data.weights is None else generator.permutation(data.typical(held_out, generator, 4096))
    is_few = is_current and dim > 3 and len(np.unique(originals)) < memorising.FEW_ROWS and not is_unet(target)
    if is_current and 1 < dim <= _MOST_CORRELATED and not data.is_pixels:
        target = replace(target, gaussian=_gaussian(target, data, originals, kept))
    steps, batch_size, block = _sizes(target, n, steps, batch_size)
    block //= 4 if is_few else 1  # the best weights come early
    mesh, working, seed = device_mesh(), as_arrays(target), np.asarray(seed_of(step_key))
    weights = working.model.weights
    if optimiser is None:
        optimiser = default_optimiser(steps)
    else:
        check_optimiser(optimiser, weights)

    held = _examples(data, held_out, 4096)
    # Batch norm stayed frozen in a run that 0.1 began.
    statistics = working.model.fixed if working.model.has_statistics() and not is_first else None
    state, best = TrainingState(weights, weights, optimiser.init(weights), statistics), (weights, statistics)
    history = np.empty((0, 3))
    if checkpoint is not None:
        digest = functools.partial(_digest, data, seed, batch_size=batch_size, shaped=state if is_first else weights)
        identity = checkpoints.Identity(digest(steps), behaviour(optimiser, weights, steps))
        if os.path.exists(checkpoint):
            before = checkpoints.identity_of(checkpoint)
            is_extended = origin.steps is not None and origin.steps < steps and digest(origin.steps) == before.run
            known = before if is_extended else identity
            (state, best), history = checkpoints.read(checkpoint, known, (state, best), "optimizer or learning rate")
    examples = None if data.is_streamed() else _examples(data, kept, _MOST_COPIED, is_weighted=True)
    local, (working, examples, state) = working, on_every_device((working, examples, state), mesh)

    # Inside a loop, XLA's CPU gradients of convolutions are over ten times slower.
    how = Stepping(optimiser, batch_size, 1 if is_unet(target) else block, mesh)
    width = target.floats_per_particle()
    take_steps = functools.partial(jit_for(steps * batch_size * width, train_block, 0), how, working)
    judged = jit_for(steps / block * 4096 * width, held_out_loss)
    done, saved_at = int(history[-1, 0]) if len(history) else 0, 0.0
    with progress_bar("Training", steps, progress) as advance:
        advance(done)
        while done < steps and not (dim > 3 and _is_memorising(history[:, 2])):
            span = range(done, min(done + block, steps))
            if data.is_streamed():
                draws = np.random.default_rng([*seed.tolist(), done])
                examples = _examples(data, data.typical(kept, draws, min(2 * block * batch_size, data.most_rows())))
            total = 0.0
            for first in span[:: how.length]:
                state, loss = take_steps(examples, seed, state, np.array([first, span.stop], np.int32))
                total += float(loss)
            average = jax.device_get((state.average, state.statistics))
            held_loss = float(np.mean(np.asarray(judged(with_weights(local, *average), held))))
            row = [span.stop, total / len(span), held_loss]
            if not np.isfinite(row).all():
                cure = "Lower the learning rate, clip the gradients, or check the network."
                raise ValueError(f"The loss turned NaN or infinite between steps {span.start} and {span.stop}. {cure}")
            history, done = np.vstack([history, row]), span.stop
            if dim <= 3 or row[2] <= history[:, 2].min() * 1.002:
                best = average
            if checkpoint is not None and (done == steps or time.monotonic() > saved_at + checkpoints.SECONDS_APART):
                checkpoints.write(checkpoint, identity, (state, best), history, replace(origin, steps=steps))
                on_checkpoint(with_weights(target, *best))
                saved_at = time.monotonic()
            advance(len(span))

    target = replace(with_weights(target, *jax.device_get(best)), losses=history)
    if is_few:
        trained, owners = with_weights(local, *best), originals[np.resize(held_out, 4096)]
        losses = (
            np.asarray(judged(replace(trained, correction_share=as_arrays(part)), held)) for part in (0.0, 0.5, 1.0)
        )
        groups = np.unique(owners, return_inverse=True)[1]
        share = memorising.trust(*(np.bincount(groups, each) / np.bincount(groups) for each in losses))
        target = replace(target, correction_share=share, smoothing=share * target.smoothing)
    some = generator.permutation(data.typical(kept, generator, sample_size(data)))
    target = _measured(key, target, data, held_out, some)
    if (
        target.gaussian is not None and target.correction_share < 0.5
    ):  # it is then most of the model, and should see every row
        target = replace(target, gaussian=_gaussian(target, data, originals, np.arange(n)))
    return target


def _gaussian(target: Learned, data: Data, originals: np.ndarray, rows: np.ndarray) -> WideGaussian:
    rows = data.typical(np.unique(originals[rows]), np.random.default_rng(0), sample_size(data))
    return memorising.fitted_gaussian(data.take(rows), 0.01 * min(target.knee, 1e-4 * target.variances.max()))


def _sizes(target: Learned, rows: int, steps: int | None, batch_size: int | None) -> tuple[int, int, int]:
    """The steps, the batch size, and the steps in one scan."""
    if is_unet(target):
        defaults = (1200 if target.dim <= 256 or rows < 2000 else 5000, 64, _BLOCK // 2)
    elif "ConvNet" in (target.model.recipe or ""):
        defaults = (4000, 128, _BLOCK)
    else:
        defaults = (7000 if target.dim <= 8 else 12_000, 512, _BLOCK)
    steps = checks.count("steps", defaults[0] if steps is None else steps)
    batch_size = checks.count("batch_size", defaults[1] if batch_size is None else batch_size, least=2, most=2**20)
    size = 40.0 * batch_size * target.floats_per_particle() * float_type().itemsize
    fits_in_memory(f"A batch of {batch_size:,}", size, "Lower batch_size.", working_device())
    return steps, batch_size, defaults[2]


def _examples(data: Data, rows: np.ndarray, most: int = 0, is_weighted: bool = False) -> Examples:
    count = 1 if data.discrete is None else int(np.clip(most // len(rows), 1, 64))
    weights = None if data.weights is None or not is_weighted else np.tile(data.weights[rows], count)
    vectors = None if data.vectors is None else data.vectors[np.tile(rows, count)]
    made = Examples(data.copies(rows, count), vectors, None if weights is None else np.cumsum(weights) / weights.sum())
    return jax.tree.map(lambda array: array.astype(float_type()), made)


def _is_memorising(held_out: np.ndarray) -> bool:
    return len(held_out) > _PATIENCE and held_out[-_PATIENCE:].min() > 1.02 * held_out.min()


def _scores(target: Learned, x: Array, var: Array, conditions: Array | None) -> Array:
    return jax.vmap(target.point_score, (1, None, None, 0), 1)(x, var + target.smoothing, None, conditions)


def _measured(key: Array, target: Learned, data: Data, held_out: np.ndarray, kept: np.ndarray) -> Learned:
    """With its fine scales and its held-out likelihood. Each row is taken under its own condition."""
    working, least = as_arrays(target), 0.1 * target.knee
    scores = jit_for(40 * scales.PILOTS * target.floats_per_particle(), _scores)

    def score(x: np.ndarray, var: float) -> np.ndarray:
        own = None if data.vectors is None else data.vectors[np.resize(kept, x.shape[1])]
        return np.asarray(scores(working, *as_arrays((x, var, own))), np.float64)

    if not is_unet(target):  # whose finest scale is its knee
        draws = data.take(kept[: scales.PILOTS]).T
        draws = draws + target.smoothing**0.5 * np.random.default_rng(0).standard_normal(draws.shape)
        finest, feature = scales.fine_scales(scales.blurred_levels(score, draws, least), least)
        target = replace(target, known_extent=replace(target.known_extent, finest=finest, feature=feature))
    made = target.to_user(scales.descent(score, target.dim, target.most_var, least)[-1].points).T
    memorising.warn_of_copies(made, data.for_user(held_out[:512]), data.for_user(np.sort(kept)))
    judged = data.for_user(held_out[: 512 if target.dim <= 16 else 32])
    return replace(target, held_out_log_likelihood=float(np.mean(log_likelihood(key, target, judged))))


def _digest(data: Data, seed: np.ndarray, steps: int, batch_size: int, shaped: Tree) -> str:
    """Tells a checkpoint of this run from one of another, by what is the same on every machine."""
    digest = hashlib.sha256()
    for block in in_blocks(data.rows):
        digest.update((block / data.scale if data.is_streamed() else block).astype("<f4").tobytes())
    for part in (data.weights, data.vectors):
        digest.update(b"" if part is None else part.astype("<f4").tobytes())
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(shaped)]
    digest.update(repr([seed.tolist(), steps, batch_size, float_type().name, shapes]).encode())
    return digest.hexdigest()
