"""The steps that a pair force needs, from its shape and from how hard swimmers can press into it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.compiling import jit_for
from activejax.base.pytree import as_arrays, held_fixed, known, replace
from activejax.base.shapes import Values
from activejax.base.threads import in_background
from activejax.base.time_grids import subdivided
from activejax.laws.base import Law
from activejax.particles import Pairs, Particle
from activejax.particles.equivalents import aoup_of, plain_equivalent, time_to_move
from activejax.particles.noise import Noise
from activejax.planners.base import ROUNDING, Plan, Request, no_longer_than

_DISTANCES, _DECADES = 4096, 6  # a fine look at a potential whose scale is not known
_FELT = 0.5  # of the speed at which free particles cover a distance. A weaker force hardly holds them up there
_PRESSING = 2.5  # times the swimming speed: the force with which a swimmer presses, with others behind it
_HOT = 6  # times the diffusivity: an energy that diffusion seldom climbs
_MOVES_IN_A_CORE = 8  # r.m.s. moves of one step. So no Gaussian move is ever as long as the core is wide
_MOVES_IF_SOFT = 2  # which see a force that particles pass through anyway
_STABLE = 0.9  # stiffness × step. Heun's rule with one evaluation is stable up to 1
_MOST_STEPS, _FEWEST_IF_TRACED = 2**22, 256  # the table of the first takes 300 MB
_PLACES, _TIMES = 256, 33  # at which the top speed is looked for


class Contact(NamedTuple):
    longest_step: Values
    core: Values  # the range of a repulsion that swimmers cannot pass through; or infinity


def for_pairs(plan: Plan, law: Law, swimmer: Particle, request: Request) -> Plan:
    """With steps that no particle passes through another in, and with a watch on them."""
    assert request.interaction is not None
    _advise_on_cutoff(request.interaction, law.space().within(request.chamber).periodic_axes)
    paced = (law, plan) if law.propulsion().has_gain else None
    parts = held_fixed((request.interaction, swimmer, paced))
    work = functools.partial(jit_for(0, _contact, 3), *as_arrays(parts), law.dim)
    contact = work() if known(parts) is None else in_background(work).result()  # which knows nothing of a user's jit
    if request.steps is None and (step := known((contact.longest_step, plan.time_left))) is not None:
        plan = no_longer_than(plan, float(step[0]), _MOST_STEPS)
    elif request.steps is None:
        plan = replace(plan, time_left=subdivided(plan.time_left, -(-_FEWEST_IF_TRACED // (len(plan.time_left) - 1))))
    return replace(plan, core=contact.core)


def _contact(pairs: Pairs, swimmer: Particle, paced: tuple[Law, Plan] | None, dim: int) -> Contact:
    plain = plain_equivalent(swimmer)
    plain = plain if paced is None else aoup_of(plain.tau, plain.D * _top_gain(*paced) ** 2, plain.D_thermal)
    if pairs.cutoff is None:
        r = jnp.logspace(-_DECADES, _DECADES, 2 * _DISTANCES)
    else:
        r = pairs.cutoff * jnp.logspace(-_DECADES, -1e-5, _DISTANCES)
    energy, push, stiffness = (jnp.nan_to_num(one, posinf=1e30) for one in pairs.profile(r))
    is_felt = abs(push) > _FELT * r / time_to_move(plain, r)
    first = jnp.argmax(is_felt)
    is_beyond = (r > r[first]) & ~(is_felt & (jnp.sign(push) == jnp.sign(push[first])))
    edge = jnp.argmax(is_beyond.at[-1].set(True))

    climbed, is_inside = energy - energy[edge], r <= r[edge]
    is_too_hard = (push > _PRESSING * dim**0.5 * plain.rms_thrust()) | (climbed > _HOT * (plain.D + plain.D_thermal))
    stops = is_inside & is_too_hard & (climbed > _HOT * plain.D_thermal)
    deepest = jnp.argmax(jnp.where(stops.any(), jnp.where(stops, r, 0), jnp.where(is_inside, push, -np.inf)))
    # A packing's stiffest mode has the stiffness of 2 contacts in a pair, 4 in a chain, 6 in a plane and 8 in space.
    packed = 2 * jnp.where(stops.any(), min(pairs.size - 1, dim + 1), 1) * jnp.maximum(stiffness[deepest], 0)
    moves = jnp.where(stops.any(), _MOVES_IN_A_CORE, _MOVES_IF_SOFT)
    step = jnp.minimum(time_to_move(plain, r[edge] / moves), _STABLE / (packed + 1e-30))
    return Contact(jnp.where(is_felt.any(), step, np.inf), jnp.where(is_felt.any() & stops.any(), r[edge], np.inf))


def _top_gain(law: Law, plan: Plan) -> Array:
    x = plan.start.place(Noise(jnp.zeros(2, np.uint32), jnp.arange(_PLACES, dtype=np.uint32)))
    times = jnp.linspace(plan.time_left[0], plan.time_left[-1], _TIMES)
    return abs(jax.vmap(functools.partial(law.propulsion().gain_at, x))(times)).max() + 1e-6


def _advise_on_cutoff(pairs: Pairs, periodic_axes: Values) -> None:
    if pairs.cutoff is None or periodic_axes is None or (plain := known((pairs.cutoff, periodic_axes))) is None:
        return
    periods = np.asarray(plain[1])[1]
    if float(plain[0]) > (half := periods[periods > 0].min(initial=np.inf) / 2) * (1 + ROUNDING):
        checks.warn(
            "The cutoff is more than half the period, and a particle feels only the nearest image of another. "
            f"So some forces are left out. Enlarge the box, or lower the cutoff to {half:.3g}."
        )
