"""The projected law, which holds at any τ with a force of about the swimmers' own thrust. It is our own.

For any self-propulsion, the cloud follows the path exp ℓ(x, v(s)) exactly under the drift

    DΛ = (r + D_t) S(x, v) − E[V | X = x]        v(s) = σ²(κs)        r = −½ dv/dt

This is known as a Markovian projection, and the drive κ is 1 unless the fit needs more. The closed forms approximate
the conditional mean. Here it is measured on a cloud of pilots (`engine/pilots`), and written as a sum of gradients:

    DΛ = rate(s) · (Σⱼ wⱼ(s) Gⱼ(x, s) + ∇φ(x, s))

The G are the score, its changes towards a few larger noise variances, and three terms that change a mode's shape. In up
to three dimensions, the local potential φ takes up what they leave.
"""

import functools
import itertools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from activejax.base.compiling import on_host
from activejax.base.fusion import in_memory
from activejax.base.pytree import Scalar, Tree, numpy_for, pytree, replace, static
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.densities.extent import Extent
from activejax.densities.target import Target, extent_of
from activejax.laws.local_potential import LocalPotential
from activejax.laws.notation import spreading_rate
from activejax.laws.score_law import ScoreForce
from activejax.particles import Particle
from activejax.storage.registry import stored

# The form of the G is part of the file format, since protocols store their weights.
_WIDER, _WIDER_FOR_LARGE_NETWORKS = 3, 2  # scores at larger noise variances
_LEAST_EXTRA_RUNS, _LEAST_EXTRA_WIDTHS = 0.3, 3.0  # the least extra variance: below both √(Dτ·u) and u times these
_MOST_EXTRA_ALPHAS, _MOST_EXTRA_RUNS = 6.0, 2.0  # and the greatest: the sum of Dτ and √(Dτ·u) times these
_SHAPE_POWERS = (0.5, 1, 2)  # the first levels a force off, as a swimmer of fixed speed needs

_RUNS_TO_FORGET = 4.0  # Dτ added to the first noise variance, so that velocities change several times in a run
# The noise variance that is left on an edge, over the feature variance. With the first, under 0.1% of the mass spills,
# and with the second about 0.6%.
_SHARPEST_EDGE, _SOFTEST_EDGE = 1e-5, 6e-4
_THERMAL_EDGE = 0.09  # times (D_t/thrust)⁴/feature: an edge that about two thrusts hold against the thermal noise


class Coefficients(NamedTuple):
    variances: tuple[Tree, ...]  # v, and the larger ones; once precomputed, what the target made of each
    narrowest: Values  # u, which is v plus the finest variance
    place: Values  # the fractional index among the fitted times
    weights: Values = None  # these two are looked up when it is precomputed
    local: LocalPotential | None = None


