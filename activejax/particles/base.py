"""What all particles share: a velocity correlation (D/τ) exp(−t/τ) per axis, and thermal noise."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from activejax.base import checks
from activejax.base.branching import either
from activejax.base.pytree import Scalar, assign, float_type, numpy_for
from activejax.base.shapes import Columns, Number, Values
from activejax.particles.noise import KEPT_NOISE, Noise
from activejax.storage.registry import Saveable

GAUSSIAN_STEP = 50.0  # in units of τ: over a longer step, any swimmer's displacement is all but Gaussian


def safe_sqrt(x: Values) -> Values:
    """A square root whose gradient at 0 is 0, for steps of no length."""
    xp = numpy_for(x)
    return xp.where(x > 0, xp.sqrt(xp.where(x > 0, x, 1)), 0)


def safe_ratio(top: Values, bottom: Values) -> Values:
    """0 where the divisor is not positive, for steps of no length."""
    xp = numpy_for(top, bottom)
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1), 0)


def free_spread(u: Values) -> Values:
    """u − 1 + exp(−u), without cancellation at small u."""
    xp = numpy_for(u)
    small = xp.minimum(u, 0.25)
    series = xp.ones_like(small)
    for order in range(12, 2, -1):
        series = 1 - series * small / order
    return xp.where(u < 0.25, series * small**2 / 2, u + xp.expm1(-u))


def bridge_weights(u: Values) -> tuple[Values, Values]:
    """The weight of each end's velocity in the distance covered in u = h/τ, and the spread of what they leave open."""
    xp, half = numpy_for(u), u / 2
    small = xp.minimum(half, 0.25)
    series = xp.zeros_like(small)
    for coefficient in (21844 / 6081075, 1382 / 155925, 62 / 2835, 17 / 315, 2 / 15, 1 / 3):
        series = coefficient - series * small**2
    return xp.tanh(half), 2 * safe_sqrt(xp.where(half < 0.25, series * small**3, half - xp.tanh(half)))


def bridge(before: Array, after: Array, u: Array, normal: Array) -> Array:
    """The distance covered in u = h/τ between two velocities, in units of √(Dτ).

    Exact for Gaussian velocities, and exact in every second moment for all others.
    """
    ends, spread = bridge_weights(u)
    return ends * (before + after) + spread * normal


class Kick(NamedTuple):
    """How a step's noise moves a particle, once a restoring force has damped its earlier part.

    With velocities in units of √(D/τ), the displacement is `before`·V + `after`·V′ + `free`·(the distance from
    `_propel`) + `rest`·(a normal draw). If V is Gaussian it is also `mean`·V + `along`·z + `across`·(a normal draw),
    where V′ = `fade`·V + `fresh`·z.
    """

    u: Values
    before: Values
    after: Values
    free: Values
    rest: Values
    fade: Values
    fresh: Values
    mean: Values
    along: Values
    across: Values


@dataclasses.dataclass(frozen=True, eq=False)
class Particle(Saveable):
    """A subclass supplies `_stationary` and `_propel`.

    Both work on the velocity in units of √(D/τ), so no choice of units overflows.
    """

    tau: Scalar
    D: Scalar = 1.0
    D_thermal: Scalar = 0.0

    name: ClassVar[str]
    _tolerance: ClassVar[float] = 1.0  # the share of an AOUP's τ up to which closed forms hold for this swimmer
    _dims: ClassVar[tuple[int, ...] | None] = None

    def __post_init__(self) -> None:
        thermal = checks.positive("D_thermal", self.D_thermal, or_zero=True)
        assign(self, tau=checks.positive("tau", self.tau), D=checks.positive("D", self.D), D_thermal=thermal)

    def variance(self, time: Scalar) -> Array:
        """σ²: the mean squared displacement per axis of a free particle after `time`, in length²."""
        return self._variance(jnp.asarray(time, float_type()))

    def _variance(self, time: Values) -> Values:
        return 2 * (self.D * self.tau) * free_spread(time / self.tau) + 2 * self.D_thermal * time

    def _stationary(self, noise: Noise, dim: int) -> Columns:
        raise NotImplementedError

    def _propel(self, state: Columns, u: Number, noise: Noise) -> tuple[Columns, Columns]:
        """The state after u = h/τ, and the distance covered in units of √(Dτ)."""
        raise NotImplementedError

    def _step(self, state: Columns, h: Number, noise: Noise) -> tuple[Columns, Columns]:
        """The state after a time h, and the free displacement."""
        state, distance = self._propel(state, h / self.tau, noise.stream(0))
        kick = jnp.sqrt(self.D * self.tau) * distance + self._jitter(h, noise.stream(1), len(state))
        return checkpoint_name((state, kick), KEPT_NOISE)

    def _damped_step(self, state: Columns, kick: Kick, noise: Noise) -> tuple[Columns, Columns]:
        """As `_step`, under a restoring force. It is exact in every second moment."""
        after, distance = self._propel(state, kick.u, noise.stream(0))
        rest = kick.rest * noise.stream(1).normal(len(state))
        return checkpoint_name(
            (after, kick.before * state + kick.after * after + kick.free * distance + rest), KEPT_NOISE
        )

    def _jitter(self, h: Number, noise: Noise, dim: int) -> Columns:
        # A branch, not a factor of zero: athermal runs skip these draws and still share one compilation.
        return either(
            self.D_thermal > 0,
            lambda: safe_sqrt(2 * self.D_thermal * h) * noise.normal(dim),
            lambda: jnp.zeros((dim, len(noise.ids)), float_type()),
        )

    def _velocity(self, state: Columns) -> Columns:
        return jnp.sqrt(self.D) / jnp.sqrt(self.tau) * state

    def _gamma(self, time_left: Values) -> Values:
        return -numpy_for(self, time_left).expm1(-time_left / self.tau)

    def _amplitude(self, time_left: Values) -> Values:
        """A, the factor in front of every closed-form law."""
        return 1 + self._gamma(time_left) + 2 * self.D_thermal / self.D

    def _time_to_spread(self, variance: Values) -> Values:
        """A time by which σ² has reached `variance`, and not by much."""
        lag = self.tau * numpy_for(self, variance).minimum(1, (variance / (self.D * self.tau)) ** 0.5)
        return variance / (2 * (self.D + self.D_thermal)) + lag


def check_particle(particle: Any, dim: int) -> None:
    if not isinstance(particle, Particle):
        raise ValueError(f"particle must be one such as AOUP(tau=0.1), not {type(particle).__name__}.")
    if particle._dims is not None and dim not in particle._dims:
        raise ValueError(
            f"{type(particle).__name__} moves in {particle._dims[0]} to {particle._dims[-1]} dimensions, "
            f"and the target has {dim}. Use AOUP, which moves in any number."
        )
