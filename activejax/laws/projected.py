"""The projected law, which holds at any τ with a force of about the swimmers' own thrust. It is our own.

For any self-propulsion, the cloud follows the path exp ℓ(x, v(s)) exactly under the drift

    DΛ = (r + D_t) S(x, v) − E[V | X = x]        v(s) = σ²(κs)        r = −½ dv/dt

This is known as a Markovian projection, and κ is the drive. The closed forms approximate the conditional mean. Here it
is a sum of scores at larger noise variances, whose weights make it right in every Gaussian (`ladder.py`):

    DΛ = rate(s) · (Σⱼ wⱼ(s) S(x, v + bⱼ(s)) + ∇φ(x, s))

In up to three dimensions, pilots find a local potential φ for what is not Gaussian. Where there is none, each wider
score is shifted as in `shifted.py`. That changes nothing in a Gaussian, and gives Fox's correction in any other shape.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from activejax.base.compiling import on_host
from activejax.base.hardware import in_memory
from activejax.base.linalg import gauss_legendre
from activejax.base.pytree import Scalar, as_arrays, known, numpy_for, pytree, replace
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.base.time_grids import between, place_among, resampled
from activejax.densities.extent import Extent
from activejax.densities.target import Target, extent_of
from activejax.laws.ladder import MOST_WIDER, Path, exact_pulls, fitted_scores, ladder_of
from activejax.laws.local_potential import LocalPotential
from activejax.laws.notation import spreading_rate
from activejax.laws.score_law import ScoreForce
from activejax.laws.shifted import shifted_log_density, shifted_score
from activejax.particles import Particle
from activejax.particles.equivalents import averaged, memory_time, plain_equivalent, time_to_spread
from activejax.storage.registry import stored

_BRIEF_SPREADS = 2.0  # of noise at the start, where pairs make time costly and pilots mend what a rough start leaves
_RUNS_TO_FORGET = 4.0  # Dτ added to the first noise variance, so that velocities change several times in a run
# The noise variance that is left on an edge, over the feature variance. With the first, under 0.1% of the mass spills,
# and with the second about 0.6%.
_SHARPEST_EDGE, _SOFTEST_EDGE = 1e-5, 6e-4
_THERMAL_EDGE = 0.09  # times (D_t/thrust)⁴/feature: an edge that about two thrusts hold against the thermal noise
_MOMENT_STEPS = 384  # of the moment equations, which then give a variance to about 0.2% over six decades
_MOST_TIMES = 128  # at which weights are fitted. A run with more steps interpolates
_LEAST_HOLD = 0.05  # of the hold that a plain swimmer needs. Inertia can bring it below zero, and a rate is positive
# A large network's calls are all of a run's time. A run with more rows than this gets more calls in proportion.
_CALLS_FOR_PICTURES, _PICTURE_ROWS = 121.5, 28
_CALLS_AT_EDGES = 2.9  # in a step, on average. The finest rungs are then no Gaussian directions, and pilots mend them
_MOST_COASTING = {False: 0.4, True: 3.0}  # in widths of a feature, at a drive of 1: without pilots, and with them
_LEAST_DRIVE = 0.2  # below it, the steps would be too long for a heavy swimmer's swings
_NEWTON_STEPS = 3  # from a time that is at most a few times too long
_NEGLIGIBLE = 1e-4  # a weight whose score is not worked out


@pytree
class SpedUpPath(ScoreForce):
    drive: Values = None
    T: Values = None
    finest: Values = None

    is_fitted = True

    def duration(self) -> Scalar:
        return self.T

    def noise_variance(self, particle: Particle, s: Values) -> Values:
        """A swimmer's own σ² need not rise with s, so the path is that of a plain one."""
        return plain_equivalent(particle).free_variance(self.drive * s)

    def shrinking_rate(self, particle: Particle, s: Values) -> Values:
        """r."""
        return self.drive * spreading_rate(plain_equivalent(particle), self.drive * s)

    def is_worth_tabulating(self) -> bool:
        """Its many terms make any target costly. In three dimensions, grids would cost more than most runs."""
        return self.dim <= 2 and (self.target.is_costly or self.target.has_exact_extent)

    def advise(self, particle: Particle) -> None:
        """It holds at any τ, and it is checked."""


class Terms(NamedTuple):
    variance: Values  # v
    extras: Values  # (..., scores) the b, of which the first is 0
    weights: Values
    shifted_weights: Values
    place: Values  # the fractional index among the times of the local potential


