"""What all particles share: a velocity correlation (D/τ) exp(−t/τ) per axis, and thermal noise."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from activejax.base import checks
from activejax.base.branching import either
from activejax.base.pytree import Scalar, assign, float_type
from activejax.base.shapes import Columns, Number
from activejax.particles.noise import KEPT_NOISE, Noise
from activejax.storage.registry import Saveable

GAUSSIAN_STEP = 50.0  # in units of τ: over a longer step, any swimmer's displacement is all but Gaussian


def safe_sqrt(x: Array) -> Array:
    """A square root whose gradient at 0 is 0, for steps of no length."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def free_spread(u: Array) -> Array:
    """u − 1 + exp(−u), without cancellation at small u."""
    small = jnp.minimum(u, 0.25)
    series = jnp.ones_like(small)
    for order in range(12, 2, -1):
        series = 1 - series * small / order
    return jnp.where(u < 0.25, series * small**2 / 2, u + jnp.expm1(-u))


def bridge(before: Array, after: Array, u: Array, normal: Array) -> Array:
    """The distance covered in u = h/τ between two velocities, in units of √(Dτ).

    Exact for Gaussian velocities, and exact in every second moment for all others.
    """
    half = u / 2
    small = jnp.minimum(half, 0.25)
    series = jnp.zeros_like(small)
    for coefficient in (21844 / 6081075, 1382 / 155925, 62 / 2835, 17 / 315, 2 / 15, 1 / 3):
        series = coefficient - series * small**2
    unexplained = jnp.where(half < 0.25, series * small**3, half - jnp.tanh(half))
    return jnp.tanh(half) * (before + after) + 2 * safe_sqrt(unexplained) * normal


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
        time = jnp.asarray(time, float_type())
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

    def _jitter(self, h: Number, noise: Noise, dim: int) -> Columns:
        # A branch, not a factor of zero: athermal runs skip these draws and still share one compilation.
        return either(
            self.D_thermal > 0,
            lambda: safe_sqrt(2 * self.D_thermal * h) * noise.normal(dim),
            lambda: jnp.zeros((dim, len(noise.ids)), float_type()),
        )

    def _velocity(self, state: Columns) -> Columns:
        return jnp.sqrt(self.D) / jnp.sqrt(self.tau) * state

    def _gamma(self, time_left: Scalar) -> Array:
        return -jnp.expm1(-time_left / self.tau)

    def _amplitude(self, time_left: Scalar) -> Array:
        """A, the factor in front of every closed-form law."""
        return 1 + self._gamma(time_left) + 2 * self.D_thermal / self.D

    def _time_to_spread(self, variance: Scalar) -> Array:
        """A time by which σ² has reached `variance`, and not by much."""
        lag = self.tau * jnp.minimum(1, jnp.sqrt(variance / (self.D * self.tau)))
        return variance / (2 * (self.D + self.D_thermal)) + lag


def check_particle(particle: Any, dim: int) -> None:
    if not isinstance(particle, Particle):
        raise ValueError(f"particle must be one such as AOUP(tau=0.1), not {type(particle).__name__}.")
    if particle._dims is not None and dim not in particle._dims:
        raise ValueError(
            f"{type(particle).__name__} moves in {particle._dims[0]} to {particle._dims[-1]} dimensions, "
            f"and the target has {dim}. Use AOUP, which moves in any number."
        )
