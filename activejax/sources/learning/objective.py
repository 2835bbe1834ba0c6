"""The score-matching loss, and a block of optimiser steps in one scan."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from activejax.base import checks
from activejax.base.devices import DeviceMesh, on_each_device
from activejax.base.pytree import T, Tree, replace
from activejax.base.shapes import Values
from activejax.densities.learned import Learned
from activejax.densities.model import BATCH

Loss = Callable[[Tree], Array]
Optimiser: TypeAlias = optax.GradientTransformation
NoiseLevels = Callable[[Array], Array]  # from quantiles in [0, 1] to noise variances
USUAL_AVERAGE = 0.999  # the share of the running average that each step keeps
_WARMING = 9  # early on, the average forgets at this many times one over the steps taken
_MOST_POOLED_AXES, _MOST_POOLED_ROWS = 8, 2048  # in more dimensions, a row is the only one that is near its noisy copy
_UNCONDITIONED = 0.12  # the share of examples whose condition is hidden, so that one network learns both


class Examples(NamedTuple):
    rows: Values  # (n, dim)
    conditions: Values = None  # (n, length)
    cumulative: Values = None  # (n,) the running share of the rows' weights


class TrainingState(NamedTuple):
    weights: Tree
    average: Tree
    optimiser_state: Tree
    statistics: Tree = None  # the model's fixed state, if batch norm changes it


class Stepping(NamedTuple):
    """What a block of steps is compiled for."""

    optimiser: Optimiser
    batch_size: int
    length: int  # the most steps in it
    mesh: DeviceMesh
    noise_levels: NoiseLevels | None = None
    average: float = USUAL_AVERAGE
    is_whole: bool = True  # whether every block has that many. If not, each step asks, which a GPU must wait for


def with_weights(target: Learned, weights: Tree, statistics: Tree = None) -> Learned:
    return replace(target, model=replace(target.model, weights=weights, fixed=statistics or target.model.fixed))


def is_unet(target: Learned) -> bool:
    return (target.model.recipe or "").startswith('["UNet"')


def _variances(target: Learned, levels: Array, noise_levels: NoiseLevels | None) -> Array:
    if noise_levels is not None:
        return checks.returned("noise_levels", noise_levels(levels), levels.shape).astype(levels.dtype)
    least = jnp.maximum(target.smoothing, 0.03 * target.knee)
    if is_unet(target):  # most examples where the noise is about as strong as the pixels, as in EDM
        logistic = jnp.log(levels + 1e-4) - jnp.log(1 + 1e-4 - levels)
        return jnp.clip(1.5 * target.variances.mean() * jnp.exp(1.8 * logistic), least, target.most_var)
    # Fewer examples under wide noise, where the Gaussian part is nearly right already.
    return least * (target.most_var / least) ** (levels * (0.7 + 0.3 * levels**2))


def _noisy(
    target: Learned,
    examples: Examples,
    drawn: tuple[Array, Array, Array],
    is_training: bool,
    noise_levels: NoiseLevels | None = None,
) -> Tree:
    """Rows, noises, variances, conditions and keys. From rows, levels that are uniform in [0, 1], and keys."""

    def one(row: Array, var: Array, key: Array) -> Tree:
        noise_key, dropout_key = jax.random.split(key)
        noise, condition = jax.random.normal(noise_key, examples.rows.shape[1:], examples.rows.dtype), None
        if examples.conditions is not None:
            is_shown = jax.random.uniform(jax.random.fold_in(key, 2)) > _UNCONDITIONED * is_training
            condition = jnp.where(is_shown, examples.conditions[row], 0)
        return row, noise, var, condition, dropout_key if is_training else None

    given = jax.vmap(one)(drawn[0], _variances(target, drawn[1], noise_levels), drawn[2])
    if is_unet(target):
        return given
    # Opposite noises cancel most of the gradient's variance under slight noise.
    return jax.tree.map(lambda *sides: jnp.concatenate(sides), given, (given[0], -given[1], *given[2:]))


def _pooled(examples: Examples, pool: Array, row: Array, noise: Array, var: Array, condition: Array | None) -> Array:
    """The noise, averaged over all rows of the batch that could have led to this point."""
    noises = noise[:, None] + (examples.rows[row][:, None] - examples.rows[pool].T) * lax.rsqrt(var)
    logits = -sum(axis**2 for axis in noises) / 2
    if condition is not None:
        is_alike = (examples.conditions[pool] == condition[None]).all(axis=1) | (condition == 0).all()
        logits = jnp.where(is_alike, logits, -jnp.inf)
    return jnp.sum(noises * jax.nn.softmax(logits)[None], axis=1)


def _losses(target: Learned, examples: Examples, noisy: Tree, pool: Array | None = None) -> Array:
    """Of order 1 at any noise. A pool of rows makes their gradient less noisy, and leaves their mean as it is."""

    def loss(row: Array, noise: Array, var: Array, condition: Array | None, key: Array | None) -> Array:
        expected = noise if pool is None else _pooled(examples, pool, row, noise, var, condition)
        wanted = -expected * lax.rsqrt(var)
        score = target.point_score(examples.rows[row] + jnp.sqrt(var) * noise, var, key, condition)
        return jnp.mean(var * (score - wanted) ** 2 + (noise - expected) ** 2) * (1 + var / target.variances.mean())

    return jax.vmap(loss, axis_name=BATCH)(*noisy)


def _statistics(target: Learned, examples: Examples, noisy: Tree) -> Tree:
    def one(row: Array, noise: Array, var: Array, condition: Array | None, key: Array) -> Tree:
        z, level, _, _ = target.standardised(examples.rows[row] + jnp.sqrt(var) * noise, var, condition)
        return target.model.with_state(z, level, key, condition)[1]

    return jax.tree.map(lambda leaf: leaf[0], jax.vmap(one, axis_name=BATCH)(*noisy))


def held_out_loss(target: Learned, examples: Examples) -> Array:
    """Of each example in turn, over and over, and always with the same noise, so that only the weights change it."""
    count, part = (512, 32) if is_unet(target) else (4096, 256)
    rows, keys = jnp.arange(count) % len(examples.rows), jax.random.split(jax.random.key(0), count)
    levels = jnp.linspace(0, 1, count, dtype=examples.rows.dtype)
    parts = jax.tree.map(lambda array: array.reshape(-1, part), (rows, levels, keys))
    losses = lax.map(lambda part: _losses(target, examples, _noisy(target, examples, part, False)), parts)
    return losses.reshape(len(losses), -1, part).mean(axis=1).ravel()


def updated(optimiser: Optimiser, loss: Loss, value: Array, gradient: Tree, state: Tree, weights: Tree) -> Tree:
    """The weights and the optimiser's state after a step. Line searches and the like get the loss too."""
    extras = {"value": value, "grad": gradient, "value_fn": loss}
    updates, state = optax.with_extra_args_support(optimiser).update(gradient, state, weights, **extras)
    return optax.apply_updates(weights, updates), state


