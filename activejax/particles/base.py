"""What all particles share: a velocity correlation (D/τ) exp(−t/τ) per axis, and thermal noise."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from activejax.base import checks
from activejax.base.branching import either
from activejax.base.pytree import (
    Scalar,
    assign,
    float_type,
    inside_transformation,
    is_traced,
    numpy_for,
    register_by_attributes,
)
from activejax.base.shapes import Columns, Number, Point, Values
from activejax.particles.noise import KEPT_NOISE, Noise, seed_of
from activejax.storage.registry import Saveable

GAUSSIAN_STEP = 50.0  # in units of τ: over a longer step, any swimmer's displacement is all but Gaussian
_UNKNOWN_TOLERANCE = 0.25  # for a swimmer of the user's: that of our least Gaussian one
_CHECKED_LAGS = (0.3, 1.5)  # in units of τ, at which such a swimmer's correlation is measured
_MOMENT_TOLERANCE = 0.06  # several standard errors of those measurements
_SERIES_BELOW = 0.25  # where a difference of exponentials loses digits in float32, and a short series has them all


def safe_sqrt(x: Values) -> Values:
    """A square root whose gradient at 0 is 0, for steps of no length."""
    xp = numpy_for(x)
    return xp.where(x > 0, (np.sqrt if xp is np else _sqrt)(xp.where(x > 0, x, 1)), 0)


def safe_ratio(top: Values, bottom: Values) -> Values:
    """0 where the divisor is not positive, for steps of no length."""
    xp = numpy_for(top, bottom)
    return xp.where(bottom > 0, (np.divide if xp is np else _divide)(top, xp.where(bottom > 0, bottom, 1)), 0)


# JAX's own rules go through a divisor's square, which underflows in float32 at the last instants of a run.
_divide, _sqrt = jax.custom_jvp(jnp.divide), jax.custom_jvp(jnp.sqrt)
_sqrt.defjvps(lambda change, root, _: _divide(change, 2 * root))
_divide.defjvps(
    lambda change, ratio, _, bottom: _divide(change, bottom),
    lambda change, ratio, _, bottom: -ratio * _divide(change, bottom),
)


def free_spread(u: Values) -> Values:
    """u − 1 + exp(−u), without cancellation at small u."""
    xp = numpy_for(u)
    small = xp.minimum(u, _SERIES_BELOW)
    series = xp.ones_like(small)
    for order in range(12, 2, -1):
        series = 1 - series * small / order
    return xp.where(u < _SERIES_BELOW, series * small**2 / 2, u + xp.expm1(-u))


def bridge_weights(u: Values) -> tuple[Values, Values]:
    """The weight of each end's velocity in the distance covered in u = h/τ, and the spread of what they leave open."""
    xp, half = numpy_for(u), u / 2
    small = xp.minimum(half, _SERIES_BELOW)
    series = xp.zeros_like(small)
    for coefficient in (21844 / 6081075, 1382 / 155925, 62 / 2835, 17 / 315, 2 / 15, 1 / 3):
        series = coefficient - series * small**2
    return xp.tanh(half), 2 * safe_sqrt(xp.where(half < _SERIES_BELOW, series * small**3, half - xp.tanh(half)))


def bridge(before: Array, after: Array, u: Array, normal: Array) -> Array:
    """The distance covered in u = h/τ between two velocities, in units of √(Dτ).

    Exact for Gaussian velocities, and exact in every second moment for all others.
    """
    ends, spread = bridge_weights(u)
    return ends * (before + after) + spread * normal


