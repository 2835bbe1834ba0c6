"""Find the frame that holds a pattern, by gradients through short stretches of a simulation that never restarts.

The cloud stays near the frame's steady state. Long paths would add only noise, since their gradients grow without
bound wherever a particle chooses between two ways. Light acts so locally that it needs no gradients at all, and the
time goes into more particles.
"""

import functools
import operator
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.shapes import Values
from activejax.base.threads import on_all_cores
from activejax.control.design import raster
from activejax.control.design.apparatus import Apparatus
from activejax.control.design.pattern import Pattern
from activejax.engine.dynamics import Dynamics, Particles
from activejax.engine.planning import on_plan
from activejax.engine.step_table import row_of
from activejax.laws.frames import frames_law
from activejax.particles import Particle
from activejax.particles.noise import Noise, keeping_noise
from activejax.planners.base import Plan
from activejax.planners.starts import GivenStart, Start
from activejax.solvers.heun import Heun

ROUNDS = 450
_GROUPS, _GROUP = 2, 2048  # particles, of which each group runs on a core
_STRETCHES, _STEPS = 4, 10  # in a round. The cloud is judged at the end of each stretch
_RATE = 0.04  # the change in a round, as a share of the limits
_MOMENTUM = 0.7
_EMPTY = 0.7  # the cost of a particle where the target has none, over that of doubling the density

Signal = tuple[Array, Array, Particles]  # from one group: that gradient, where it was seen, and where it ended


class Setting(NamedTuple):
    apparatus: Apparatus
    pattern: Pattern
    particle: Particle

    def still(self, frame: Array, h: Array, start: Start) -> Dynamics:
        """One step of length h under a frame that stays."""
        felt = raster.blurred(self.pattern.cells, frame, self.apparatus.blur)
        law = frames_law(self.pattern.cells, felt[None], jnp.zeros(0, frame.dtype), vars(self.apparatus))
        return on_plan(law, self.particle, Plan(jnp.stack([h, 0 * h]), start, Heun()))


class Search(NamedTuple):
    frame: Array
    mean: Array  # of the later frames, in which their noise cancels
    velocity: Array
    size: Array  # of recent steps
    shares: Array  # of the cloud in each cell, over recent rounds
    tension: Array
    clouds: tuple[Particles, ...]


def advanced(still: Dynamics, cloud: Particles, noise: Noise) -> Particles:
    return still.advanced(cloud, jnp.ones((), np.int32), row_of(still.table, 1), noise)[0]


def rounds_for(apparatus: Apparatus) -> int:
    return ROUNDS if apparatus.needs_gradients else max(ROUNDS // 2, 1)


def _ids(apparatus: Apparatus) -> np.ndarray:
    return np.arange(_GROUPS * _GROUP * (1 if apparatus.needs_gradients else 8), dtype=np.uint32).reshape(_GROUPS, -1)


@jax.jit
def begun(setting: Setting, frame: Array, draws: Array, seed: Array) -> Search:
    apparatus, pattern, _ = setting
    frame, tension = apparatus.limited(pattern.cells, frame, None, 60)
    still = setting.still(frame, jnp.zeros((), frame.dtype), GivenStart(draws))
    clouds = jax.vmap(lambda ids: still.placed(Noise(seed, ids), Noise(seed, ids)))(_ids(apparatus))
    apart = tuple(jax.tree.map(operator.itemgetter(group), clouds) for group in range(_GROUPS))
    return Search(frame, frame, 0 * frame, 0 * frame.sum(), pattern.masses, tension, apart)


@jax.jit
def _signal(setting: Setting, h: Array, frame: Array, shares: Array, cloud: Particles, noise: Noise) -> Signal:
    """The gradient of Σ |gap(k)|²/√(k² + k₀²), and of the mass that is where the target has none.

    The gap is the cloud's density less the target's.
    """
    apparatus, pattern, _ = setting

    def loss(frame: Array) -> tuple[Array, tuple[Array, Particles]]:
        still = setting.still(frame, h, GivenStart(cloud.x.T))

        @keeping_noise
        def step(state: Particles, index: Array) -> tuple[Particles, Array]:
            state = advanced(still, state, noise.at_step(index))
            return state, state.x

        last, path = lax.scan(step, cloud, jnp.arange(_STRETCHES * _STEPS))
        seen = raster.histogram(pattern.cells, jnp.concatenate(lax.stop_gradient(path)[::2], axis=1))
        gap = (shares + seen) / 2 - pattern.masses
        cost = raster.filtered(pattern.cells, gap, lambda squares: lax.rsqrt(squares * pattern.width**2 + 0.1))
        # That alone would trade a halo outside an edge for a rim inside it, and count neither.
        cost += _EMPTY * jnp.sum(pattern.masses**2) * jnp.exp(-10 * pattern.masses / jnp.sum(pattern.masses**2))
        judged = jnp.concatenate(path[2 * _STEPS - 1 :: _STEPS], axis=1)
        return raster.at(pattern.cells, cost * cost.size, judged).mean(), (seen, last)

    if not apparatus.needs_gradients:
        seen, last = loss(frame)[1]
        return seen - pattern.masses, seen, last
    gradient, (seen, last) = jax.grad(loss, has_aux=True)(frame)
    return gradient, seen, last


@jax.jit
def _improved(setting: Setting, search: Search, parts: list[Signal], index: Array, rounds: Array) -> Search:
    (apparatus, pattern, particle), (signals, seen, clouds) = setting, zip(*parts, strict=True)
    direction, size = apparatus.descent(pattern, particle, search.frame, jnp.nan_to_num(sum(signals) / len(signals)))
    typical, averaged = search.size, 0.6
    if size is not None:
        typical, averaged = jnp.where(index > 0, 0.9 * typical + 0.1 * jnp.minimum(size, 9 * typical), size), 0.2
        direction *= lax.rsqrt(jnp.maximum(typical, size / 4) + 1e-37)
    velocity = _MOMENTUM * search.velocity + (1 - _MOMENTUM) * direction
    rate = _RATE * jnp.minimum(25 * index / rounds, 1) * (1.05 - index / rounds)
    moved = apparatus.moved(search.frame, -rate * velocity)
    frame, tension = apparatus.limited(pattern.cells, moved, search.tension, 4)
    mean = search.mean + (frame - search.mean) / jnp.maximum(index - (1 - averaged) * rounds, 1)
    return Search(frame, mean, velocity, typical, 0.6 * search.shares + 0.4 * sum(seen) / len(seen), tension, clouds)


def searched(setting: Setting, h: Values, search: Search, seed: np.ndarray, first: int) -> Iterator[Search]:
    """After each round from the first on."""
    rounds = rounds_for(setting.apparatus)
    for index in range(first, rounds):
        own = seed + np.array([0, 1 + index * _STRETCHES * _STEPS], np.uint32)
        work = functools.partial(_signal, setting, h, search.frame, search.shares)
        noises = [Noise(own, ids) for ids in _ids(setting.apparatus)]
        parts = list(map(work, search.clouds, noises)) if index == first else on_all_cores(work, search.clouds, noises)
        yield (search := _improved(setting, search, parts, *np.array([index, rounds], h.dtype)))
