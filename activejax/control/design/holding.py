"""Find the frame that holds a pattern, by gradients through short stretches of a simulation that never restarts.

The cloud stays near the frame's steady state. Long paths would add only noise, since their gradients grow without
bound wherever a particle chooses between two ways. Light acts so locally that it needs no gradients at all, and the
time goes into more particles.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.threads import on_all_cores
from activejax.control.design import fields
from activejax.control.design.apparatus import Apparatus
from activejax.control.design.pattern import Pattern
from activejax.laws.base import State
from activejax.laws.frames import Shown, shown
from activejax.laws.schedule import Plan
from activejax.laws.starts import GivenStart
from activejax.laws.stepping import heun
from activejax.particles import Particle
from activejax.particles.noise import KEPT_NOISE, Noise

ROUNDS = 450
_GROUPS, _GROUP = 2, 2048  # particles, of which each group runs on a core
_STRETCHES, _STEPS = 4, 10  # in a round. The cloud is judged at the end of each stretch
_RATE = 0.04  # the change in a round, as a share of the limits
_MOMENTUM = 0.7
_EMPTY = 0.7  # the cost of a particle where the target has none, over that of doubling the density


class Search(NamedTuple):
    frame: Array
    mean: Array  # of the later frames, in which their noise cancels
    velocity: Array
    size: Array  # of recent steps
    shares: Array  # of the cloud in each cell, over recent rounds
    tension: Any
    clouds: tuple[State, ...]


def still(apparatus: Apparatus, pattern: Pattern, frame: Array) -> Shown:
    felt = fields.blurred(pattern.chamber, frame, apparatus.blur)
    return shown(pattern.chamber, felt[None], jnp.zeros(0, frame.dtype), vars(apparatus))


def advanced(method: Shown, particle: Particle, state: State, h: Array, noise: Noise) -> State:
    return method.step(particle, state, heun(h, jnp.zeros_like(h)), noise)[0]


def rounds_for(apparatus: Apparatus) -> int:
    return ROUNDS if apparatus._needs_gradients else max(ROUNDS // 2, 1)


def _ids(apparatus: Apparatus, group: int) -> np.ndarray:
    size = _GROUP if apparatus._needs_gradients else 8 * _GROUP
    return np.arange(group * size, (group + 1) * size, dtype=np.uint32)


@jax.jit
def begun(
    apparatus: Apparatus, pattern: Pattern, particle: Particle, frame: Array, draws: Array, seed: Array
) -> Search:
    frame, tension = apparatus._limited(pattern.chamber, frame, None, 60)
    plan = Plan(jnp.zeros(1, frame.dtype), GivenStart(draws))
    method = still(apparatus, pattern, frame)
    clouds = jax.vmap(lambda ids: method.start(particle, plan, Noise(seed, ids)))(
        np.stack([_ids(apparatus, group) for group in range(_GROUPS)])
    )
    apart = tuple(jax.tree.map(lambda part: part[group], clouds) for group in range(_GROUPS))  # noqa: B023
    return Search(frame, frame, 0 * frame, 0 * frame.sum(), pattern.masses, tension, apart)


@jax.jit
def _signal(
    apparatus: Apparatus,
    pattern: Pattern,
    particle: Particle,
    h: Array,
    frame: Array,
    shares: Array,
    cloud: State,
    noise: Noise,
) -> tuple[Array, Array, State]:
    """The gradient of Σ |gap(k)|²/√(k² + k₀²), and of the mass that is where the target has none.

    The gap is the cloud's density less the target's.
    """

    def loss(frame: Array) -> tuple[Array, tuple[Array, State]]:
        method = still(apparatus, pattern, frame)

        @functools.partial(
            jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(KEPT_NOISE)
        )
        def step(state: State, index: Array) -> tuple[State, Array]:
            state = advanced(method, particle, state, h, noise.at_step(index))
            return state, state.x

        last, path = lax.scan(step, cloud, jnp.arange(_STRETCHES * _STEPS))
        seen = fields.histogram(pattern.chamber, jnp.concatenate(lax.stop_gradient(path)[::2], axis=1))
        gap = (shares + seen) / 2 - pattern.masses
        cost = fields.filtered(pattern.chamber, gap, lambda squares: lax.rsqrt(squares * pattern.width**2 + 0.1))
        # That alone would trade a halo outside an edge for a rim inside it, and count neither.
        cost += _EMPTY * jnp.sum(pattern.masses**2) * jnp.exp(-10 * pattern.masses / jnp.sum(pattern.masses**2))
        judged = jnp.concatenate(path[2 * _STEPS - 1 :: _STEPS], axis=1)
        return fields.at(pattern.chamber, cost * cost.size, judged).mean(), (seen, last)

    if not apparatus._needs_gradients:
        seen, last = loss(frame)[1]
        return seen - pattern.masses, seen, last
    gradient, (seen, last) = jax.grad(loss, has_aux=True)(frame)
    return gradient, seen, last


@jax.jit
def _improved(
    apparatus: Apparatus, pattern: Pattern, particle: Particle, search: Search, parts: Any, index: Array, rounds: Array
) -> Search:
    signals, seen, clouds = zip(*parts, strict=True)
    direction, size = apparatus._descent(pattern, particle, search.frame, jnp.nan_to_num(sum(signals) / len(signals)))
    typical, averaged = search.size, 0.6
    if size is not None:
        typical, averaged = jnp.where(index > 0, 0.9 * typical + 0.1 * jnp.minimum(size, 9 * typical), size), 0.2
        direction *= lax.rsqrt(jnp.maximum(typical, size / 4) + 1e-37)
    velocity = _MOMENTUM * search.velocity + (1 - _MOMENTUM) * direction
    rate = _RATE * jnp.minimum(25 * index / rounds, 1) * (1.05 - index / rounds)
    frame, tension = apparatus._limited(
        pattern.chamber, apparatus._moved(search.frame, -rate * velocity), search.tension, 4
    )
    mean = search.mean + (frame - search.mean) / jnp.maximum(index - (1 - averaged) * rounds, 1)
    return Search(frame, mean, velocity, typical, 0.6 * search.shares + 0.4 * sum(seen) / len(seen), tension, clouds)


def searched(
    setting: tuple[Apparatus, Pattern, Particle],
    h: Any,
    search: Search,
    seed: np.ndarray,
    first: int,
    after_round: Callable[[int, Search], None],
) -> Search:
    apparatus = setting[0]
    for index in range(first, rounds_for(apparatus)):
        own = seed + np.array([0, 1 + index * _STRETCHES * _STEPS], np.uint32)
        work = functools.partial(_signal, *setting, h, search.frame, search.shares)
        noises = [Noise(own, _ids(apparatus, group)) for group in range(_GROUPS)]  # type: ignore[arg-type]
        parts = list(map(work, search.clouds, noises)) if index == first else on_all_cores(work, search.clouds, noises)
        search = _improved(*setting, search, parts, *np.array([index, rounds_for(apparatus)], h.dtype))
        after_round(index + 1, search)
    return search
