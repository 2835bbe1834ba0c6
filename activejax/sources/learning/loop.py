"""The loop around the optimiser: blocks of steps, the held-out loss, checkpoints and stopping."""

import functools
import hashlib
import os
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from activejax.base.compiling import jit_for
from activejax.base.devices import device_mesh, on_every_device
from activejax.base.progress import progress_bar
from activejax.base.pytree import Tree, as_arrays, float_type, replace
from activejax.densities.learned import Learned
from activejax.sources.learning.data import Data, in_blocks
from activejax.sources.learning.migration import Rules
from activejax.sources.learning.objective import (
    USUAL_AVERAGE,
    Examples,
    NoiseLevels,
    Optimiser,
    Stepping,
    TrainingState,
    held_out_loss,
    is_unet,
    train_block,
    with_weights,
)
from activejax.sources.learning.optimisers import behaviour
from activejax.storage import checkpoints
from activejax.storage.files import PathLike

HELD_OUT_POINTS = 4096  # with the same noise each time, so that two losses can be compared
_PATIENCE = 12  # blocks of clearly worse held-out loss before training stops
_CLEARLY_WORSE, _AS_GOOD = 1.02, 1.002  # than the least held-out loss


class Schedule(NamedTuple):
    """How the weights are stepped. None leaves the choice to the data."""

    optimiser: Optimiser | None = None
    steps: int | None = None
    batch_size: int | None = None
    average: float = USUAL_AVERAGE
    noise_levels: NoiseLevels | None = None


class Watching(NamedTuple):
    checkpoint: PathLike | None = None
    progress: bool = False
    callback: Callable[[int, float, Learned], object] | None = None
    on_checkpoint: Callable[[Learned], None] = lambda _: None


class Run(NamedTuple):
    """All that is settled before the first step."""

    target: Learned
    data: Data
    seed: np.ndarray
    optimiser: Optimiser
    steps: int
    batch_size: int
    block: int  # steps between two looks at the held-out loss
    held_out: Examples
    examples: Examples | Callable[[int], Examples]  # or those for the block that begins at a step
    origin: checkpoints.Origin

    def held_out_losses(self, target: Learned) -> np.ndarray:
        work = self.steps / self.block * HELD_OUT_POINTS * self.target.floats_per_particle()
        return np.asarray(jit_for(work, held_out_loss)(as_arrays(target), self.held_out))


def trained(run: Run, schedule: Schedule, watching: Watching) -> Learned:
    """With the running average of the weights: in many dimensions, the one with the best held-out loss."""
    target, mesh, model = run.target, device_mesh(), as_arrays(run.target.model)
    statistics = model.fixed if model.has_statistics() and Rules.of(run.origin.version).trains_batch_norm else None
    state = TrainingState(model.weights, model.weights, run.optimiser.init(model.weights), statistics)
    best, history, identity = (model.weights, statistics), np.empty((0, 3)), None
    if watching.checkpoint is not None:
        identity, ((state, best), history) = _resumed(run, watching.checkpoint, state, best)
    fixed = None if callable(run.examples) else run.examples
    working, fixed, state = on_every_device((as_arrays(target), fixed, state), mesh)

    # Inside a loop, XLA's CPU gradients of convolutions are over ten times slower.
    length = 1 if is_unet(target) else run.block
    done, saved_at, is_stopped = int(history[-1, 0]) if len(history) else 0, 0.0, False
    is_whole = (run.steps - done) % length == 0
    how = Stepping(run.optimiser, run.batch_size, length, mesh, schedule.noise_levels, schedule.average, is_whole)
    take_steps = jit_for(run.steps * run.batch_size * target.floats_per_particle(), train_block, 0)
    with progress_bar("Training", run.steps, watching.progress) as advance:
        advance(done)
        while done < run.steps and not (is_stopped or (target.dim > 3 and is_memorising(history[:, 2]))):
            span, losses = range(done, min(done + run.block, run.steps)), []
            examples = run.examples(done) if callable(run.examples) else fixed
            for first in span[::length]:
                state, loss = take_steps(
                    how, working, examples, run.seed, state, np.array([first, span.stop], np.int32)
                )
                losses.append(loss)
            *average, losses = jax.device_get((state.average, state.statistics, losses))
            row = [
                span.stop,
                np.sum(losses, dtype=float) / len(span),
                run.held_out_losses(with_weights(target, *average)).mean(),
            ]
            if not np.isfinite(row).all():
                cure = "Lower the learning rate, clip the gradients, or check the network."
                raise ValueError(f"The loss turned NaN or infinite between steps {span.start} and {span.stop}. {cure}")
            history, done = np.vstack([history, row]), span.stop
            if target.dim <= 3 or row[2] <= _AS_GOOD * history[:, 2].min():
                best = tuple(average)
            if watching.callback is not None:
                is_stopped = bool(watching.callback(done, float(row[1]), _so_far(target, average, history)))
            is_due = done == run.steps or is_stopped or time.monotonic() > saved_at + checkpoints.SECONDS_APART
            if watching.checkpoint is not None and identity is not None and is_due:
                origin = replace(run.origin, steps=run.steps)
                so_far = _so_far(target, best, history)
                checkpoints.write(watching.checkpoint, identity, (state, best), history, origin, so_far)
                watching.on_checkpoint(with_weights(target, *best))
                saved_at = time.monotonic()
            advance(len(span))
    return replace(with_weights(target, *jax.device_get(best)), losses=history)


def _so_far(target: Learned, weights_and_statistics: Tree, history: np.ndarray) -> Learned:
    """Its fine scales are measured when it is first used."""
    weights, statistics = weights_and_statistics
    return replace(with_weights(target, weights, statistics).with_params(weights), losses=history)


def is_memorising(held_out: np.ndarray) -> bool:
    return len(held_out) > _PATIENCE and held_out[-_PATIENCE:].min() > _CLEARLY_WORSE * held_out.min()


def _resumed(run: Run, path: PathLike, state: TrainingState, best: Tree) -> tuple[checkpoints.Identity, Tree]:
    """What tells this run's checkpoints from others. And its state and history, from the file if there is one."""
    shaped = state.weights if Rules.of(run.origin.version).digests_weights_only else state
    digest = functools.partial(_digest, run.data, run.seed, batch_size=run.batch_size, shaped=shaped)
    identity = checkpoints.Identity(digest(run.steps), behaviour(run.optimiser, state.weights, run.steps))
    if not os.path.exists(path):
        return identity, ((state, best), np.empty((0, 3)))
    before, asked = checkpoints.identity_of(path), run.origin.steps
    is_extended = asked is not None and asked < run.steps and digest(asked) == before.run
    return identity, checkpoints.read(
        path, before if is_extended else identity, (state, best), "optimizer or learning rate"
    )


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
