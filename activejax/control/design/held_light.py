"""Find the light that holds a pattern, by Newton's steps on a cloud that never restarts.

Light acts so locally that the excess of density in a place tells how to change the speed there.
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
from activejax.control.design.apparatus import Projector
from activejax.control.design.pattern import Pattern
from activejax.engine.dynamics import Dynamics, Particles
from activejax.engine.planning import on_plan
from activejax.engine.step_table import row_of
from activejax.laws.chamber import Chamber
from activejax.laws.frames import frames_law
from activejax.particles import Particle
from activejax.particles.noise import Noise
from activejax.planners.base import Plan
from activejax.planners.starts import GivenStart, Start
from activejax.solvers.heun import Heun

ROUNDS = 225  # several times 1/_RATE, so that the search settles before it is averaged
_GROUPS, _GROUP = 2, 16_384  # particles, of which each group runs on a core
_STEPS = 40  # in a round
_RATE = 0.04  # of Newton's step, in a round
_MOMENTUM = 0.7  # evens out the particles' noise over a few rounds
_AVERAGED = 0.6  # of the rounds, the last
_IDS = np.arange(_GROUPS * _GROUP, dtype=np.uint32).reshape(_GROUPS, -1)

Signal = tuple[Array, Particles]  # from one group: where it was seen, and where it ended


class Setting(NamedTuple):
    apparatus: Projector
    pattern: Pattern
    particle: Particle
    chamber: Chamber | None = None

    def still(self, frame: Array, h: Array, start: Start) -> Dynamics:
        """One step of length h under a frame that stays."""
        felt = raster.blurred(self.pattern.cells, frame, self.apparatus.blur)
        law = frames_law(
            self.pattern.cells, felt[None], jnp.zeros(0, frame.dtype), vars(self.apparatus), chamber=self.chamber
        )
        return on_plan(law, self.particle, Plan(jnp.stack([h, 0 * h]), start, Heun()))


class Search(NamedTuple):
    frame: Array
    mean: Array  # of the later frames, in which their noise cancels
    velocity: Array
    size: Array  # unused, but part of a checkpoint
    shares: Array  # of the cloud in each cell, in the last round
    tension: Array  # the general brightness
    clouds: tuple[Particles, ...]


def advanced(still: Dynamics, cloud: Particles, noise: Noise) -> Particles:
    return still.advanced(cloud, jnp.ones((), np.int32), row_of(still.table, 1), noise)[0]


@jax.jit
def begun(setting: Setting, frame: Array, draws: Array, seed: Array) -> Search:
    frame, level = setting.apparatus.limited(frame, None)
    still = setting.still(frame, jnp.zeros((), frame.dtype), GivenStart(draws))
    clouds = jax.vmap(lambda ids: still.placed(Noise(seed, ids), Noise(seed, ids)))(_IDS)
    apart = tuple(jax.tree.map(operator.itemgetter(group), clouds) for group in range(_GROUPS))
    return Search(frame, frame, 0 * frame, 0 * frame.sum(), setting.pattern.masses, level, apart)


@jax.jit
def _signal(setting: Setting, h: Array, frame: Array, cloud: Particles, noise: Noise) -> Signal:
    still = setting.still(frame, h, GivenStart(cloud.x.T))

    def step(state: Particles, index: Array) -> tuple[Particles, Array]:
        state = advanced(still, state, noise.at_step(index))
        return state, state.x

    last, path = lax.scan(step, cloud, jnp.arange(_STEPS))
    return raster.histogram(setting.pattern.cells, jnp.concatenate(path[::2], axis=1)), last


@jax.jit
def _improved(setting: Setting, search: Search, parts: list[Signal], index: Array, rounds: Array) -> Search:
    (apparatus, pattern, particle, _), (seen, clouds) = setting, zip(*parts, strict=True)
    shares = jnp.mean(jnp.stack(seen), axis=0)
    direction = apparatus.descent(pattern, particle, search.frame, shares - pattern.masses)
    velocity = _MOMENTUM * search.velocity + (1 - _MOMENTUM) * direction
    rate = _RATE * jnp.minimum(25 * index / rounds, 1) * (1.05 - index / rounds)
    frame, level = apparatus.limited(apparatus.moved(search.frame, -rate * velocity), search.tension)
    mean = search.mean + (frame - search.mean) / jnp.maximum(index - (1 - _AVERAGED) * rounds, 1)
    return Search(frame, mean, velocity, search.size, shares, level, clouds)


def searched(setting: Setting, h: Values, search: Search, seed: np.ndarray, first: int) -> Iterator[Search]:
    """After each round from the first on."""
    for index in range(first, ROUNDS):
        own = seed + np.array([0, 1 + index * _STEPS], np.uint32)
        work, noises = functools.partial(_signal, setting, h, search.frame), [Noise(own, ids) for ids in _IDS]
        parts = list(map(work, search.clouds, noises)) if index == first else on_all_cores(work, search.clouds, noises)
        yield (search := _improved(setting, search, parts, *np.array([index, ROUNDS], h.dtype)))
