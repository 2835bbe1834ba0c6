"""The energy that a run costs, summed along each path. All are in energy over the drag, with U = D·𝒱.

work = ∫ ∂U/∂t dt        active work = ∫ V∘dX        heat = work + active work − Δ(U + kinetic + pair energy)
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from activejax.base import checks
from activejax.base.pytree import as_arrays, held_fixed, is_traced
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.base.time_grids import subdivided
from activejax.engine.dynamics import Dynamics, Particles
from activejax.engine.planning import on_grid
from activejax.engine.scan import Moment, Observer
from activejax.laws.base import ForceLaw
from activejax.particles.integrals import free_spread, safe_ratio
from activejax.planners.base import cut

_LONGEST_STEP = 0.2  # of the time in which a velocity changes. The active work then errs by under 0.5%
_FEWEST_STEPS = 384  # with which the work of the built-in laws is within 0.5%
_MOST_STEPS = 2**15


class Energies(NamedTuple):
    work: PerParticle
    active_work: PerParticle
    heat: PerParticle


class _Sums(NamedTuple):
    work: PerParticle
    active_work: PerParticle
    first_energy: PerParticle
    shown: Number  # the time left whose potential was on in the last step


def fine_enough(dynamics: Dynamics, may_add_steps: bool) -> Dynamics:
    """The same run, on steps over which its sums are accurate."""
    if not isinstance(dynamics.law, ForceLaw):
        raise ValueError(f"Energetics need a potential, and {dynamics.law.name} has none. Use a force law.")
    dynamics.law.require_potential()
    time_left, parts = dynamics.plan.time_left, math.ceil(_FEWEST_STEPS / dynamics.steps)
    times, swimmer = held_fixed((time_left, dynamics.swimmer))
    if is_traced((times, swimmer)):
        return on_grid(dynamics, subdivided(time_left, parts)) if may_add_steps and parts > 1 else dynamics
    fastest = max(float(abs(kind.velocity_correlation().rate())) for _, kind in swimmer.shares_and_kinds())
    needed = -np.diff(np.asarray(times, float)) * fastest / _LONGEST_STEP
    allowed = np.minimum(needed, _MOST_STEPS / len(needed) if needed.sum() > _MOST_STEPS else np.inf)
    if (needed / (np.maximum(allowed, 1) if may_add_steps else 1)).max() > 1 / _LONGEST_STEP:
        checks.warn(
            "Some steps are longer than a velocity lasts. The means of active_work and heat hold, but each "
            "particle's own is too noisy. For those, give more steps, or a shorter T."
        )
    finer = cut(time_left, np.maximum(allowed, parts)) if may_add_steps else time_left
    return dynamics if finer is time_left else on_grid(dynamics, as_arrays(finer))


class Ledger(Observer):
    def begun(self, dynamics: Dynamics, particles: Particles) -> _Sums:
        T = dynamics.plan.time_left[0]
        energy = _energy(dynamics, particles, T)
        return _Sums(jnp.zeros_like(energy), jnp.zeros_like(energy), energy, T)

    def seen(self, dynamics: Dynamics, state: _Sums, moment: Moment) -> tuple[_Sums, None]:
        """The potential is taken to switch at the start of a step to that of its middle, which is exact for frames."""
        before, after, interval = moment.before, moment.after, moment.step.interval
        middle, h = (interval.s0 + interval.s1) / 2, interval.s0 - interval.s1
        work = _potential(dynamics, before.x, middle) - _potential(dynamics, before.x, state.shown)
        first, last = (dynamics.observed(particles, middle)[1] for particles in (before, after))
        active = (first + last) / 2 * (after.x - before.x) + _roughness(dynamics, before, h) * (last - first) ** 2
        return _Sums(state.work + work, state.active_work + active.sum(axis=0), state.first_energy, middle), None

    @staticmethod
    def closed(dynamics: Dynamics, sums: _Sums, particles: Particles) -> Energies:
        end = dynamics.plan.time_left[-1]
        work = sums.work + _potential(dynamics, particles.x, end) - _potential(dynamics, particles.x, sums.shown)
        stored = _energy(dynamics, particles, end) - sums.first_energy
        return Energies(work, sums.active_work, work + sums.active_work - stored)


def _roughness(dynamics: Dynamics, cloud: Particles, h: Number) -> Values:
    """The weight of |ΔV|² that makes up for what the mean of a step's two velocities misses. It tends to h/4."""
    swimmer, inertia = dynamics.swimmer, dynamics.law.propulsion().inertia(dynamics.swimmer, cloud.propulsion)

    def of(kind: Values, _: None) -> Values:
        memory = kind.velocity_correlation()._replace(inertia=0.0).diffusivity() / kind.rms_thrust() ** 2
        return memory * safe_ratio(free_spread(h / memory), -2 * jnp.expm1(-h / memory))

    weight = swimmer.for_each(cloud.propulsion.kinds, of)
    if inertia is None:
        return weight
    return weight * (1 - 2 * safe_ratio(free_spread(h / inertia), (h / inertia) ** 2))  # a heavy body follows less


def _potential(dynamics: Dynamics, x: Columns, s: Number) -> PerParticle:
    assert isinstance(dynamics.law, ForceLaw)
    return dynamics.particle.D * dynamics.law.potential(dynamics.particle, x, s)


def _energy(dynamics: Dynamics, cloud: Particles, s: Number) -> PerParticle:
    energy = _potential(dynamics, cloud.x, s)
    if dynamics.interaction is not None:
        energy += dynamics.interaction.energies(cloud.x, dynamics.law.space().periodic_axes)
    if (inertia := dynamics.law.propulsion().inertia(dynamics.swimmer, cloud.propulsion)) is not None:
        energy += jnp.sum((cloud.propulsion.momentum + cloud.memory.momentum) ** 2 / (2 * inertia), axis=0)
    return energy
