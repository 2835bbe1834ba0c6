"""The score-matching loss, and a block of optimiser steps in one scan."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from activejax.base.pytree import replace
from activejax.densities.learned import Learned
from activejax.engine.chunks import on_each_device


class Examples(NamedTuple):
    rows: Any  # (n, dim)
    gradients: Any  # (n, dim) of the true log-density at the rows; or None


class TrainingState(NamedTuple):
    weights: Any
    average: Any
    optimiser_state: Any


def with_weights(target: Learned, weights: Any) -> Learned:
    return replace(target, _model=replace(target._model, weights=weights))


def losses(target: Learned, examples: Examples, rows: Array, levels: Array, keys: Array, dropout: bool) -> Array:
    """One loss for each of the numbered rows, of order 1 at every blur. `levels` are uniform in [0, 1]."""
    least = jnp.maximum(target._smoothing, 0.03 * target._knee)
    # Fewer examples at wide blurs, where the Gaussian part is nearly right already.
    variances = least * (target._most_var / least) ** (levels * (0.7 + 0.3 * levels**2))

    def loss(row: Array, var: Array, key: Array) -> Array:
        noise_key, dropout_key = jax.random.split(key)
        clean = examples.rows[row]
        noise = jax.random.normal(noise_key, clean.shape, clean.dtype)

        def one_side(noise: Array) -> Array:
            wanted = -noise * lax.rsqrt(var)
            if examples.gradients is not None:
                # Target score matching: as unbiased as the noise, and far less noisy at small blur.
                trust = 1 / (1 + var * jnp.mean(examples.gradients[:4096] ** 2, axis=0))
                wanted += trust * (examples.gradients[row] - wanted)
            score = target._point_score(clean + jnp.sqrt(var) * noise, var, dropout_key if dropout else None)
            return jnp.mean(var * (score - wanted) ** 2) * (1 + var / target._variances.mean())

        # Opposite noises cancel most of the gradient's variance at small blur.
        return jax.vmap(one_side)(jnp.stack([noise, -noise])).mean()

    return jax.vmap(loss)(rows, variances, keys)


@jax.jit
def held_out_loss(target: Learned, examples: Examples) -> Array:
    """With the same noise at every call, so that changes come from the weights alone."""
    count = 4096
    rows, keys = jnp.arange(count) % len(examples.rows), jax.random.split(jax.random.key(0), count)
    levels = jnp.linspace(0, 1, count, dtype=examples.rows.dtype)
    parts = jax.tree.map(lambda array: array.reshape(-1, 256), (rows, levels, keys))
    return lax.map(lambda part: losses(target, examples, part[0], part[1], part[2], dropout=False), parts).mean()


@jax.jit(static_argnames=("optimiser", "batch_size", "length", "mesh"))
def train_block(
    target: Learned,
    examples: Examples,
    state: TrainingState,
    seed: Array,
    span: Array,
    optimiser: Any,
    batch_size: int,
    length: int,
    mesh: Any,
) -> tuple[TrainingState, Array]:
    """Take the steps from span[0] to span[1], at most `length`. Each device takes a share of every batch."""

    def block(
        target: Learned, examples: Examples, state: TrainingState, seed: Array, span: Array
    ) -> tuple[TrainingState, Array]:
        def step(state: TrainingState, index: Array) -> tuple[TrainingState, Array]:
            pairs, dtype = batch_size // 2, examples.rows.dtype
            row_key, level_key, key = jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(seed), index), 3)
            rows = jax.random.randint(row_key, (pairs,), 0, len(examples.rows))
            levels = (jnp.arange(pairs, dtype=dtype) + jax.random.uniform(level_key, (pairs,), dtype)) / pairs
            keys = jax.random.split(key, pairs)
            devices = 1 if mesh is None else mesh.size
            share = -(-pairs // devices)
            mine = jnp.arange(share) + (0 if mesh is None else share * lax.axis_index(mesh.axis_names))

            def loss(weights: Any) -> Array:
                each = losses(with_weights(target, weights), examples, rows[mine], levels[mine], keys[mine], True)
                return jnp.sum(each, where=mine < pairs) / pairs

            value, gradient = jax.value_and_grad(loss)(state.weights)
            if mesh is not None:
                value, gradient = lax.psum((value, gradient), mesh.axis_names)
            updates, optimiser_state = optimiser.update(gradient, state.optimiser_state, state.weights)
            weights = optax.apply_updates(state.weights, updates)
            rate = jnp.maximum(1e-3, 9 / (index.astype(dtype) + 10))
            return TrainingState(
                weights, optax.incremental_update(weights, state.average, rate), optimiser_state
            ), value

        def step_if_due(state: TrainingState, index: Array) -> tuple[TrainingState, Array]:
            return lax.cond(
                index < span[1], step, lambda same, _: (same, jnp.zeros((), examples.rows.dtype)), state, index
            )

        state, values = lax.scan(step_if_due, state, span[0] + jnp.arange(length))
        return state, values.sum() / (span[1] - span[0]).astype(values.dtype)

    return on_each_device(block, mesh)(target, examples, state, seed, span)
