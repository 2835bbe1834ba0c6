"""A linear diffusion of z = (x, η) on each axis: dz = A z dt + noise, with the covariance Q a unit time.

Given x₀, z is Gaussian with the mean m x₀ and the covariance M. It splits into two independent parts:

    y = wᵀz = x₀ + noise of the variance v        v = 1/(mᵀM⁻¹m)        w = v M⁻¹m
    u = nᵀz, a unit normal that knows nothing of x₀

So z = m y + M n u, and the joint score is ∇ log p(z) = w S(y, v) − n u.
"""

from typing import NamedTuple

import numpy as np
from jax import lax

from activejax.base.pytree import Scalar, numpy_for, pytree
from activejax.base.shapes import Values
from activejax.storage.registry import stored

_DOUBLINGS = 32  # of a first step so short that two terms of a series do, for up to 10⁷ relaxation times


class Marginal(NamedTuple):
    """At some times. The axes of x and η come first."""

    mean: Values  # m
    variance: Values  # v
    estimator: Values  # w
    residual: Values  # n
    spread: Values  # M n
    residual_variance: Values  # of m₀η − m₁x, which is u before it is scaled

    def position(self, y: Values, eta: Values) -> Values:
        return (y - self.estimator[1] * eta) / self.estimator[0]

    def estimate(self, x: Values, eta: Values) -> Values:
        """y."""
        return self.estimator[0] * x + self.estimator[1] * eta


@stored("linear-noising")
@pytree
class LinearNoising:
    matrix: Values  # A, (2, 2)
    strengths: Values  # the diagonal of Q
    first_variance: Scalar  # of η

    def fastest_rate(self) -> Values:
        return abs(self.matrix[0, 0] + self.matrix[1, 1])

    def propagated(self, t: Values) -> tuple[Values, Values]:
        """exp(At), and the covariance that the noise adds in that time.

        Closed forms cancel at short times. Doubling the time only adds covariances, so it keeps its digits in float32.
        """
        xp = numpy_for(self, t)
        h, more = xp.asarray(t)[None, None] / 2.0**_DOUBLINGS, (1,) * np.ndim(t)
        move, gained = self.matrix.reshape(2, 2, *more) * h, xp.diag(self.strengths).reshape(2, 2, *more) * h
        is_diagonal = np.eye(2, dtype=bool).reshape(2, 2, *more)

        def doubled(_: object, carry: tuple[Values, ...]) -> tuple[Values, ...]:
            flow, change, noise = carry  # the change is the flow less the identity
            change, noise = change + _times(flow, change), noise + _times(_times(flow, noise), flow.swapaxes(0, 1))
            return xp.where(is_diagonal & (abs(change) < 0.5), 1 + change, _times(flow, flow)), change, noise

        change, mixed = move + _times(move, move) / 2, _times(move, gained)
        carry = xp.where(is_diagonal, 1 + change, change), change, gained + (mixed + mixed.swapaxes(0, 1)) / 2
        if xp is np:
            for count in range(_DOUBLINGS):
                carry = doubled(count, carry)
        else:
            carry = lax.fori_loop(0, _DOUBLINGS, doubled, carry)
        return carry[0], carry[2]

    def at(self, t: Values) -> Marginal:
        xp, (flow, noise) = numpy_for(self, t), self.propagated(t)
        m, carried = flow[:, 0], flow[:, 1] * self.first_variance**0.5
        covariance = noise + carried[:, None] * carried[None]
        # At first M is nearly of rank one, so its determinant is put together from its two parts.
        determinant = noise[0, 0] * noise[1, 1] - noise[0, 1] ** 2 + _quadratic(noise, _turned(carried))
        across = _turned(m)
        spread, variance = xp.sum(covariance * across[None], axis=1), _quadratic(covariance, across)
        width = variance[None] ** 0.5
        estimator = -_turned(spread) / variance[None]
        return Marginal(m, determinant / variance, estimator, across / width, spread / width, variance)

    def spreading_rate(self, t: Values) -> Values:
        """dv/dt."""
        estimator = self.at(t).estimator
        return self.strengths[0] * estimator[0] ** 2 + self.strengths[1] * estimator[1] ** 2

    def time_to_reach(self, variance: Scalar) -> Values:
        """At which v is at least this, to within a few per cent."""
        xp = numpy_for(self, variance)
        times = np.geomspace(1e-6, 1e8, 1024) / self.fastest_rate()
        with np.errstate(all="ignore"):  # in a trap, v overflows long after
            is_short = self.at(times).variance < variance
        return times[xp.argmin(is_short & (np.arange(len(times)) < len(times) - 1))]


def _times(first: Values, second: Values) -> Values:
    return first[:, :1] * second[:1] + first[:, 1:] * second[1:]


def _turned(vector: Values) -> Values:
    return numpy_for(vector).stack([-vector[1], vector[0]])


def _quadratic(matrix: Values, vector: Values) -> Values:
    return (matrix * vector[:, None] * vector[None]).sum(axis=(0, 1))