def _stratified(key: Array, count: int, dtype: np.dtype) -> Array:
    return (jnp.arange(count, dtype=dtype) + jax.random.uniform(key, (count,), dtype)) / count


def _pool(target: Learned, rows: Array) -> Array | None:
    return rows if target.dim <= _MOST_POOLED_AXES and len(rows) <= _MOST_POOLED_ROWS else None


def _share_of_loss(
    target: Learned,
    examples: Examples,
    drawn: tuple[Array, Array, Array],
    noise_levels: NoiseLevels | None,
    mesh: DeviceMesh,
) -> tuple[Tree, Callable[[Learned], Array]]:
    """This device's noisy examples, and their part of the mean loss."""
    sides, count = 1 if is_unet(target) else 2, len(drawn[0])
    devices, device = (1, 0) if mesh is None else (mesh.size, lax.axis_index(mesh.axis_names))
    mine = devices * jnp.arange(-(-count // devices)) + device
    noisy = _noisy(target, examples, (drawn[0][mine], drawn[1][mine], drawn[2][mine]), True, noise_levels)

    def loss(target: Learned) -> Array:
        each = _losses(target, examples, noisy, _pool(target, drawn[0]))
        return jnp.sum(each, where=jnp.tile(mine < count, sides)) / (sides * count)

    return noisy, loss


def batch_loss(
    key: Array, target: Learned, examples: Examples, noise_levels: NoiseLevels | None, mesh: DeviceMesh
) -> Array:
    """Of all these examples, as one step of training takes it of those that it draws."""
    count, (row_key, level_key, key) = len(examples.rows), jax.random.split(key, 3)
    rows = (jnp.arange(count) + jax.random.randint(row_key, (), 0, count)) % count  # so that each meets every level
    drawn = rows, _stratified(level_key, count, examples.rows.dtype), jax.random.split(key, count)
    loss = _share_of_loss(target, examples, drawn, noise_levels, mesh)[1](target)
    return loss if mesh is None else lax.psum(loss, mesh.axis_names)


def _step(
    how: Stepping, target: Learned, examples: Examples, seed: Array, state: TrainingState, index: Array
) -> tuple[TrainingState, Array]:
    """Each device takes a share of the batch."""
    sides, dtype, mesh = 1 if is_unet(target) else 2, examples.rows.dtype, how.mesh
    count, key = how.batch_size // sides, jax.random.wrap_key_data(seed, impl="threefry2x32")
    row_key, level_key, key = jax.random.split(jax.random.fold_in(key, index), 3)
    rows = jax.random.randint(row_key, (count,), 0, len(examples.rows))
    if examples.cumulative is not None:
        places = jax.random.uniform(row_key, (count,), dtype)
        rows = jnp.searchsorted(examples.cumulative[:-1], places, "right", method="scan_unrolled")
    drawn = rows, _stratified(level_key, count, dtype), jax.random.split(key, count)
    noisy, loss_of = _share_of_loss(target, examples, drawn, how.noise_levels, mesh)
    devices = 1 if mesh is None else mesh.size

    def summed(tree: T) -> T:
        return tree if mesh is None else lax.psum(tree, mesh.axis_names)

    def loss(weights: Tree) -> Array:
        return loss_of(with_weights(target, weights, state.statistics))

    value, gradient = summed(jax.value_and_grad(loss)(state.weights))
    known = value, gradient, state.optimiser_state, state.weights
    weights, optimiser_state = updated(how.optimiser, lambda weights: summed(loss(weights)), *known)
    if (statistics := state.statistics) is not None:
        found = summed(_statistics(with_weights(target, state.weights, statistics), examples, noisy))
        statistics = jax.tree.map(lambda new, old: (new / devices).astype(old.dtype), found, statistics)
    renewed = jnp.maximum(1 - how.average, _WARMING / (index.astype(dtype) + _WARMING + 1))
    average = optax.incremental_update(weights, state.average, renewed)
    return TrainingState(weights, average, optimiser_state, statistics), value


def train_block(how: Stepping, *arguments: Tree) -> tuple[TrainingState, Array]:
    """Takes the steps from span[0] to span[1], and gives the sum of their losses."""

    def block(target: Learned, examples: Examples, seed: Array, state: TrainingState, span: Array) -> Tree:
        step, nothing = functools.partial(_step, how, target, examples, seed), jnp.zeros((), examples.rows.dtype)
        if how.length == 1:
            return step(state, span[0])

        def step_if_due(state: TrainingState, index: Array) -> tuple[TrainingState, Array]:
            return lax.cond(index < span[1], lambda: step(state, index), lambda: (state, nothing))

        state, values = lax.scan(step if how.is_whole else step_if_due, state, span[0] + jnp.arange(how.length))
        return state, values.sum()

    return on_each_device(block, how.mesh)(*arguments)