@stored("ladder")
@pytree
class Projected(SpedUpPath):
    widest: Values = None
    moment_times: Values = None  # falling times left
    holds: Values = None  # at those, the rate less r: what keeps swimmers in the narrowest Gaussian
    pulls: Values = None  # at those, k·u on each rung of the ladder, until the weights are fitted
    times: Values = None  # (times,) falling times left
    log_extras: Values = None  # (times, wider)
    weights: Values = None  # (times, 1 + wider)
    shifted_weights: Values = None  # (times, wider) of scores that are shifted, if any may be
    local_times: Values = None
    local: LocalPotential | None = None  # at each of those

    name = "projected"
    steps_factor = 1.7  # with fewer, pilots would absorb the solver's error, and be wrong for any other

    @classmethod
    def for_run(
        cls, target: Target, particle: Particle, drive: Scalar | None, T: Scalar | None, is_brief: bool = False
    ) -> Self:
        extent = extent_of(target)
        drive = _usual_drive(particle, extent.feature, takes_pilots(target)) if drive is None else drive
        return cls(target, *_settled(extent, particle, drive, T, target.has_edges, is_brief and takes_pilots(target)))

    @staticmethod
    def edge_variance(particle: Particle, feature: Values) -> Values:
        """Swimmers make an edge of any sharpness with a bounded force. Thermal noise takes more, the sharper it is."""
        thermal = _THERMAL_EDGE * (particle.D_thermal / particle.rms_thrust() / feature**0.5) ** 4
        return feature * numpy_for(particle, feature).clip(thermal, _SHARPEST_EDGE, _SOFTEST_EDGE)

    def prepared(self, particle: Particle, time_left: Values, finest: Values) -> Self:
        law = super().prepared(particle, time_left, finest)
        if self.pulls is None:
            return law
        budget = _CALLS_FOR_PICTURES / min(len(time_left), _PICTURE_ROWS) if is_picture(self.target) else np.inf
        budget = _CALLS_AT_EDGES if self.target.has_edges and takes_pilots(self.target) else budget
        cost = 0 if takes_pilots(self.target) else 1 + self.target.has_log_density
        fields = as_arrays(_fitted(self.schedule(), particle, time_left, budget, cost))
        return replace(law, pulls=None, local_times=fields["times"], **fields)

    def schedule(self) -> Self:
        return replace(self, target=None, local=None)

    def rate(self, particle: Particle, s: Values) -> Values:
        return self.shrinking_rate(particle, s) + between(self.holds, place_among(self.moment_times, s))

    def coefficients(self, particle: Particle, s: Values) -> Terms:
        xp, place = numpy_for(self, s), place_among(self.times, s)
        extras = xp.exp(between(self.log_extras, place))
        extras = xp.concatenate([0 * extras[..., :1], extras], axis=-1)
        weights = between((self.weights, self.shifted_weights), place)
        return Terms(self.noise_variance(particle, s), extras, *weights, place_among(self.local_times, s))

    def precompute(self, coefficients: Terms) -> Terms:
        return coefficients

    def gradient(self, particle: Particle, x: Columns, coefficients: Terms) -> Columns:
        target, x, variance = self.target, in_memory(x), coefficients.variance

        def shifted(b: Number) -> Columns:
            return shifted_score(target, x, b, target.precompute(variance + b), target.precompute(variance + 2 * b))

        local = 0 * x if self.local is None else between(self.local, coefficients.place).gradient(x)
        return self._summed(lambda b: target.column_score(x, variance + b), shifted, coefficients, local)

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        target, terms = self.target, self.coefficients(particle, s)
        total = self._summed(
            lambda b: target.column_log_density(x, terms.variance + b),
            lambda b: shifted_log_density(target, x, b, terms.variance + b, terms.variance + 2 * b),
            terms,
            0 * x[0] if self.local is None else between(self.local, terms.place).value(x),
        )
        return -self.rate(particle, s) / particle.D * total

    def _summed(self, plain: Callable, shifted: Callable, terms: Terms, total: Values) -> Values:
        """In a loop, so that the target is not compiled for each term."""

        def added(term: Callable, total: Values, given: tuple[Number, Number]) -> tuple[Values, None]:
            b, weight = given
            return lax.cond(jnp.abs(weight) > _NEGLIGIBLE, lambda: total + weight * term(b), lambda: total), None

        total = lax.scan(functools.partial(added, plain), total, (terms.extras, terms.weights))[0]
        if terms.shifted_weights is None:
            return total
        return lax.scan(functools.partial(added, shifted), total, (terms.extras[1:], terms.shifted_weights))[0]

    @property
    def score_calls(self) -> float:  # type: ignore[override]
        each, weights = (1, 2 + self.target.has_log_density), known((self.weights, self.shifted_weights))
        if weights is None:
            return 1 + MOST_WIDER * each[self.shifted_weights is not None]
        used = (0 if part is None else np.sum(np.abs(np.asarray(part)) > _NEGLIGIBLE) for part in weights)
        return sum(map(np.multiply, each, used)) / len(self.times)


def takes_pilots(target: Target) -> bool:
    """One potential of the position cannot suit particles that each have a condition of their own."""
    return target.dim <= 3 and not target.differs_by_particle


def is_picture(target: Target) -> bool:
    return target.image_shape is not None


