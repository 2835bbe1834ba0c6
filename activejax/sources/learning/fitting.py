"""From prepared data to a learned target: the split, the sizes, the loop, and what is measured afterwards."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.compiling import jit_for
from activejax.base.hardware import working_device
from activejax.base.limits import fits_in_memory
from activejax.base.pytree import as_arrays, float_type, replace
from activejax.base.shapes import Values
from activejax.densities import scales
from activejax.densities.extent import WideGaussian
from activejax.densities.learned import LEAST_NOISE, Learned
from activejax.judging.likelihood import log_likelihood
from activejax.particles.noise import seed_of
from activejax.sources.learning import memorising
from activejax.sources.learning.continuing import are_finite, are_possible, data_for, ready_to_continue
from activejax.sources.learning.data import Data, sample_size
from activejax.sources.learning.loop import HELD_OUT_POINTS, Run, Schedule, Watching, trained
from activejax.sources.learning.migration import Rules
from activejax.sources.learning.objective import Examples, is_unet
from activejax.sources.learning.optimisers import check_optimiser, default_optimiser
from activejax.sources.learning.streams import Stream
from activejax.sources.learning.untrained import untrained
from activejax.storage import checkpoints

Network = str | Callable[..., Array] | Learned
_BLOCK = 200  # steps in one scan
_MOST_CORRELATED = 256  # columns
_MOST_COPIED = 65_536  # rows, when discrete values are spread out many times over


def fit(
    key: Array,
    data: Data,
    network: Network,
    schedule: Schedule,
    watching: Watching,
    validation: tuple[Values, Values] | None = None,
    stream: Stream | None = None,
) -> Learned:
    """`validation` holds rows and their conditions. With a stream, `data` are its first part."""
    split_key, network_key, step_key = jax.random.split(key, 3)
    generator, (n, dim) = checks.host_generator(split_key), data.rows.shape
    origin, is_tuning = checkpoints.origin_of(watching.checkpoint), isinstance(network, Learned)
    rules = Rules.of(origin.version)
    originals = data.originals() if rules.guards_few_rows else np.arange(n)
    if isinstance(network, Learned):
        target = ready_to_continue(network, data, generator)
    else:
        target = untrained(data, originals, network, network_key, generator, rules)
    if validation is None:
        (held_out, kept), judged = memorising.split(data, originals, generator, rules.guards_few_rows), data
    else:
        judged, kept = data_for(target, validation[0], None, validation[1]), generator.permutation(n)
        held_out = generator.permutation(len(judged.rows))[:HELD_OUT_POINTS]
    if judged.weights is not None:
        held_out = generator.permutation(data.typical(held_out, generator, HELD_OUT_POINTS))
    is_few = (
        rules.guards_few_rows and dim > 3 and len(np.unique(originals)) < memorising.FEW_ROWS and not is_unet(target)
    )
    if rules.guards_few_rows and 1 < dim <= _MOST_CORRELATED and not data.is_pixels and not is_tuning:
        target = replace(target, gaussian=_gaussian(target, data, originals, kept))
    steps, batch_size, block = _sizes(target, n, schedule, rules)
    if steps == 0:
        return target if is_tuning else _unresolved(target)
    block //= 4 if is_few else 1  # the best weights come early
    if schedule.optimiser is not None:
        check_optimiser(schedule.optimiser, as_arrays(target.model.weights))
    optimiser, seed = schedule.optimiser or default_optimiser(steps, is_tuning), np.asarray(seed_of(step_key))

    def examples_from(step: int) -> Examples:
        if stream is not None:
            batch = stream.next_rows(min(block * batch_size // (1 if is_unet(target) else 2), n))
            batch = stream.without(batch, ~are_finite(target, batch.rows), "hold NaN or infinity", "Check their source")
            fault = "have values that the kinds of columns, read from the first, rule out"
            batch = stream.without(batch, ~are_possible(target, batch.rows), fault, 'To keep them, pass kinds="real"')
            fresh = data_for(target, batch.rows, None, batch.conditions)
            return _examples(fresh, np.arange(len(fresh.rows)))
        draws = np.random.default_rng([*seed.tolist(), step])
        return _examples(data, data.typical(kept, draws, min(2 * block * batch_size, data.most_rows())))

    is_held = stream is None and not data.is_streamed()
    examples = _examples(data, kept, _MOST_COPIED, is_weighted=True) if is_held else examples_from
    held = _examples(judged, held_out, HELD_OUT_POINTS)
    run = Run(target, data, seed, optimiser, steps, batch_size, block, held, examples, origin)
    target = trained(run, schedule, watching)
    is_gaussian_sound = getattr(data.kinds, "has_blanks", None) is None and not is_tuning
    if is_few and is_gaussian_sound:
        rows = np.resize(held_out, HELD_OUT_POINTS)
        target = _shrunk(target, run, originals[rows] if validation is None else rows)
    some = generator.permutation(data.typical(kept, generator, sample_size(data)))
    target = _measured(key, target, data, judged.for_user(held_out[:512]), some)
    if target.gaussian is not None and target.correction_share < 0.5:  # it is then most of the model
        target = replace(target, gaussian=_gaussian(target, data, originals, np.arange(n)))
    return target


def _unresolved(target: Learned) -> Learned:
    """With the finest scales that its network could come to have."""
    least = LEAST_NOISE * target.knee
    return replace(target, known_extent=replace(target.known_extent, finest=least, feature=float(target.knee)))


def _shrunk(target: Learned, run: Run, originals: np.ndarray) -> Learned:
    """With only that share of the network's correction which the held-out rows bear out."""
    losses = (run.held_out_losses(replace(target, correction_share=share)) for share in (0.0, 0.5, 1.0))
    groups = np.unique(originals, return_inverse=True)[1]
    share = memorising.borne_out_share(*(np.bincount(groups, each) / np.bincount(groups) for each in losses))
    return replace(target, correction_share=share, smoothing=share * target.smoothing)


