"""`train`: from what a user passes to a learned target."""

from collections.abc import Callable, Iterable, Mapping

import optax
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.shapes import Points, Values
from activejax.densities.learned import Learned
from activejax.densities.target import Target
from activejax.sources.learning.continuing import data_for
from activejax.sources.learning.data import Data, prepare
from activejax.sources.learning.fitting import Network, fit
from activejax.sources.learning.loop import Schedule, Watching
from activejax.sources.learning.migration import Rules
from activejax.sources.learning.objective import USUAL_AVERAGE, NoiseLevels
from activejax.sources.learning.streams import Stream, is_stream
from activejax.sources.learning.text_columns import AskedKinds
from activejax.storage import checkpoints
from activejax.storage.files import PathLike


def train(
    key: Array,
    data: Points | Iterable[object],
    *,
    weights: ArrayLike | None = None,
    conditions: ArrayLike | None = None,
    kinds: str | Mapping[str | int, str] = "auto",
    network: Network = "mlp",
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    equalise: bool = True,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    validation: Points | tuple[Points, ArrayLike] | None = None,
    callback: Callable[[int, float, Target], object] | None = None,
    average: float = USUAL_AVERAGE,
    noise_levels: NoiseLevels | None = None,
    missing: str = "refuse",
) -> Target:
    """Learn a target from data by denoising score matching. One model serves every τ and particle.

    Args:
        key: a JAX random key.
        data: an array (n, dim), images (n, height, width[, channels]), a data frame, or a table from `read_samples`.
            A memory-mapped array is read a block at a time. So is an iterable of batches, such as a generator or a
            torch `DataLoader`, in random order. Each batch is an array, or a pair of that and its conditions.
        weights: one for each row, zero or more, in any normalisation.
        conditions: one for each row: labels (whole numbers or text), or floats of shape (n,) or (n, k). The model then
            has `given`. A network of your own gets a third argument: one-hot labels, or k standardised values and a 1.
        kinds: "auto" finds whole numbers, flags and amounts that cannot be negative, keeps samples so, and tells what
            it found. "all" also learns text columns, as categories. "real" takes every column as it stands. A dict by
            name or number gives a column the kind "real", "positive", "integer" or "category".
        network: "mlp", "energy" (has a potential), "unet" or "conv" (images), or a Flax module. A model from
            `train` goes on from its weights, and keeps its units and its kinds of columns.
        optimizer: any optax optimiser. By default Adam with a warm-up and a cosine decay.
        steps: optimiser steps. Above three dimensions, training stops early once it starts to memorise.
            0 gives an untrained model, for a loop of your own over `dsm_loss`.
        batch_size: noisy points in a step.
        equalise: if the columns' spreads differ more than threefold, rescale them to their geometric mean.
        checkpoint: a file that progress is saved to, and resumed from if it exists, also with more `steps`.
        progress: show a progress bar.
        validation: rows for the held-out loss, or a pair of those and their conditions. Then all of `data` is learned.
        callback: `callback(step, loss, model)`, called every 200 steps or so. If it returns True, training stops.
        average: the share of the weights' running average that each step keeps. 0 gives the last weights.
        noise_levels: a JAX function from an array of quantiles in [0, 1] to noise variances, in equalised units.
        missing: "learn" takes a blank or NaN in a table as a value of its own, which samples then have too.

    Returns:
        A target in the data's units. Its `losses`, shape (m, 3), hold step, training loss and held-out loss, and
        `held_out_log_likelihood` is the mean over held-out rows, in nats.

    Examples:
        >>> counts = np.random.default_rng(0).poisson(3, 500)
        >>> aj.train(jax.random.key(0), counts, steps=200).losses.shape
        (1, 3)
    """
    key, stream = checks.random_key(key), None
    if not 0 <= checks.positive("average", average, or_zero=True) < 1:
        raise ValueError(f"average must be from 0 to just under 1, such as 0.999, not {average!r}.")
    for name, given in (("callback", callback), ("noise_levels", noise_levels)):
        if given is not None and not callable(given):
            raise ValueError(f"{name} must be a function, not {type(given).__name__}.")
    if is_stream(data):
        if weights is not None or conditions is not None:
            raise ValueError("An iterable takes no weights, and brings its conditions: yield (rows, conditions).")
        stream = Stream(data)  # type: ignore[arg-type]
        (data, conditions), stream = stream.first, None if stream.is_whole else stream
    table = prepared(data, weights, conditions, kinds, missing, equalise, network, checkpoint)
    held_out = None
    if validation is not None:
        held_out = validation if isinstance(validation, tuple) and len(validation) == 2 else (validation, None)
    schedule = Schedule(optimizer, steps, batch_size, float(average), noise_levels)
    return fit(key, table, network, schedule, Watching(checkpoint, progress, callback), held_out, stream)


def prepared(
    data: Values,
    weights: Values,
    conditions: Values,
    kinds: AskedKinds,
    missing: str,
    equalise: bool,
    network: Network,
    checkpoint: PathLike | None,
) -> Data:
    """Columns stay as they stand in a model that may be meant for real space, and in a run begun before kinds."""
    if isinstance(network, Learned):
        return data_for(network, data, weights, conditions)
    if isinstance(network, Target):
        raise ValueError("network is a target that train did not make. Pass its Flax module, or a model from train.")
    rules = Rules.of(checkpoints.origin_of(checkpoint).version)
    is_physical = not equalise or network == "energy" or type(network).__name__ == "EnergyMLP"
    kinds = "real" if kinds == "auto" and (is_physical or not rules.finds_kinds) else kinds
    return prepare(data, equalise, weights, conditions, kinds, missing, rules)
