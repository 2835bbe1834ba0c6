"""The driven law, which holds at any τ and pays with force.

The blur shrinks κ times faster than free particles spread: v(s) = σ²(κs), at the rate r = −½ dv/dt. The drift

    DΛ = (r + D_t) S(x, v) + c₀ S(x, v) + c₁ S(x, v + b)

carries the cloud along that path, and its last two terms cancel the self-propulsion (see `memory`).
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from activejax.base import checks
from activejax.base.compiling import set_up
from activejax.base.pytree import Scalar, as_arrays, is_traced, pytree, replace, static
from activejax.base.shapes import Columns, Number, PerParticle, Times
from activejax.densities.extent import Extent
from activejax.densities.target import extent_of
from activejax.laws import schedule
from activejax.laws.guided import GuidedLaw
from activejax.laws.memory import Memory, memory_along
from activejax.particles import Particle

_STEPS_OVER_SHIFTED = 2  # a fast path forgets few of its errors


@pytree
class Driven(GuidedLaw):
    drive: Any = None
    least_drive: Any = None  # that reaches the floor
    T: Any = None
    memory: Any = None
    is_chosen: bool = static(default=True)  # whether the drive is our own

    name = "driven"
    edge_blur = (0.1, 0.0)

    def for_run(self, particle: Particle, request: schedule.Request) -> Self:
        if request.paper:
            raise ValueError("The paper's schedule is for the paper's path. Leave it out, or use another method.")
        arguments = as_arrays((particle, request.drive, request.T))
        fields = _settled(extent_of(self.target), *arguments, self.target._has_edges)
        return replace(self, **fields, is_chosen=request.drive is None)

    def blur(self, particle: Particle, s: Scalar) -> Number:
        return particle.variance(self.drive * s)

    def _terms(self, particle: Particle, s: Array) -> tuple[Array, Array, Array, Array]:
        """The weight of S and its blur, for each of the two calls."""
        var, (direct, wider, gap) = self.blur(particle, s), self.memory.at(particle, s)
        return _pull(particle, self.drive, s) + direct, var, wider, var + gap

    def force(self, particle: Particle, x: Columns, s: Number) -> Columns:
        first, var, second, wider = self._terms(particle, s)
        return first * self.target._score(x, var) + second * self.target._score(x, wider)

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        first, var, second, wider = self._terms(particle, s)
        return -first * self.target._log_density(x, var) - second * self.target._log_density(x, wider)

    def stiffness(self, particle: Particle, s: Times, finest: Scalar) -> Times:
        first, var, second, wider = self._terms(particle, s)
        return particle.D * (first / (var + finest) + second / (wider + finest))

    def plan(self, particle: Particle, request: schedule.Request) -> schedule.Plan:
        steps = request.steps or _STEPS_OVER_SHIFTED * schedule.default_steps(self.target)
        if steps < 8:
            return super().plan(particle, request._replace(steps=steps, T=self.T))
        plan = super().plan(particle, request._replace(steps=steps - 2, T=self.T))
        return replace(plan, time_left=_with_early_steps(plan.time_left, as_arrays(particle.tau)))

    def effort(self, particle: Particle, gauges: Any) -> tuple[Any, Any]:
        return self.drive, super().effort(particle, gauges)[1]

    def advise_on_range(self, particle: Particle, extent: Extent) -> None:
        if not self.is_chosen and not is_traced(self) and self.drive < 0.6 * self.least_drive:
            checks.warn(
                f"A drive of {float(self.drive):.3g} is too low for this target and swimmer, so the samples will be "
                f"biased. Leave it out, or raise it to {float(self.least_drive):.3g}."
            )


def _pull(particle: Particle, drive: Array, s: Array) -> Array:
    """(r + D_t)/D."""
    thermal = particle.D_thermal / particle.D
    return drive * (particle._gamma(drive * s) + thermal) + thermal


def _least_drive(extent: Extent, particle: Particle, widest: Array, has_edges: bool) -> Array:
    """Two score calls cancel V exactly in a Gaussian. Elsewhere an error is left that falls as 1/κ² or so.

    It sets in as Dτ nears the finest variance, then grows with the number of e-folds of the blur's width that a
    velocity outlasts. The factors are the least that keep `benchmarks.driven` at the floor.
    """
    alpha = particle.D * particle.tau
    onset = 1 / (1 + jnp.minimum(0.2 * particle._tolerance * extent.feature / alpha, 1e6) ** 2)
    efolds = jnp.arcsinh(lax.rsqrt(extent.feature / alpha + extent.feature / widest))
    # Thermal noise speeds the path up by itself, and makes the cloud forget.
    thermal, typical = particle.D_thermal / particle.D, jnp.sqrt(extent.feature) * jnp.sqrt(extent.spread())
    mixing = jnp.sqrt(1 + thermal + 6 * thermal**2 * alpha / typical)
    return 1 + onset * (29 + efolds if has_edges else 11.5 + 0.6 * efolds) / mixing


@set_up(4)
def _settled(extent: Extent, particle: Particle, drive: Any, T: Any, has_edges: bool) -> dict[str, Array | Memory]:
    widest = schedule.START_BLUR * extent.spread()
    least = _least_drive(extent, particle, widest, has_edges)
    drive = least if drive is None else drive
    T = particle._time_to_spread(widest) / drive if T is None else T
    memory = memory_along(
        particle, T, extent.finest, lambda s: particle.variance(drive * s), lambda s: _pull(particle, drive, s), drive
    )
    return {"drive": drive, "least_drive": least, "T": T, "memory": memory}


@set_up()
def _with_early_steps(time_left: Array, tau: Array) -> Array:
    """The self-propulsion's share of the force builds up in the first few τ, which one long step would miss."""
    first = time_left[0] - time_left[1]
    early = jnp.stack([jnp.clip(1.5 * tau, 1e-3 * first, first / 3), jnp.clip(6 * tau, 2e-3 * first, 2 * first / 3)])
    return jnp.concatenate([time_left[:1], time_left[0] - early, time_left[1:]])