def _gaussian(target: Learned, data: Data, originals: np.ndarray, rows: np.ndarray) -> WideGaussian:
    rows = data.typical(np.unique(originals[rows]), np.random.default_rng(0), sample_size(data))
    return memorising.fitted_gaussian(data.take(rows), 0.01 * min(target.knee, 1e-4 * target.variances.max()))


def _sizes(target: Learned, rows: int, schedule: Schedule, rules: Rules) -> tuple[int, int, int]:
    """The steps, the batch size, and the steps in one scan."""
    is_detailed = rules.resolves_detail and target.dim <= 3 and rows > memorising.FEW_ROWS
    if is_unet(target):
        defaults = (1200 if target.dim <= 256 or rows < 2000 else 5000, 64, _BLOCK // 2)
    elif "ConvNet" in (target.model.recipe or ""):
        defaults = (4000, 128, _BLOCK)
    else:
        defaults = (12_000 if target.dim > 8 else 9000 if is_detailed else 7000, 512, _BLOCK)
    steps, batch_size = schedule.steps, schedule.batch_size
    steps = checks.count("steps", defaults[0] if steps is None else steps, least=0)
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


def _scores(target: Learned, x: Array, var: Array, conditions: Array | None) -> Array:
    return jax.vmap(target.point_score, (1, None, None, 0), 1)(x, var + target.smoothing, None, conditions)


def _measured(key: Array, target: Learned, data: Data, held_out: np.ndarray, kept: np.ndarray) -> Learned:
    """With its fine scales and its held-out likelihood. The held-out rows are in the data's units."""
    working, least = as_arrays(target), LEAST_NOISE * target.knee
    scores = jit_for(40 * scales.PILOTS * target.floats_per_particle(), _scores)

    def score(x: np.ndarray, var: float) -> np.ndarray:
        own = None if data.vectors is None else data.vectors[np.resize(kept, x.shape[1])]
        return np.asarray(scores(working, *as_arrays((x, var, own))), np.float64)

    if not is_unet(target):  # whose finest scale is its knee
        draws = data.take(kept[: scales.PILOTS]).T
        draws = draws + target.smoothing**0.5 * np.random.default_rng(0).standard_normal(draws.shape)
        finest, feature = scales.fine_scales(scales.noised_levels(score, draws, least), least)
        target = replace(target, known_extent=replace(target.known_extent, finest=finest, feature=feature))
    made = target.to_user(scales.descent(score, target.dim, target.most_var, least)[-1].points).T
    memorising.warn_of_copies(made, held_out, data.for_user(np.sort(kept)))
    judged = held_out[: 512 if target.dim <= 16 else 32]
    return replace(target, held_out_log_likelihood=float(np.mean(log_likelihood(key, target, judged))))
