"""The score of a mixture of a few Gaussians in a few dimensions, and its derivatives, with every sum written out.

Such sums fuse with their neighbours, where a reduction along a short axis is slow on a CPU. Below, r is a component's
responsibility, P its precision and g = P·(mean − x) its own score.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from activejax.base.hardware import in_memory
from activejax.base.linalg import product
from activejax.base.shapes import Columns, Number, Values


class Components(NamedTuple):
    means: Array  # (k, dim)
    levels: Array  # (k,) each one's weighted log-density at its mean
    precisions: Array  # (k, dim, dim)


def logits(components: Components, x: Columns) -> Array:
    """The weighted log-density (k, n) of each component."""
    means, levels, precisions = components
    offsets, total = [means[:, i, None] - row[None] for i, row in enumerate(x)], levels[:, None]
    for i, offset in enumerate(offsets):
        cross = sum(precisions[:, i, j, None] * offsets[j] for j in range(i))
        total = total - offset * (precisions[:, i, i, None] / 2 * offset + cross)
    return total


def _responsibilities(components: Components, x: Columns) -> Array:
    """Shape (k, n), before they are normalised."""
    values = logits(components, x)
    top = in_memory(functools.reduce(jnp.maximum, jnp.unstack(lax.stop_gradient(values))))
    return in_memory(jnp.exp(values - top[None]))


def _mean(responsibilities: Array, terms: list[Array]) -> Array:
    rows = [row.reshape((1,) * (terms[0].ndim - 1) + (-1,)) for row in responsibilities]
    return functools.reduce(jnp.add, map(jnp.multiply, rows, terms)) / functools.reduce(jnp.add, rows)


def _own_scores(components: Components, x: Columns) -> list[Columns]:
    return [
        functools.reduce(jnp.add, (precision[:, j, None] * (mean[j] - row)[None] for j, row in enumerate(x)))
        for mean, precision in zip(components.means, components.precisions, strict=True)
    ]


def _own_scores_by_axis(components: Components, x: Columns) -> list[Values]:
    """The same numbers, as an array (k, n) for each axis."""
    offsets = [components.means[:, i, None] - row[None] for i, row in enumerate(x)]
    return [
        sum(components.precisions[:, i, j, None] * offset for j, offset in enumerate(offsets)) for i in range(len(x))
    ]


def _plain_score(components: Components, x: Columns) -> Columns:
    return _mean(_responsibilities(components, x), _own_scores(components, x))


score = jax.custom_jvp(_plain_score)


@functools.partial(score.defjvp, symbolic_zeros=True)
def _score_jvp(primals: tuple[Components, Columns], tangents: tuple[Components, Columns]) -> tuple[Columns, Columns]:
    """In x it goes through the Hessian, which is far cheaper to transpose and to differentiate again."""
    (components, x), (changes, dx) = primals, tangents
    responsibilities = _responsibilities(components, x)
    value = in_memory(_mean(responsibilities, _own_scores(components, x)))
    change = jnp.zeros_like(value)
    if not isinstance(dx, SymbolicZero):
        rows = _hessian(components, x, responsibilities, value)
        change = in_memory(jnp.stack([sum(map(jnp.multiply, row, jnp.unstack(dx))) for row in rows]))
    if not all(isinstance(part, SymbolicZero) for part in changes):
        filled = (jnp.zeros(part.shape, part.dtype) if isinstance(part, SymbolicZero) else part for part in changes)
        change += jax.jvp(lambda components: _plain_score(components, x), (components,), (Components(*filled),))[1]
    return value, change


def _hessian(components: Components, x: Columns, responsibilities: Array, value: Columns) -> list[list[Array]]:
    """The mean of (g − S)(g − S)ᵀ − P, entry by entry."""
    deviations = [in_memory(g - row[None]) for g, row in zip(_own_scores_by_axis(components, x), value, strict=True)]

    @functools.cache
    def entry(i: int, j: int) -> Array:
        terms = zip(deviations[i], deviations[j], components.precisions[:, i, j], strict=True)
        return in_memory(_mean(responsibilities, [first * second - precision for first, second, precision in terms]))

    return [[entry(*sorted((i, j))) for j in range(len(x))] for i in range(len(x))]


def fox_terms(components: Components, x: Columns, alpha: Number) -> tuple[Columns, Columns]:
    """∇²S + ½∇|S|² is the mean of (g·(g − S) − tr P)(g − S) − P(2g − S)."""
    (means, _, precisions), axes = components, range(len(x))
    responsibilities, own = _responsibilities(components, x), _own_scores_by_axis(components, x)
    value = in_memory(_mean(responsibilities, _own_scores(components, x)))
    gains = in_memory(alpha * sum(own[i] * (own[i] - value[i][None]) - precisions[:, i, i, None] for i in axes))
    scaled = alpha * precisions
    squares = 2 * product(scaled, precisions)

    def term(k: int) -> Columns:
        gain = gains[k][None]
        pulls = ((gain * precisions[k, :, j, None] - squares[k, :, j, None]) * (means[k, j] - x[j])[None] for j in axes)
        return sum(pulls) + sum(scaled[k, :, j, None] * value[j][None] for j in axes) - gain * value

    return value, _mean(responsibilities, [term(k) for k in range(len(means))])
