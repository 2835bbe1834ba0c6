"""The exact reversal of a linear diffusion in (x, η), in the terms of `linear_noising.py`.

    dz = (−A z + Q ∇ log p) dt + noise

That is stiff. But y obeys a closed equation that is not, that of ordinary diffusion: dy = v′ S(y, v) dt + √v′ dW.
And y = x at the end. So y is integrated, and η is drawn given each of its steps.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from activejax.base.pytree import Tree, numpy_for, pytree, static
from activejax.base.shapes import Columns, Number, Values
from activejax.laws.linear_noising import LinearNoising, Marginal
from activejax.laws.propulsion import Interval, Propulsion
from activejax.laws.score_law import ScoreLaw
from activejax.laws.space import Space
from activejax.particles import Particle
from activejax.particles.damping import Kernel
from activejax.particles.integrals import safe_ratio, safe_sqrt
from activejax.particles.noise import Noise
from activejax.storage.registry import stored

NAME = "phase-space"


@stored("phase-space-law")
@pytree
class JointReversal(ScoreLaw):
    noising: LinearNoising
    T: Values

    @property
    def name(self) -> str:  # type: ignore[override]
        return NAME

    def duration(self) -> Values:
        return self.T

    def noise_variance(self, particle: Particle, s: Values) -> Values:
        return self.noising.at(s).variance

    def rate(self, particle: Particle, s: Values) -> Values:
        return self.noising.spreading_rate(s)

    def propulsion(self) -> Propulsion:
        return Following(lambda _: self.noising)


@pytree
class OwnJointReversal(JointReversal):
    """With S taken from a user's joint score, which may depend on η too. It has no target."""

    least_time: Values
    score: Callable[[Array, Array], Array] = static()  # of z (n, 2, dim) and t (n,), with the shape of z
    axes: int = static()

    why_lost = "they diverged. Check the score, and that it was trained from least_time to T"

    @property
    def dim(self) -> int:
        return self.axes

    def space(self) -> Space:
        return Space()

    def prepared(self, particle: Particle, time_left: Values, finest: Values) -> Self:
        return self

    def is_worth_tabulating(self) -> bool:
        return False

    def propulsion(self) -> Propulsion:
        return _Sensed(lambda _: self.noising)

    def coefficients(self, particle: Particle, s: Values) -> Tree:
        xp = numpy_for(self, s)
        t = xp.maximum(s, self.least_time)
        return t, Marginal(*(xp.moveaxis(part, 0, -1) if part.ndim > t.ndim else part for part in self.noising.at(t)))

    def precompute(self, coefficients: Tree) -> Tree:
        return coefficients

    def gradient(self, particle: Particle, x: Columns, coefficients: Tree) -> Columns:
        """The S for which the law of y has the drift that this score gives it."""
        (t, now), (y, eta) = coefficients, jnp.split(x, 2)
        z = jnp.stack([now.position(y, eta), eta])
        score = jnp.moveaxis(self.score(jnp.moveaxis(z, -1, 0), jnp.full(z.shape[-1], t)), 0, -1)
        u, pulls = now.residual[0] * z[0] + now.residual[1] * z[1], self.noising.strengths * now.estimator
        return sum(pulls[part] * (score[part] + now.residual[part] * u) for part in range(2)) / (pulls @ now.estimator)


class _Eta(NamedTuple):
    """η is `known + slope·y`, while a step has yet to settle y."""

    known: Columns
    slope: Columns


class _Weights(NamedTuple):
    of_y: Values  # the s.d. of its increment
    # Of the next η: on the last η and y, on the next y, and on fresh noise.
    eta: Values
    before: Values
    after: Values
    fresh: Values


class Following(Propulsion):
    """The noise of y, and the η that goes with it."""

    def __init__(self, noising_for: Callable[[Particle], LinearNoising]) -> None:
        self.noising_for = noising_for

    def weights(self, particle: Particle, kernel: Kernel) -> _Weights:
        """Forwards in time u and the change in y are jointly Gaussian, and neither depends on the earlier y."""
        noising, xp = self.noising_for(particle), numpy_for(particle, kernel)
        s0, s1 = kernel.borders[:, 0], kernel.borders[:, -1]
        before, after, flow = noising.at(s0), noising.at(s1), noising.propagated(s0 - s1)[0]
        kept = xp.exp((s1 - s0) * noising.fastest_rate()) * (after.residual_variance / before.residual_variance) ** 0.5
        shared = xp.sum(before.estimator[:, None] * flow * after.spread[None], axis=(0, 1))
        told = safe_ratio(shared, before.variance - after.variance)
        fresh, width = safe_sqrt(1 - kept**2 - told * shared), after.spread[1]
        on_eta = width * kept / before.spread[1]
        of_y = safe_sqrt(kernel.white_variance(lambda s: noising.at(s).variance))
        on_ys = width * told - on_eta * before.mean[1], after.mean[1] - width * told
        return _Weights(of_y, on_eta, *on_ys, width * fresh)

    def init(self, particle: Particle, x: Columns, s: Number, noise: Noise) -> _Eta:
        now = self.noising_for(particle).at(s)
        return _Eta(now.mean[1] * x + now.spread[1] * noise.normal(len(x)), jnp.zeros_like(x))

    def step(
        self, particle: Particle, state: _Eta, x: Columns, interval: Interval, noise: Noise
    ) -> tuple[_Eta, Columns]:
        weights, (first, second) = interval.weights, jnp.split(noise.normal(2 * len(x)), 2)
        known = weights.eta * state.known + weights.before * x + weights.fresh * second
        return _Eta(known, jnp.full_like(x, weights.after)), weights.of_y * first

    def steered(self, particle: Particle, state: _Eta, x: Columns, gradient: Columns) -> _Eta:
        return _Eta(state.known + state.slope * x, jnp.zeros_like(x))

    def position(self, particle: Particle, state: _Eta, x: Columns, s: Number) -> Columns:
        return self.noising_for(particle).at(s).position(x, state.known)

    def integrated(self, particle: Particle, state: _Eta, position: Columns, s: Number) -> Columns:
        return self.noising_for(particle).at(s).estimate(position, state.known)

    def velocity(self, particle: Particle, state: _Eta) -> Columns:
        return state.known

    def with_velocity(self, particle: Particle, state: _Eta, velocity: Columns) -> _Eta:
        return state._replace(known=velocity)


class _Sensed(Following):
    def sensed(self, state: _Eta, x: Columns) -> Columns:
        return jnp.concatenate([x, state.known + state.slope * x])
