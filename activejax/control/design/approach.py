"""A projector's frames that bring particles from their start to the pattern.

A pilot cloud is steered by feedback on where it is. Fresh particles then follow the same frames without any.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.threads import on_all_cores
from activejax.control.design import raster
from activejax.control.design.held_light import Setting, advanced
from activejax.engine.dynamics import Particles
from activejax.particles.noise import Noise
from activejax.planners.starts import Start

_PILOTS = 16_384  # few will do, since the held frame soon mends what is fine
_GAINS = (1.0, 0.0)  # of the feedback, to try


def best_approach(
    setting: Setting, held: Array, start: Start, lengths: np.ndarray, step: float, seed: np.ndarray
) -> np.ndarray:
    """A frame for each of these lengths of time, the last being `held`, at whichever gain ends nearest."""
    steps, gains = np.int32(np.ceil(lengths.max() / step)), np.array(_GAINS, held.dtype)
    run = functools.partial(_steered, setting, held, start, lengths.astype(held.dtype), steps, seed)
    _steered.lower(*run.args, gains[0]).compile()  # once, not in each thread
    return np.asarray(min(on_all_cores(run, gains), key=lambda outcome: float(outcome[1]))[0])


@jax.jit
def _steered(
    setting: Setting, held: Array, start: Start, lengths: Array, steps: Array, seed: Array, gain: Array
) -> tuple[Array, Array]:
    """A gain of 0 shows the held frame throughout."""
    apparatus, pattern, *_ = setting
    cells, noise = pattern.cells, Noise(seed, jnp.arange(_PILOTS, dtype=np.uint32)).stream(7)
    cloud = setting.still(held, lengths[0], start).placed(noise, noise)
    progress = (jnp.cumsum(lengths) - lengths / 2) / lengths.sum()

    def show(cloud: Particles, given: tuple[Array, Array, Array]) -> tuple[Particles, Array]:
        index, length, progress = given
        frame = apparatus.steered(pattern, held, raster.histogram(cells, cloud.x), progress, gain)
        frame = apparatus.limited(frame, None)[0]
        frame = jnp.where((gain > 0) & (index < len(lengths) - 1), frame, held)
        still = setting.still(frame, length / steps.astype(length.dtype), start)

        def step(number: Array, cloud: Particles) -> Particles:
            return advanced(still, cloud, noise.at_step(1 + index * steps + number))

        return lax.fori_loop(0, steps, step, cloud), frame

    cloud, frames = lax.scan(show, cloud, (jnp.arange(len(lengths), dtype=np.int32), lengths, progress))
    # The held frame soon mends what is fine, so what is coarse counts most.
    gap = raster.blurred(cells, raster.histogram(cells, cloud.x) - pattern.masses, pattern.width)
    return frames, jnp.abs(gap).sum()
