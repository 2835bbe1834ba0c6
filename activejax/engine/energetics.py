"""The energy that a run costs, summed along each path. All are in energy over the drag, with U = D·𝒱.

work = ∫ ∂U/∂t dt        force work = ∫ drift∘dX = work − ΔU        control cost = ∫ |drift|² dt
active work = ∫ V∘dX        heat = force work + active work + ∫ flow∘dX − Δ(kinetic + pair energy)
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from activejax.base import checks
from activejax.base.compiling import as_numpy
from activejax.base.pytree import as_arrays, held_fixed, is_traced
from activejax.base.shapes import Columns, Number, PerParticle
from activejax.base.time_grids import subdivided
from activejax.engine.active_work import active_work
from activejax.engine.dynamics import Dynamics, Particles
from activejax.engine.planning import on_grid
from activejax.engine.scan import Moment, Observer
from activejax.laws.base import ForceLaw
from activejax.planners.base import cut

_LONGEST_STEP = 0.2  # of the time in which a velocity changes. The active work then errs by under 0.5%
_FEWEST_STEPS = 384  # with which the work of the built-in laws is within 0.5%
_MOST_STEPS, _MOST_IF_HEAVY = 2**9, 2**15  # that are added for that. Only with inertia does it take short steps


class Energies(NamedTuple):
    work: PerParticle
    active_work: PerParticle
    heat: PerParticle
    control_cost: PerParticle
    force_work: PerParticle


class _Sums(NamedTuple):
    energies: Energies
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
    fastest = max(float(abs(kind.velocity_correlation().rate())) for _, kind in as_numpy(swimmer).shares_and_kinds())
    needed = -np.diff(np.asarray(times, float)) * fastest / _LONGEST_STEP
    most = _MOST_IF_HEAVY if swimmer.is_heavy() else _MOST_STEPS
    allowed = np.minimum(needed, most / len(needed) if needed.sum() > most else np.inf)
    if swimmer.is_heavy() and (needed / (np.maximum(allowed, 1) if may_add_steps else 1)).max() > 1 / _LONGEST_STEP:
        checks.warn(
            "Some steps are longer than a velocity lasts. The means of active_work and heat hold, but each "
            "particle's own is too noisy. For those, give more steps, or a shorter T."
        )
    finer = cut(time_left, np.maximum(allowed, parts)) if may_add_steps else time_left
    return dynamics if finer is time_left else on_grid(dynamics, as_arrays(finer))


class Ledger(Observer):
    def begun(self, dynamics: Dynamics, particles: Particles) -> _Sums:
        stored = _stored(dynamics, particles)
        return _Sums(Energies(0 * stored, 0 * stored, stored, 0 * stored, 0 * stored), dynamics.plan.time_left[0])

    def seen(self, dynamics: Dynamics, state: _Sums, moment: Moment) -> tuple[_Sums, None]:
        """The potential is taken to switch at the start of a step to that of its middle, which is exact for frames."""
        interval, chamber = moment.step.interval, dynamics.space().chamber
        middle, h = (interval.s0 + interval.s1) / 2, interval.s0 - interval.s1
        before, move = _seen_by_law(dynamics, moment.before.x), moment.after.x - moment.before.x
        ends = jnp.stack([before, before + move])
        first, last, earlier = (
            _potential(dynamics, x, s) for x, s in ((ends[0], middle), (ends[1], middle), (ends[0], state.shown))
        )
        drifts = lax.map(lambda x: dynamics.law.drift(dynamics.particle, x, middle), ends)
        others = sum(dynamics.other_drift(one.x, one.pushed) for one in (moment.before, moment.after)) / 2
        active = active_work(dynamics, moment, h * (drifts.mean(axis=0) + others) + moment.stopped)
        heat = first - last + active
        if chamber is not None and chamber.velocities is not None:
            heat += jnp.sum(chamber.flow_at(before + move / 2) * move, axis=0)
        added = Energies(first - earlier, active, heat, h * jnp.sum(drifts**2, axis=(0, 1)) / 2, first - last)
        return _Sums(jax.tree.map(jnp.add, state.energies, added), middle), None

    @staticmethod
    def closed(dynamics: Dynamics, sums: _Sums, particles: Particles) -> Energies:
        x, (work, _, heat, *_) = _seen_by_law(dynamics, particles.x), sums.energies
        work += _potential(dynamics, x, dynamics.plan.time_left[-1]) - _potential(dynamics, x, sums.shown)
        return sums.energies._replace(work=work, heat=heat - _stored(dynamics, particles))


def _seen_by_law(dynamics: Dynamics, x: Columns) -> Columns:
    return x if dynamics.chamber is None else dynamics.chamber.wrapped(x)


def _potential(dynamics: Dynamics, x: Columns, s: Number) -> PerParticle:
    assert isinstance(dynamics.law, ForceLaw)
    return dynamics.particle.D * dynamics.law.potential(dynamics.particle, x, s)


def _stored(dynamics: Dynamics, cloud: Particles) -> PerParticle:
    """In pair forces and in motion."""
    energy = jnp.zeros_like(cloud.x[0])
    if dynamics.interaction is not None:
        energy += dynamics.interaction.energies(cloud.x, dynamics.space().periodic_axes)
    if (inertia := dynamics.law.propulsion().inertia(dynamics.swimmer, cloud.propulsion)) is not None:
        energy += jnp.sum((cloud.propulsion.momentum + cloud.memory.momentum) ** 2 / (2 * inertia), axis=0)
    return energy
