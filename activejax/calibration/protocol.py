"""A calibrated protocol: a potential of position and time alone, with its starting distribution."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax import schedule
from activejax._pytree import Scalar, as_arrays, is_traced, outside_transformation, pytree
from activejax.calibration.frame import Frame
from activejax.methods.base import ForceLaw
from activejax.particles import Particle
from activejax.targets.base import Target
from activejax.targets.extent import Extent

_SUBSTEPS = 8


@pytree
class Protocol(ForceLaw):
    """What `calibrate` returns. Pass it as the `method` of `sample`, `force` or `potential`.

    It is a series of frames, each held fixed, for one particle and one target.

    Attributes:
        target: the target it steers to (a tabulated copy, if the original was a function or a network).
        particle: the particle it was calibrated for.
        start_mean, start_covariance: the Gaussian that particles start from, shapes (dim,) and (dim, dim).
        accuracy: measured on `n` fresh particles: the `total_variation` on cells of side `cell`, the `floor`
            that exact draws get, and the share `lost`.
    """

    target: Target
    particle: Particle
    start_mean: Any
    start_covariance: Any
    accuracy: dict[str, float]
    _time_left: Any  # (frames + 1,) borders of the frames, from T down to 0
    _frames: Frame  # each field with a leading axis of frames
    _finest: Scalar
    _fingerprint: Any  # of the original target

    name = "calibrated"

    def __repr__(self) -> str:
        return f"<Protocol that steers {self.particle} to a {self.target}>"

    @property
    def T(self) -> float:
        """The duration, in the units of τ."""
        return float(self._time_left[0])

    def _frame(self, s: Array) -> Frame:
        index = jnp.sum(self._time_left[1:-1] > s)
        return jax.tree.map(lambda field: field[index], self._frames)

    def _force(self, target: Target, particle: Particle, x: Array, s: Array) -> Array:
        return self._frame(s).force(target._softened(self._finest), x)

    def _potential(self, target: Target, particle: Particle, x: Array, s: Array) -> Array:
        return self._frame(s).potential(target._softened(self._finest), x)

    def _steered_target(self, target: Target) -> Target:
        return self.target

    def _plan(self, target: Target, particle: Particle, request: schedule.Request) -> schedule.Plan:
        if request.paper or request.T is not None:
            raise ValueError(
                "A protocol brings its own duration and start. Leave out T and schedule, or give T to calibrate."
            )
        borders = self._time_left
        frames = len(borders) - 1
        if request.steps is not None and request.steps < frames:
            raise ValueError(f"This protocol has {frames} frames, and each needs a step. Raise steps or leave it out.")
        substeps = _SUBSTEPS if request.steps is None else math.ceil(request.steps / frames)
        time_left = schedule.subdivided(as_arrays(borders), substeps)
        factor = jnp.linalg.cholesky(as_arrays(self.start_covariance))
        return schedule.Plan(time_left, self.start_mean, factor, self._finest, jnp.zeros(()))

    def _check(self, target: Target, particle: Particle) -> None:
        if is_traced((self, target, particle)):
            return
        wanted, given = (np.array(jax.tree.leaves(either)) for either in (self.particle, particle))
        if particle.name != self.particle.name or not np.allclose(given, wanted, rtol=1e-4, atol=0):
            raise ValueError(
                f"This protocol was calibrated for {self.particle}, not {particle}. "
                "Use protocol.particle, or calibrate again."
            )
        if target is not self.target and not _matches(self, target):
            raise ValueError(
                "This protocol was calibrated for another target. Use protocol.target, or calibrate again."
            )

    def _advise(self, target: Target, particle: Particle, extent: Extent) -> None:
        """A protocol holds at any τ."""


def fingerprint(target: Target, extent: Extent) -> np.ndarray:
    """Scores at fixed places and blurs, in units of each blur: equal for equal targets, however they were made."""
    fractions = np.random.RandomState(0).uniform(0.2, 0.8, (64, target.dim))
    x = (np.asarray(extent.low) + fractions * np.asarray(extent.high - extent.low)) * target._axis_scale()
    widest = float(np.trace(extent.covariance))
    with outside_transformation():
        return np.stack([var**0.5 * np.asarray(target.score(x, var)) for var in (widest / 30, widest)])


def _matches(protocol: Protocol, target: Target) -> bool:
    if target.dim != protocol.target.dim:
        return False
    extent = schedule.concrete_extent(protocol.target)
    given = fingerprint(target, extent)
    known = (protocol._fingerprint, fingerprint(protocol.target, extent))
    return any(np.allclose(given, one, rtol=3e-3, atol=3e-3) for one in known)