def drive_from_start(particle: Particle, drive: Scalar, T: Scalar) -> Values:
    """A start is noised by the swimmer's own σ², but the path is a plain one's. In place of 1, this makes them meet."""
    plain, variance = plain_equivalent(particle), particle.free_variance(T)
    time = time_to_spread(particle, variance)
    for _ in range(_NEWTON_STEPS):
        time -= (plain.free_variance(time) - variance) / (2 * spreading_rate(plain, time))
    return numpy_for(time, drive).where(drive == 1, time / T, drive)


def _usual_drive(particle: Particle, feature: Values, has_pilots: bool) -> Values:
    """It is 1, unless swimmers coast farther than a feature is wide. Squeezing heats those, and they must cool."""
    if not particle.is_heavy():
        return 1.0

    def coasting_squared(kind: Particle) -> Values:
        correlation = kind.velocity_correlation()
        return correlation.inertia * (correlation.inertia * correlation.mean_square_velocity() + kind.D_thermal)

    coasting = (averaged(particle, coasting_squared) / feature) ** 0.5
    return numpy_for(coasting).clip(_MOST_COASTING[has_pilots] / coasting, _LEAST_DRIVE, 1)


@on_host(4, 5)
def _settled(
    extent: Extent, particle: Particle, drive: Scalar, T: Scalar | None, has_edges: bool, is_brief: bool
) -> Values:
    """The law's fields from its drive to its pulls."""
    xp, plain = numpy_for(extent, particle), plain_equivalent(particle)
    hiding = extent.hiding_variance()
    hiding = xp.maximum(_BRIEF_SPREADS * extent.spread(), extent.far_mode_distance_squared()) if is_brief else hiding
    first_variance = hiding + _RUNS_TO_FORGET * plain.D * memory_time(particle)
    T = time_to_spread(particle, first_variance) / drive if T is None else T
    law = SpedUpPath(None, drive, T, Projected.resolved_variance(particle, extent, has_edges))  # type: ignore[arg-type]
    # The stiffness falls about as one over the time left plus this.
    soonest = 1 / (1 / time_to_spread(particle, law.finest) + 2 * plain.D_thermal / law.finest) / drive
    times = soonest * xp.expm1(xp.log1p(T / soonest) * np.linspace(1, 0, _MOMENT_STEPS + 1))
    path = Path(times, law.noise_variance(particle, times), law.shrinking_rate(particle, times))
    pulls, runs = exact_pulls(particle, path, ladder_of(law.finest, extent.spread())), plain.D * plain.tau
    least = _LEAST_HOLD * plain.D / (1 + (runs / (path.variances + law.finest)) ** 0.5)
    return drive, T, law.finest, extent.spread(), times, xp.maximum(pulls[:, 0] - path.rates, least), pulls


@on_host(3, 4)
def _fitted(law: Projected, particle: Particle, times: Values, budget: float, cost: int) -> dict[str, Values]:
    """For a budget of calls in a step, on average. A shift costs so many more, and with 0 there are none."""
    xp = numpy_for(law, times)
    if len(times) > _MOST_TIMES:
        times = resampled(times, np.linspace(0, len(times) - 1, _MOST_TIMES))

    def pulls_and_rates(s: Values) -> tuple[Values, Values]:
        return between(law.pulls, place_among(law.moment_times, s)), law.rate(particle, s)[:, None]

    # As r vanishes, the pulls' shares of the rate may change in an instant. The last are those that suit their step.
    (pulls, rates), (passed, spans) = pulls_and_rates(times), (part[:, None] for part in gauss_legendre(4))
    within, late_rates = pulls_and_rates(times[-2] + (times[-1] - times[-2]) * passed[:, 0])
    lacking = within - (1 - passed) * late_rates * (pulls / rates)[-2:-1]
    last = rates[-1:] * xp.sum(spans * lacking, axis=0, keepdims=True) / xp.sum(spans * passed * late_rates)
    path = Path(times, law.noise_variance(particle, times), law.shrinking_rate(particle, times))
    extras, weights = fitted_scores(
        particle, path, ladder_of(law.finest, law.widest), xp.concatenate([pulls[:-1], last]), budget
    )
    fields = {"times": times, "log_extras": xp.log(extras), "weights": weights / rates}
    if not cost:
        return fields
    # The narrowest scores see most of what is not Gaussian, so they are shifted first.
    is_used = xp.abs(fields["weights"]) > _NEGLIGIBLE
    widths = xp.where(is_used[:, 1:], path.variances[:, None] + extras, np.inf)
    ranks = xp.argsort(xp.argsort(widths.ravel())).reshape(widths.shape).astype(widths.dtype)
    is_shifted = cost * (ranks + 1) <= budget * len(times) - xp.sum(is_used, dtype=widths.dtype)
    shifted = xp.where(is_shifted, fields["weights"][:, 1:], 0)
    return fields | {"weights": fields["weights"] - xp.pad(shifted, [(0, 0), (1, 0)]), "shifted_weights": shifted}