class IncrementWeights(NamedTuple):
    """How a step's noise moves a particle, once a restoring force has damped its earlier part.

    With velocities in units of √(D/τ), the displacement is `before`·V + `after`·V′ + `free`·(the distance from
    `free_step`) + `rest`·(a normal draw). If V is Gaussian it is also `mean`·V + `along`·z + `across`·(a normal draw),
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
    """A swimmer whose velocity has the correlation (D/τ) exp(−t/τ) on each axis.

    For one of your own, subclass it and write `start` and `turn`. They work on one velocity, in units of √(D/τ).

    Args:
        tau: the persistence time.
        D: the active diffusivity, in length²/time, with lengths in the target's units.
        D_thermal: the diffusivity of added white noise, in the same units.
    """

    # The built-in ones supply `stationary_state` and `free_step`, which take all particles at once.

    tau: Scalar
    D: Scalar = 1.0
    D_thermal: Scalar = 0.0

    name: ClassVar[str]
    tau_tolerance: ClassVar[float] = 1.0  # the share of an AOUP's τ up to which closed forms hold for this swimmer
    allowed_dims: ClassVar[tuple[int, ...] | None] = None

    def __init_subclass__(cls) -> None:
        if cls.turn is not Particle.turn:
            register_by_attributes(cls)
            cls.name, cls.tau_tolerance = vars(cls).get("name", cls.__name__), _UNKNOWN_TOLERANCE

    def __post_init__(self) -> None:
        thermal = checks.positive("D_thermal", self.D_thermal, or_zero=True)
        assign(self, tau=checks.positive("tau", self.tau), D=checks.positive("D", self.D), D_thermal=thermal)

    def variance(self, time: Scalar) -> Array:
        """σ²: the mean squared displacement per axis of a free particle in length².

        Args:
            time: since it set out.
        """
        return self.free_variance(jnp.asarray(time, float_type()))

    def free_variance(self, time: Values) -> Values:
        return 2 * (self.D * self.tau) * free_spread(time / self.tau) + 2 * self.D_thermal * time

    def start(self, key: Array, dim: int) -> Point:
        """A stationary velocity, shape (dim,), with a mean of 0 and a variance of 1 on each axis.

        Args:
            key: a JAX random key.
            dim: the number of dimensions.
        """
        return self.stationary_state(self._built_in_noise(key), dim)[:, 0]

    def turn(self, key: Array, velocity: Point, u: Number) -> Point:
        """The velocity some time later. On average it must be exp(−u) times what it was.

        Args:
            key: a JAX random key.
            velocity: shape (dim,).
            u: the time over τ, which may be 0, or far above 1.
        """
        return self.free_step(velocity[:, None], u, self._built_in_noise(key))[0][:, 0]

    def _built_in_noise(self, key: Array) -> Noise:
        if type(self).free_step is Particle.free_step:
            raise ValueError(f"{type(self).__name__} must define start(key, dim) and turn(key, velocity, u).")
        return Noise(seed_of(key), jnp.zeros(1, np.uint32))

    def stationary_state(self, noise: Noise, dim: int) -> Columns:
        return jax.vmap(lambda key: jnp.asarray(self.start(key, dim), float_type()), out_axes=1)(noise.keys())

    def free_step(self, state: Columns, u: Number, noise: Noise) -> tuple[Columns, Columns]:
        """The state after u = h/τ, and the distance covered in units of √(Dτ)."""
        after = jax.vmap(self.turn, (0, 1, None), 1)(noise.stream(0).keys(), state, u).astype(state.dtype)
        return after, bridge(state, after, u, noise.stream(1).normal(len(state)))

    def damped_step(self, state: Columns, weights: IncrementWeights, noise: Noise) -> tuple[Columns, Columns]:
        """The state after a step, and the noise increment of the position. It is exact in every second moment."""
        after, distance = self.free_step(state, weights.u, noise.stream(0))
        rest = weights.rest * noise.stream(1).normal(len(state))
        increment = weights.before * state + weights.after * after + weights.free * distance + rest
        return checkpoint_name((after, increment), KEPT_NOISE)

    def thermal_increment(self, h: Number, noise: Noise, dim: int) -> Columns:
        # A branch, not a factor of zero: athermal runs skip these draws and still share one compilation.
        still = functools.partial(jnp.zeros, (dim, len(noise.ids)), float_type())
        return either(self.D_thermal > 0, lambda: safe_sqrt(2 * self.D_thermal * h) * noise.normal(dim), still)

    def rms_thrust(self) -> Values:
        """The r.m.s. self-propulsion on one axis, which is the unit of a state's velocity."""
        return self.D**0.5 / self.tau**0.5

    def time_to_spread(self, variance: Values) -> Values:
        """A time by which σ² has reached `variance`, and not by much."""
        lag = self.tau * numpy_for(self, variance).minimum(1, (variance / (self.D * self.tau)) ** 0.5)
        return variance / (2 * (self.D + self.D_thermal)) + lag


def check_particle(particle: object, dim: int | None) -> None:
    """Without a dimension, only its class is checked."""
    if not isinstance(particle, Particle):
        raise ValueError(f"particle must be one such as AOUP(tau=0.1), not {type(particle).__name__}.")
    has_own_turn = type(particle).turn is not Particle.turn
    if jax.tree_util.all_leaves([particle]) or (has_own_turn and type(particle).free_step is not Particle.free_step):
        raise ValueError(f"{type(particle).__name__} must subclass Particle itself, and define start and turn.")
    if dim is None:
        return
    if particle.allowed_dims is not None and dim not in particle.allowed_dims:
        span = f"{particle.allowed_dims[0]} to {particle.allowed_dims[-1]} dimensions"
        raise ValueError(f"{type(particle).__name__} moves in {span}, and the target has {dim}. AOUP moves in any.")
    if has_own_turn and not (is_traced(particle) or inside_transformation()):
        found, wanted = np.asarray(_moments(particle, dim)), np.exp(-np.array([np.inf, 0, 0, *_CHECKED_LAGS]))
        if not np.allclose(found, wanted, atol=_MOMENT_TOLERANCE):
            raise ValueError(
                f"{particle.name} must have a mean velocity of 0, a variance of 1 before and after a turn, and the "
                f"correlation exp(−u) at u = 0.3 and 1.5: {wanted.round(2)}. It has {found.round(2)}. "
                "Mend start or turn."
            )


@jax.jit(static_argnums=1)
def _moments(particle: Particle, dim: int) -> Array:
    noise = Noise(jnp.zeros(2, np.uint32), jnp.arange(2**15, dtype=np.uint32))
    first = particle.stationary_state(noise.stream(0), dim)
    lags = jnp.array(_CHECKED_LAGS, first.dtype)
    soon, late = jax.vmap(lambda u: particle.free_step(first, u, noise.stream(1))[0])(lags)
    products = first**2, late**2, first * soon, first * late
    return jnp.stack([jnp.abs(first.mean(axis=1)).max(), *map(jnp.mean, products)])
