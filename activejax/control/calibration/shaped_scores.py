"""The law of a protocol in a file of version 4: a sum of gradients G, whose weights were fitted on pilots.

The G are the score, its changes towards a few larger noise variances, and three terms that change a mode's shape.
Their form is part of that format.
"""

import functools
import itertools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from activejax.base.hardware import in_memory
from activejax.base.pytree import Tree, numpy_for, pytree, replace, static
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.base.time_grids import between, place_among
from activejax.laws.local_potential import LocalPotential
from activejax.laws.projected import SpedUpPath
from activejax.particles import Particle
from activejax.particles.equivalents import averaged, plain_equivalent
from activejax.storage.registry import stored

_LEAST_EXTRA_RUNS, _LEAST_EXTRA_WIDTHS = 0.3, 3.0  # the least extra variance: below both √(Dτ·u) and u times these
_MOST_EXTRA_ALPHAS, _MOST_EXTRA_RUNS = 6.0, 2.0  # and the greatest: the sum of Dτ and √(Dτ·u) times these
_SHAPE_POWERS = (0.5, 1, 2)  # stored protocols have a weight for each, so these cannot change


class _Coefficients(NamedTuple):
    variances: tuple[Tree, ...]  # v, and the larger ones; once precomputed, what the target made of each
    narrowest: Values  # u, which is v plus the finest variance
    place: Values  # the fractional index among the fitted times


@stored("projected")
@pytree
class ShapedScores(SpedUpPath):
    wider: int = static(default=3)
    has_shapes: bool = static(default=False)
    times: Values = None  # (times,) falling times left
    weights: Values = None  # (times, functions)
    local: LocalPotential | None = None  # at each time

    def rate(self, particle: Particle, s: Values) -> Values:
        """That of the narrowest Gaussian, in which −E[V | x] = c·S, with c = D/(1 + τ·stiffness) if it has settled."""
        plain, narrowest = plain_equivalent(particle), self.narrowest_variance(particle, s, self.finest)
        rate, memory = self.shrinking_rate(particle, s) + particle.D_thermal, plain.tau / narrowest
        linear = 1 + memory * rate
        settled = 2 * plain.D / (linear * (1 + (1 + 4 * plain.D * memory / linear / linear) ** 0.5))
        if particle.has_plain_form():
            return rate + settled
        stiffness = (rate + settled) / narrowest  # of the plain swimmer, which is close enough
        return rate + averaged(particle, lambda kind: kind.velocity_correlation().diffusivity(stiffness))

    def schedule(self) -> Self:
        return replace(self, target=None, weights=None, local=None)

    def coefficients(self, particle: Particle, s: Values) -> _Coefficients:
        xp, plain = numpy_for(self, particle, s), plain_equivalent(particle)
        alpha, variance = plain.D * plain.tau, self.noise_variance(particle, s)
        narrowest = variance + self.finest
        run = xp.sqrt(alpha) * xp.sqrt(narrowest)
        least = 1 / (1 / (_LEAST_EXTRA_RUNS * run) + 1 / (_LEAST_EXTRA_WIDTHS * narrowest))
        most = _MOST_EXTRA_ALPHAS * alpha + _MOST_EXTRA_RUNS * run
        wider = (variance + least * (most / least) ** share for share in np.linspace(0, 1, self.wider).tolist())
        return _Coefficients((variance, *wider), narrowest, place_among(self.times, s))

    def precompute(self, coefficients: _Coefficients) -> _Coefficients:
        return replace(coefficients, variances=tuple(map(self.target.precompute, coefficients.variances)))

    def gradient(self, particle: Particle, x: Columns, coefficients: _Coefficients) -> Columns:
        (first, *others), narrowest, place = coefficients
        score, hessian_times = jax.linearize(lambda x: self.target.precomputed_score(x, first), x)
        scores = in_memory([score, *(self.target.precomputed_score(x, variance) for variance in others)])
        terms = _with_differences(scores)
        if self.has_shapes:
            gradient = in_memory(hessian_times(in_memory(2 * narrowest / self.dim * scores[0])))
            terms += [gradient * _centrality(scores[0], narrowest)[None] ** power for power in _SHAPE_POWERS]
        weights, local = between((self.weights, self.local), place)
        total = functools.reduce(jnp.add, map(jnp.multiply, weights, terms))
        return total if local is None else total + in_memory(local.gradient(x))

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        variances, narrowest, place = self.coefficients(particle, s)
        terms = _with_differences([self.target.column_log_density(x, variance) for variance in variances])
        if self.has_shapes:
            y = _centrality(self.target.column_score(x, variances[0]), narrowest)
            terms += [-2 * jnp.log(y) if power == 1 else 2 * y ** (power - 1) / (1 - power) for power in _SHAPE_POWERS]
        weights, local = between((self.weights, self.local), place)
        total = sum(map(jnp.multiply, weights, terms)) + (0 if local is None else local.value(x))
        return -self.rate(particle, s) / particle.D * total

    @property
    def score_calls(self) -> int:  # type: ignore[override]
        return 1 + self.wider + self.has_shapes


def _with_differences(values: list[Values]) -> list[Values]:
    return [values[0], *(outer - inner for inner, outer in itertools.pairwise(values))]


def _centrality(score: Columns, narrowest: Number) -> Values:
    """2/(q + 2), with q the mean of narrowest·S² over the axes. The shape terms are ∇q times its powers."""
    return 2 / (2 + sum(narrowest * row * row for row in score) / len(score))
