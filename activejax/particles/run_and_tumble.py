"""The run-and-tumble particle."""

import jax.numpy as jnp
from jax import Array, lax

from activejax.base import checks
from activejax.base.loops import repeat
from activejax.base.pytree import pytree
from activejax.base.shapes import Columns, Number
from activejax.particles.base import GAUSSIAN_STEP, BuiltInSwimmer
from activejax.particles.integrals import free_spread, safe_sqrt
from activejax.particles.noise import Noise
from activejax.storage.registry import stored

_MOST_RUNS = 8  # drawn in a step, besides the first and the last
_RUNS_PER_TAU = 1.5  # more than the mean of 1, so that few particles have time left over
_ONE_TUMBLE = 0.1  # in units of τ: a shorter step hardly ever has a second tumble
_ONE_FLIGHT = 2.0  # in units of τ: a lump of runs shorter than this is more like one flight than like a Gaussian


@stored("run-and-tumble")
@pytree
class RunAndTumble(BuiltInSwimmer):
    """A particle of constant speed √(dim·D/τ) that picks a new direction, uniformly, at the rate 1/τ.

    For 1 to 3 dimensions.

    Args:
        tau, D, D_thermal, inertia: as for `AOUP`.
    """

    name = "run-and-tumble"
    allowed_dims = (1, 2, 3)
    tau_tolerance = 0.5  # a fixed speed adds an error of first order in τ

    @classmethod
    def from_speed(
        cls, speed: float, tumble_rate: float, dim: int, D_thermal: float = 0.0, *, inertia: float = 0.0
    ) -> "RunAndTumble":
        """From a speed (length/time) and tumbles per time. In 1-D, half the tumbles are reversals.

        Args:
            speed: in length/time.
            tumble_rate: tumbles per unit of time.
            dim: the number of dimensions that it swims in.
            D_thermal: the diffusivity of added white noise.
            inertia: the mass over the drag.
        """
        tau = 1 / checks.positive("tumble_rate", tumble_rate)
        dim = checks.count("dim", dim, most=3)
        return cls(tau, checks.positive("speed", speed) ** 2 * tau / dim, D_thermal, inertia=inertia)

    def stationary_state(self, noise: Noise, dim: int) -> Columns:
        return dim**0.5 * noise.direction(dim)

    def free_step(self, state: Columns, u: Number, noise: Noise) -> tuple[Columns, Columns]:
        """Draw the first, the last and up to eight more runs exactly, and lump the rest together."""
        dim = len(state)
        waits = -jnp.log(noise.stream(0).uniform(2))
        first = jnp.minimum(waits[:1], u)
        last = jnp.minimum(waits[1:], u - first)
        after = jnp.where(first < u, self.stationary_state(noise.stream(1), dim), state)
        rest, distance = u - first - last, first * state + last * after

        def run(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rest, distance = carry
            draws = noise.stream(2).stream(index)
            duration = jnp.minimum(-jnp.log(draws.stream(0).uniform(1)), rest)
            return rest - duration, distance + duration * self.stationary_state(draws.stream(1), dim)

        runs = jnp.where((u > _ONE_TUMBLE) & (u < GAUSSIAN_STEP), jnp.ceil(_RUNS_PER_TAU * u), 0)
        rest, distance = repeat(run, (rest, distance), runs, at_most=_MOST_RUNS)
        # The lump has the exact variance: one straight flight when short, a Gaussian when long.
        normal = noise.stream(3).normal(dim)
        flight = normal * lax.rsqrt(sum(row**2 for row in normal) / dim)[None]
        return after, distance + safe_sqrt(2 * free_spread(rest)) * jnp.where(rest < _ONE_FLIGHT, flight, normal)
