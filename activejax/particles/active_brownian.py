"""The active Brownian particle."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from activejax.base import checks
from activejax.base.hardware import in_memory
from activejax.base.loops import repeat
from activejax.base.pytree import Scalar, assign, is_omitted, omitted_at_zero, pytree, replace
from activejax.base.shapes import Columns, Number
from activejax.particles.base import GAUSSIAN_STEP, BuiltInSwimmer, IncrementWeights
from activejax.particles.correlation import Correlation
from activejax.particles.integrals import bridge, bridge_weights, quarter_turn, safe_sqrt, turning_bridge
from activejax.particles.noise import KEPT_NOISE, Noise
from activejax.storage.registry import stored

_SHORT = 0.01  # of τ: a step in which no heading turns by more than 0.8
_PIECES = 8  # of a long step: second moments are exact with one, the shape of the law needs more


@stored("active-brownian")
@pytree
class ActiveBrownian(BuiltInSwimmer):
    """A particle of constant speed √(dim·D/τ) whose heading diffuses, at D_r = 1/((dim − 1)τ).

    For 2 and 3 dimensions.

    Args:
        tau, D, D_thermal, inertia: as for `AOUP`.
        angular_velocity: in radians per time, at which it turns anticlockwise besides. Such a chiral swimmer moves
            in 2-D, and spreads with the diffusivity D/(1 + ω²τ²).
    """

    angular_velocity: Scalar = omitted_at_zero(default=0.0)

    name = "active-brownian"
    allowed_dims = (2, 3)
    tau_tolerance = 0.25  # a fixed speed adds an error of first order in τ

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, angular_velocity=checks.finite("angular_velocity", self.angular_velocity))

    @classmethod
    def from_speed(
        cls,
        speed: float,
        rotational_diffusivity: float,
        dim: int,
        D_thermal: float = 0.0,
        angular_velocity: float = 0.0,
        *,
        inertia: float = 0.0,
    ) -> Self:
        """From a speed (length/time) and a rotational diffusivity (rad²/time).

        Args:
            speed: in length/time.
            rotational_diffusivity: in 1/time.
            dim: the number of dimensions that it swims in.
            D_thermal: the diffusivity of added white noise.
            angular_velocity, inertia: as for the class.

        Examples:
            >>> aj.ActiveBrownian.from_speed(2.0, rotational_diffusivity=0.25, dim=2).tau
            4.0
        """
        dim = checks.count("dim", dim, least=2, most=3)
        tau = 1 / ((dim - 1) * checks.positive("rotational_diffusivity", rotational_diffusivity))
        swimmer = cls(
            tau, checks.positive("speed", speed) ** 2 * tau / dim, D_thermal, angular_velocity, inertia=inertia
        )
        swimmer.check_dimension(dim)
        return swimmer

    def is_chiral(self) -> bool:
        return not is_omitted(self.angular_velocity)

    def has_plain_form(self) -> bool:
        return super().has_plain_form() and not self.is_chiral()

    def velocity_correlation(self) -> Correlation:
        return replace(super().velocity_correlation(), turning=self.angular_velocity * self.tau)

    def check_dimension(self, dim: int) -> None:
        if self.is_chiral() and dim != 2:
            raise ValueError(f"A chiral swimmer turns in a plane, and this run is {dim}-D. Leave out angular_velocity.")
        super().check_dimension(dim)

    def stationary_state(self, noise: Noise, dim: int) -> Columns:
        return dim**0.5 * noise.direction(dim)

    def free_step(self, state: Columns, u: Number, noise: Noise) -> tuple[Columns, Columns]:
        pieces = lax.stop_gradient(jnp.where(u < GAUSSIAN_STEP, jnp.clip(jnp.ceil(2 * u), 1, _PIECES), 1))

        def piece(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            after, distance = self._swim(carry[0], u / pieces, noise.stream(index))
            return after, carry[1] + distance

        return repeat(piece, (state, jnp.zeros_like(state)), pieces, at_most=_PIECES)

    def damped_step(self, state: Columns, weights: IncrementWeights, noise: Noise) -> tuple[Columns, Columns]:
        is_simple = len(state) == 2 and not self.is_chiral() and type(self).free_step is ActiveBrownian.free_step
        if not is_simple or jnp.ndim(weights.u):  # as in a population, where each particle has its own
            return super().damped_step(state, weights, noise)
        stepped = lax.cond(weights.u < _SHORT, _short_step, super().damped_step, state, weights, noise)
        return checkpoint_name(stepped, KEPT_NOISE)

    def _swim(self, state: Columns, u: Number, noise: Noise) -> tuple[Columns, Columns]:
        dim, turning = len(state), self.angular_velocity * self.tau
        if dim == 2:
            angle = safe_sqrt(2 * u) * noise.stream(0).normal(1)
            after = _turn_in_plane(state, angle + turning * u if self.is_chiral() else angle)
        else:
            after = _turn_in_space(state, u, noise.stream(0))
        after = after * lax.rsqrt(sum(row**2 for row in after) / dim)[None]  # rounding must not add up
        normal = noise.stream(1).normal(dim)
        if self.is_chiral():
            return after, turning_bridge(state, after, u, 1.0, turning, normal)
        return after, bridge(state, after, u, normal)


def _short_step(state: Columns, weights: IncrementWeights, noise: Noise) -> tuple[Columns, Columns]:
    """The same law at a third of the cost. One draw serves the bridge and the rest, and sines are series."""
    turn, normal = noise.normal_pair(2)
    angle = in_memory(safe_sqrt(2 * weights.u) * turn[0])
    square, (ends, spread) = angle * angle, bridge_weights(weights.u)
    cos = 1 - square * (1 / 2 - square * (1 / 24 - square / 720))
    sin = angle * (1 - square * (1 / 6 - square * (1 / 120 - square / 5040)))
    rescaled = 1.5 - (state[0] ** 2 + state[1] ** 2) / 4  # to first order, so that rounding does not add up
    after = jnp.stack(
        in_memory([rescaled * (cos * state[0] - sin * state[1]), rescaled * (cos * state[1] + sin * state[0])])
    )
    unforeseen = safe_sqrt((weights.free * spread) ** 2 + weights.rest**2)
    on_before, on_after, unforeseen = in_memory(
        (weights.before + weights.free * ends, weights.after + weights.free * ends, unforeseen)
    )
    return after, on_before * state + on_after * after + unforeseen * normal


def _turn_in_plane(state: Array, angle: Array) -> Array:
    cos, sin = in_memory((jnp.cos(angle), jnp.sin(angle)))
    return cos * state + sin * quarter_turn(state)


def _turn_in_space(state: Array, u: Array, noise: Noise) -> Array:
    """Turn by an angle with ⟨cos⟩ = exp(−u): diffusion on the sphere at small u, uniform at large."""
    drop = -2 * jnp.expm1(jnp.tanh(u / 2) * jnp.log(noise.stream(0).uniform(1)))  # 1 − cos
    sideways = jnp.cross(state, noise.stream(1).normal(3), axis=0)
    sideways = sideways * lax.rsqrt(sum(row**2 for row in sideways) / 3 + 1e-30)[None]
    return (1 - drop) * state + safe_sqrt(drop * (2 - drop)) * sideways
