"""The frames that bring particles from their start to the pattern.

A pilot cloud is steered by feedback on where it is. Fresh particles then follow the same frames without any.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.threads import on_all_cores
from activejax.control.design import fields
from activejax.control.design.apparatus import Apparatus
from activejax.control.design.holding import advanced, still
from activejax.control.design.pattern import Pattern
from activejax.laws.schedule import Plan
from activejax.laws.starts import Start
from activejax.particles import Particle
from activejax.particles.noise import Noise

_PILOTS = 16_384


def best_approach(
    setting: tuple[Apparatus, Pattern, Particle],
    held: Array,
    start: Start,
    lengths: np.ndarray,
    step: float,
    seed: np.ndarray,
) -> np.ndarray:
    """A frame for each of these lengths of time, the last being `held`, at whichever gain ends nearest."""
    steps = int(np.ceil(lengths.max() / step))
    lengths = lengths.astype(held.dtype)
    run = functools.partial(_steered, *setting, held, start, lengths, np.int32(steps), seed)
    gains = np.array(setting[0]._gains, held.dtype)
    jax.block_until_ready(_steered.lower(*run.args, gains[0]).compile())  # once, not in each thread
    return np.asarray(min(on_all_cores(run, gains), key=lambda outcome: float(outcome[1]))[0])


@jax.jit
def _steered(
    apparatus: Apparatus,
    pattern: Pattern,
    particle: Particle,
    held: Array,
    start: Start,
    lengths: Array,
    steps: Array,
    seed: Array,
    gain: Array,
) -> tuple[Array, Array]:
    """A gain of 0 shows the held frame throughout."""
    chamber, noise = pattern.chamber, Noise(seed, jnp.arange(_PILOTS, dtype=np.uint32)).stream(7)
    cloud = still(apparatus, pattern, held).start(particle, Plan(lengths[:1], start), noise)
    progress = (jnp.cumsum(lengths) - lengths / 2) / lengths.sum()

    def show(cloud: Any, given: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        index, length, progress = given
        frame = apparatus._steered(pattern, held, fields.histogram(chamber, cloud.x), progress, gain)
        frame = apparatus._limited(chamber, frame, None, 40)[0]
        frame = jnp.where((gain > 0) & (index < len(lengths) - 1), frame, held)
        method, h = still(apparatus, pattern, frame), length / steps.astype(length.dtype)

        def step(number: Array, cloud: Any) -> Any:
            return advanced(method, particle, cloud, h, noise.at_step(1 + index * steps + number))

        return lax.fori_loop(0, steps, step, cloud), frame

    cloud, frames = lax.scan(show, cloud, (jnp.arange(len(lengths), dtype=np.int32), lengths, progress))
    # The held frame soon mends what is fine, so what is coarse counts most.
    gap = fields.blurred(chamber, fields.histogram(chamber, cloud.x) - pattern.masses, pattern.width)
    return frames, jnp.abs(gap).sum()
