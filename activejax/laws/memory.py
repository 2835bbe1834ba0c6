"""The part of the driven force that cancels the self-propulsion.

In a Gaussian of variance w that is held on a path of blurs v, q = ⟨xV⟩ obeys, for every swimmer,

    dq/dt = (D − q)/τ − q (q + r + D_t)/(w + v),    q(0) = 0

and the drift q·S cancels V on average. A target holds many w at once, but S(v + b) is S(v)·W/(W + b) for each,
with W = w + v. So q is fitted by c₀ + c₁ W/(W + b), which two score calls apply to all of them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.pytree import pytree
from activejax.particles import Particle

_TIMES, _VARIANCES = 256, 48
_MATCHED = np.array([1.0, 5.5, 30.0])  # the W at which the fit is exact, over the target's least


@pytree
class Memory:
    T: Any
    shortest: Any  # the table's times are even in log(time left + shortest)
    table: Any  # (3, times): c₀ and c₁ over what a free particle's q would be, and log b

    def at(self, particle: Particle, s: Array) -> tuple[Array, Array, Array]:
        """c₀/D, c₁/D and b."""
        place = (_TIMES - 1) * jnp.minimum(jnp.log1p(s / self.shortest) / jnp.log1p(self.T / self.shortest), 1)
        before = jnp.clip(jnp.floor(lax.stop_gradient(place)), 0, _TIMES - 2)
        index, part = before.astype(np.int32), (place - before)[None]
        direct, wider, log_gap = self.table[:, index] * (1 - part) + self.table[:, index + 1] * part
        free = particle._gamma(jnp.maximum(self.T - s, 0))
        return free * direct, free * wider, jnp.exp(log_gap)


def memory_along(
    particle: Particle,
    T: Array,
    finest: Array,
    blur: Callable[[Array], Array],
    pull: Callable[[Array], Array],
    drive: Array,
) -> Memory:
    """For a path with this blur, and this (r + D_t)/D, at each time left."""
    shortest = 0.1 * jnp.minimum(T, particle._time_to_spread(finest) / drive)
    times = shortest * jnp.expm1(jnp.linspace(0, 1, _TIMES, dtype=T.dtype) * jnp.log1p(T / shortest))
    blurs = blur(times)
    span = jnp.log(_MATCHED[-1].item() * (1 + blurs[-1] / finest))
    variances = finest * jnp.exp(jnp.linspace(0, 1, _VARIANCES, dtype=T.dtype) * span)
    stiffness = particle.D * particle.tau / (variances[None] + blurs[:, None])
    q = _correlations(stiffness[::-1], pull(times)[::-1], jnp.diff(times)[::-1] / particle.tau)[::-1]
    shares = q / particle._gamma(times[-1] - times[:-1])[:, None]
    shares = jnp.concatenate([shares, jnp.ones_like(shares[:1])])

    def fitted(shares: Array, var: Array) -> Array:
        nodes = _MATCHED.astype(T.dtype)
        wanted = jnp.log(nodes + (nodes - 1) * var / finest) / span
        values = jnp.exp(jnp.interp(wanted, jnp.linspace(0, 1, _VARIANCES, dtype=T.dtype), jnp.log(shares)))
        slopes = jnp.maximum(jnp.diff(values) / np.diff(nodes), 1e-9 / np.diff(nodes) ** 2)
        ratio = jnp.maximum(slopes[0] / slopes[1], 1.1)
        gap = jnp.maximum((nodes[2] - ratio) / (ratio - 1), 0.02)
        wider = (values[2] - values[0]) / (nodes[2] / (nodes[2] + gap) - 1 / (1 + gap))
        return jnp.stack([values[0] - wider / (1 + gap), wider, jnp.log(gap * (var + finest))])

    return Memory(T, shortest, jax.vmap(fitted, out_axes=1)(shares, blurs))


def _correlations(stiffness: Array, pull: Array, lengths: Array) -> Array:
    """q/D after each step. The steps are exponential and of second order, so they may be far longer than τ."""

    def step(q: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
        first_stiffness, last_stiffness, first_pull, last_pull, u = given
        first_rate, after = 1 + first_stiffness * (q + first_pull), q
        for _ in range(2):
            last_rate = 1 + last_stiffness * (after + last_pull)
            z = u * (first_rate + last_rate) / 2
            gone = -jnp.expm1(-z)
            late = jnp.where(z < 0.01, z / 2, 1 - gone / jnp.maximum(z, 0.01))
            after = q * (1 - gone) + (gone - late) / first_rate + late / last_rate
        return after, after

    given = stiffness[:-1], stiffness[1:], pull[:-1], pull[1:], lengths
    return lax.scan(step, jnp.zeros_like(stiffness[0]), given)[1]
