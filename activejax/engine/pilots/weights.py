"""The weights of the projected law. At each step, with E the mean over the pilots,

    Σⱼ E[Gᵢ·Gⱼ] cⱼ = E[Gᵢ·need] + ρ E[Gᵢ·S + ∇·Gᵢ]

The first term projects the drift of `needs.py` onto the G. The second is zero on the path, by Stein's identity,
and pulls the cloud back when it has left it.
"""

import functools
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from activejax.base.fusion import in_memory
from activejax.base.linalg import invert, product
from activejax.base.shapes import Columns
from activejax.engine.dynamics import Dynamics
from activejax.engine.pilots.effort import Effort
from activejax.engine.pilots.needs import Moment
from activejax.engine.pilots.steering import steered
from activejax.laws.projected import Projected
from activejax.particles.noise import Noise

_FEEDBACK = 0.015  # ρ, in narrowest variances a step. With more, it fights errors that the G cannot mend
_RIDGE = 1e-4  # keeps the weights of functions that are nearly alike from growing large
_SLIGHT = 0.01  # of the score's mean square: a function with less is held to be that large
_LEAST_STIFFNESS = 0.01  # far outside an edge, over that of the score alone
_PROBE = 0.03  # the step of the difference that gives ∇·G, in narrowest widths


@jax.jit(static_argnums=2)
def fitted_weights(dynamics: Dynamics, seed: Array, effort: Effort) -> Array:
    """Shape (times, functions)."""
    n, has_feedback = effort.pilots, effort.has_feedback
    dynamics = dynamics.for_particles(jnp.arange(n, dtype="uint32"))
    law = cast(Projected, dynamics.law)
    probe = jnp.sign(Noise(seed, jnp.arange(n, dtype="uint32")).stream(2).normal(law.dim))

    def steer(moment: Moment, last: Array) -> tuple[Columns, Array]:
        (coefficients,), rate = moment.step.coefficients, moment.drift.rate
        width = jnp.sqrt(coefficients.narrowest)
        reach = _PROBE * width * probe
        points = jnp.stack([moment.x, moment.x + reach][: 1 + has_feedback])
        here, *there = lax.map(lambda x: jnp.stack([width * G for G in law.basis(x, coefficients)]), points)
        here = in_memory(jnp.where(jnp.isfinite(here), here, 0))  # without units

        def gradient(weights: Array) -> Columns:
            return functools.reduce(jnp.add, map(jnp.multiply, weights / width, here))

        # What the score alone, at the law's rate, leaves to be done. It is in units of rate/width.
        need = moment.need(lambda: rate * gradient(last))
        wanted = (need.along / rate - 1) * here[0] - width / rate * need.velocity
        feedback = _FEEDBACK * coefficients.narrowest / (moment.feedback_time() * rate)
        flat = here.reshape(len(here), -1)
        moments = product(flat, jnp.concatenate([flat, wanted.reshape(1, -1), probe.reshape(1, -1)]).T) / flat.shape[1]
        gram, right = moments[:, :-2], moments[:, -2]
        if has_feedback:
            moved = jnp.where(jnp.isfinite(there[0]), there[0] - here, 0).reshape(flat.shape)
            pulls = feedback if need.excess is None else feedback - need.excess / rate
            right += feedback * gram[0] + product(moved, (pulls * probe).ravel()) / (flat.shape[1] * _PROBE)
        inverse = _inverted(gram)
        weights = product(inverse, right).at[0].add(1)
        if law.target.has_edges:
            weights = _confining(weights, inverse, law.far_stiffnesses(dynamics.particle, moment.step.interval.s1))
        return gradient(weights), weights

    count = len(jax.eval_shape(lambda: law.basis(probe, law.precompute(law.coefficients(dynamics.particle, law.T)))))
    return steered(dynamics, seed, n, steer, jnp.eye(count, dtype=probe.dtype)[0])


def _inverted(gram: Array) -> Array:
    ridge = _RIDGE * (jnp.diagonal(gram) + _SLIGHT * gram[0, 0]) + 1e-12
    return invert((gram + jnp.diag(ridge))[None])[0][0]


def _confining(weights: Array, inverse: Array, stiffnesses: Array) -> Array:
    """No pilot is far outside an edge, so the fit may repel there. This is the best fit that does not."""
    cheapest = product(inverse, stiffnesses)
    shortfall = jnp.maximum(_LEAST_STIFFNESS - jnp.sum(stiffnesses * weights), 0)
    return weights + shortfall * cheapest / jnp.sum(stiffnesses * cheapest)
