"""The weights of the projected law, from the moment equations of a ladder of Gaussians.

The ladder is a geometric series of variances that covers the target's, and a rung is the Gaussian of one of them.

In a Gaussian direction of variance λ the drift is −kx, and on the path the variance is u = λ + v. With c = ⟨xV⟩,
e = ⟨UV⟩, W = m⟨U²⟩ and r = −½ dv/dt, a swimmer with the correlation (D/τ) exp(−zt) and the inertia m obeys

    dc/dt = e − zc        m de/dt = D/τ − kc − (1 + mz) e        m dW/dt = 2 (m (kr + e) + D_t − W)

and it stays on the path if k u = r + m dr/dt + W + c. Without inertia that is k u = r + D_t + c. The drift
Σ wⱼ S(x, v + bⱼ) has the stiffness Σ wⱼ/(u + bⱼ) in every direction at once, so the w are fitted to k on all rungs.
"""

from typing import NamedTuple

import numpy as np

from activejax.base.linalg import solve_positive
from activejax.base.loops import stepwise
from activejax.base.pytree import Tree, numpy_for
from activejax.base.shapes import Values
from activejax.particles import Particle
from activejax.particles.equivalents import memory_time, plain_equivalent

MOST_WIDER = 7  # scores at larger noise variances, which serve variances over about eight decades
_RUNGS = 32  # four a decade, over the eight decades that those scores serve
_BELOW, _ABOVE = 1.25, 1.5  # factors by which the ladder reaches past the target's variances, which may be estimates
_TOLERANCES = np.geomspace(0.003, 1, 64)  # in the r.m.s. relative error of k. The first leaves a variance within 0.5%
_NEARLY_BEST = 1.3  # if no count of scores meets that, the least is taken whose error is within this of the best
_RIDGE = 2e-5  # keeps the weights of scores that are nearly alike from growing large
_LEAST_PULL = 0.1  # of the widest rung's. Inertia can bring k through zero, where a relative error means nothing
# A settled AOUP has k = ∫ ρ(b) db/(u + b) with ρ > 0 for b up to 4Dτ. These place the b so that the w are positive too.
_TOP_IN_ALPHAS, _TOP_IN_RUNS, _TOP_IN_WIDEST = 2.0, 1.5, 3.0
_LOWEST_GAP = 0.7  # from u to the least u + b, over the others' gaps, in the logarithm


class Path(NamedTuple):
    """At falling times left."""

    times: Values
    variances: Values  # v
    rates: Values  # r


def ladder_of(finest: Values, widest: Values) -> Values:
    return finest / _BELOW * (_BELOW * _ABOVE * widest / finest) ** np.linspace(0, 1, _RUNGS)


def exact_pulls(particle: Particle, path: Path, ladder: Values) -> Values:
    """k·u, shape (times, rungs), by the two-step backward difference rule, whose steps may be far longer than τ."""
    xp, (shares, kinds) = numpy_for(particle, path, ladder), zip(*particle.shares_and_kinds(), strict=True)
    each = [kind.velocity_correlation() for kind in kinds]
    fields = ((one.rate(), one.inertia, one.D / one.tau, one.D_thermal) for one in each)
    shares, z, m, thrust, thermal = (xp.asarray(column)[:, None] for column in (shares, *zip(*fields, strict=True)))

    h = xp.maximum(-xp.diff(path.times), 1e-7 * path.times[:-1])
    growth = xp.concatenate([0 * h[:1], h[1:] / h[:-1]])
    gains, trends = (1 + 2 * growth) / (1 + growth) / h, growth**2 / (1 + 2 * growth)
    changes = xp.diff(path.rates)
    slopes = gains * (changes - trends * xp.concatenate([changes[:1], changes[:-1]]))

    def step(carry: Tree, row: Tree) -> tuple[Tree, Values]:
        """Each derivative is a·(the new value − its `past`). One Newton step from the last k finds the new one."""
        (now, before, k), (a, trend, u, r, slope) = carry, row
        past_c, past_e, past_W = (new + trend * (new - old) for new, old in zip(now, before, strict=True))
        lag, heating = 1 + m * (z + a), 2 * m / (m * a + 2)

        def moments(k: Values) -> tuple[Values, Values, Values]:
            c = (thrust + m * a * past_e + lag * a * past_c) / (lag * (a + z) + k[None])
            e = (a + z) * c - a * past_c
            return c, e, (m * a * past_W + 2 * thermal) / (m * a + 2) + heating * (k[None] * r + e.real)

        c, _, W = moments(k)
        softening = -c / (lag * (a + z) + k[None])
        shortfall = r + xp.sum(shares * (m * slope + W + c.real), axis=0) - k * u
        k = k + shortfall / (u - xp.sum(shares * (heating * (r + ((a + z) * softening).real) + softening.real), axis=0))
        return (moments(k), now, k), k

    u = path.variances[:, None] + ladder[None]
    e = thrust / (1 + m * z) + 0 * u[:1]  # velocities start afresh, and know nothing of the positions
    first, k = (0 * e, e, m * e.real + thermal), path.rates[0] / u[0]
    found = u[1:] * stepwise(step, (first, first, k), (gains, trends, u[1:], path.rates[1:], slopes))[1]
    return xp.concatenate([found[:1], found])  # c may settle in far less than the first step