@stored("projected")
@pytree
class Projected(ScoreForce):
    drive: Values = None
    T: Values = None
    finest: Values = None
    wider: int = static(default=_WIDER)
    has_shapes: bool = static(default=False)
    # What the pilots found.
    times: Values = None  # (times,) falling times left
    weights: Values = None  # (times, functions)
    local: LocalPotential | None = None  # at each time

    name = "projected"
    is_fitted = True
    steps_factor = 1.7  # with fewer, the fit would absorb the solver's error, and be wrong for any other

    @classmethod
    def for_run(cls, target: Target, particle: Particle, drive: Scalar | None, T: Scalar | None) -> Self:
        settled = _settled(extent_of(target), particle, 1.0 if drive is None else drive, T, target.has_edges)
        wider = _WIDER_FOR_LARGE_NETWORKS if target.is_network and target.dim > 3 else _WIDER
        return cls(target, *settled, wider, target.dim <= 3 and target.has_log_density and target.is_smooth)

    @staticmethod
    def edge_variance(particle: Particle, feature: Values) -> Values:
        """Swimmers make an edge of any sharpness with a bounded force. Thermal noise takes more, the sharper it is."""
        xp, thermal = (
            numpy_for(particle, feature),
            _THERMAL_EDGE * (particle.D_thermal / particle.rms_thrust() / feature**0.5) ** 4,
        )
        return feature * xp.clip(thermal, _SHARPEST_EDGE, _SOFTEST_EDGE)

    def duration(self) -> Scalar:
        return self.T

    def noise_variance(self, particle: Particle, s: Values) -> Values:
        """A swimmer's own σ² need not rise with s, so the path is that of a plain one."""
        return particle.plain_equivalent().free_variance(self.drive * s)

    def path_rate(self, particle: Particle, s: Values) -> Values:
        """r + D_t."""
        return self.drive * spreading_rate(particle.plain_equivalent(), self.drive * s) + particle.D_thermal

    def rate(self, particle: Particle, s: Values) -> Values:
        """That of the narrowest Gaussian, in which −E[V | x] = c·S, with c = D/(1 + τ·stiffness) if it has settled."""
        plain, narrowest = particle.plain_equivalent(), self.narrowest_variance(particle, s, self.finest)
        rate, memory = self.path_rate(particle, s), plain.tau / narrowest
        linear = 1 + memory * rate
        settled = 2 * plain.D / (linear * (1 + (1 + 4 * plain.D * memory / linear / linear) ** 0.5))
        if particle.has_plain_form():
            return rate + settled
        stiffness = (rate + settled) / narrowest  # of the plain swimmer, which is close enough
        return rate + particle.averaged(lambda kind: kind.velocity_correlation().diffusivity(stiffness))

    def coefficients(self, particle: Particle, s: Values) -> Coefficients:
        """For a Gaussian of any width, the exact drift is close to a sum of scores at these variances."""
        xp, plain = numpy_for(self, particle, s), particle.plain_equivalent()
        alpha, variance = plain.D * plain.tau, self.noise_variance(particle, s)
        narrowest = variance + self.finest
        run = xp.sqrt(alpha) * xp.sqrt(narrowest)
        least = 1 / (1 / (_LEAST_EXTRA_RUNS * run) + 1 / (_LEAST_EXTRA_WIDTHS * narrowest))
        most = _MOST_EXTRA_ALPHAS * alpha + _MOST_EXTRA_RUNS * run
        wider = (variance + least * (most / least) ** share for share in np.linspace(0, 1, self.wider).tolist())
        place = xp.interp(-s, -self.times, xp.arange(len(self.times), dtype=self.times.dtype))
        return Coefficients((variance, *wider), narrowest, place)

    def precompute(self, coefficients: Coefficients) -> Coefficients:
        weights, local = self._fitted_at(coefficients.place)
        variances = tuple(map(self.target.precompute, coefficients.variances))
        return replace(coefficients, variances=variances, weights=weights, local=local)

    def _fitted_at(self, place: Number) -> tuple[Values, LocalPotential | None]:
        def between(rows: jax.Array) -> jax.Array:
            before = jnp.minimum(place.astype(np.int32), len(rows) - 2)
            return rows[before] + (place - before.astype(place.dtype)) * (rows[before + 1] - rows[before])

        return jax.tree.map(between, (self.weights, self.local))

    def basis(self, x: Columns, coefficients: Coefficients) -> list[Columns]:
        """The G. Differences of neighbouring scores span the same, and are less alike."""
        first, *others = coefficients.variances
        wider = [in_memory(self.target.precomputed_score(x, variance)) for variance in others]
        if not self.has_shapes:
            score, shapes = in_memory(self.target.precomputed_score(x, first)), []
        else:
            score, hessian_times = jax.linearize(lambda x: self.target.precomputed_score(x, first), x)
            score = in_memory(score)
            gradient = in_memory(hessian_times(in_memory(2 * coefficients.narrowest / self.dim * score)))
            centrality = self._centrality(score, coefficients.narrowest)[None]
            shapes = [gradient * centrality**power for power in _SHAPE_POWERS]
        return [score, *(outer - inner for inner, outer in itertools.pairwise([score, *wider])), *shapes]

    def far_stiffnesses(self, particle: Particle, s: Number) -> jax.Array:
        """How steeply each G grows far outside an edge, over the score. The shape terms level off."""
        variances, narrowest, *_ = self.coefficients(particle, s)
        each = narrowest / (jnp.stack(variances) + self.finest)
        return jnp.pad(jnp.diff(each, prepend=0 * each[:1]), (0, len(_SHAPE_POWERS) * self.has_shapes))

    def _centrality(self, score: Columns, narrowest: Number) -> Values:
        """2/(q + 2), with q the mean of narrowest·S² over the axes. The shape terms are ∇q times its powers."""
        return 2 / (2 + sum(narrowest * row * row for row in score) / self.dim)

    def gradient(self, particle: Particle, x: Columns, coefficients: Coefficients) -> Columns:
        weights, local = coefficients.weights, coefficients.local
        if weights is None and local is None:  # before the fit
            return self.target.precomputed_score(x, coefficients.variances[0])
        terms = [] if weights is None else list(map(jnp.multiply, weights, self.basis(x, coefficients)))
        return functools.reduce(jnp.add, terms if local is None else [*terms, in_memory(local.gradient(x))])

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        coefficients = self.coefficients(particle, s)
        weights, local = self._fitted_at(coefficients.place)
        levels = [self.target.column_log_density(x, variance) for variance in coefficients.variances]
        terms = [levels[0], *(outer - inner for inner, outer in itertools.pairwise(levels))]
        if self.has_shapes:
            y = self._centrality(self.target.column_score(x, coefficients.variances[0]), coefficients.narrowest)
            terms += [-2 * jnp.log(y) if power == 1 else 2 * y ** (power - 1) / (1 - power) for power in _SHAPE_POWERS]
        total = sum(map(jnp.multiply, weights, terms)) + (0 if local is None else local.value(x))
        return -self.rate(particle, s) / particle.D * total

    def schedule(self) -> Self:
        return replace(self, target=None, weights=None, local=None)

    def is_worth_tabulating(self) -> bool:
        """Its many terms make any target costly. In three dimensions, grids would cost more than most runs."""
        return self.dim <= 2 and (self.target.is_costly or self.target.has_exact_extent)

    def advise(self, particle: Particle) -> None:
        """It holds at any τ, and its fit is checked."""

    @property
    def score_calls(self) -> int:  # type: ignore[override]
        return 1 + self.wider + self.has_shapes


@on_host(4)
def _settled(
    extent: Extent, particle: Particle, drive: Scalar, T: Scalar | None, has_edges: bool
) -> tuple[Values, Values, Values]:
    """The drive, the duration and the finest variance."""
    first_variance = extent.hiding_variance() + _RUNS_TO_FORGET * particle.plain_equivalent().D * particle.memory_time()
    T = particle.time_to_spread(first_variance) / drive if T is None else T
    return drive, T, Projected.resolved_variance(particle, extent, has_edges)