def fitted_scores(
    particle: Particle, path: Path, ladder: Values, pulls: Values, budget: float
) -> tuple[Values, Values]:
    """The b (times, wider) and the w (times, 1 + wider). Scores that a time can do without have a weight of 0.

    The tolerance is loosened until the mean count of scores is within the budget.
    """
    xp, plain, counts = numpy_for(path, ladder), plain_equivalent(particle), np.arange(MOST_WIDER + 1)
    u, pull = path.variances[:, None] + ladder[None], path.rates[:, None] + plain.D
    narrowest, alpha = u[:, :1], plain.D * memory_time(particle)
    hastened = plain.tau * xp.maximum(pull + plain.D_thermal - 2 * plain.D, 0)
    top = _TOP_IN_ALPHAS * alpha + _TOP_IN_RUNS * xp.sqrt(alpha) * xp.sqrt(narrowest) + hastened
    span = xp.log1p(1 / (narrowest / top + narrowest / (_TOP_IN_WIDEST * u[:, -1:])))

    # For each count, from the top down. The unused have the place that they take when they are first needed.
    gaps = np.maximum(counts[:, None] - 1, counts[None, :-1]) + _LOWEST_GAP
    extras = narrowest[:, None] * xp.expm1(span[:, None] * (1 - counts[None, :-1] / gaps)[None])
    every = xp.concatenate([0 * extras[..., :1], extras], axis=2)  # (times, counts, scores)
    stiffness, scale = pulls / u, xp.maximum(xp.abs(pulls), _LEAST_PULL * xp.abs(pulls[:, -1:])) / u
    columns = 1 / ((u[:, None, None] + every[..., None]) * scale[:, None, None])
    sizes = xp.sqrt(xp.sum(columns**2, axis=3, keepdims=True))
    columns, wanted = columns / sizes * (counts[None] <= counts[:, None])[None, ..., None], (stiffness / scale)[:, None]

    gram = xp.sum(columns[:, :, None] * columns[:, :, :, None], axis=4) + _RIDGE * np.eye(len(counts))[None, None]
    weights, residual = 0 * every, wanted
    for _ in range(2):  # the second round brings back the digits that float32 loses
        weights += solve_positive(gram, xp.sum(columns * residual[:, :, None], axis=3) - _RIDGE * weights)
        residual = wanted - xp.sum(weights[..., None] * columns, axis=2)
    errors = xp.sqrt(xp.mean(residual**2, axis=2))
    allowed = xp.maximum(_TOLERANCES[:, None, None], _NEARLY_BEST * errors.min(axis=1, keepdims=True)[None])
    choices = xp.argmax(errors[None] <= allowed, axis=2)
    chosen = choices[xp.argmax(1 + choices.mean(axis=1) <= budget)][:, None, None]
    return tuple(xp.take_along_axis(part, chosen, axis=1)[:, 0] for part in (extras, weights / sizes[..., 0]))  # type: ignore[return-value]
