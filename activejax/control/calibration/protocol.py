"""A calibrated protocol: a potential of position and time alone, with its starting distribution."""

import math
from typing import Self

import jax
import numpy as np

from activejax.base import checks
from activejax.base.pytree import Scalar, as_arrays, assemble, is_traced, numpy_for, pytree, replace, surely
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.base.time_grids import subdivided
from activejax.control.calibration.frame import Frame
from activejax.control.calibration.shaped_scores import ShapedScores
from activejax.densities.likeness import is_alike
from activejax.densities.target import Target
from activejax.engine.plan_cache import cached
from activejax.engine.planning import Setup
from activejax.laws.base import ForceLaw, Law
from activejax.laws.frames import frame_number
from activejax.laws.projected import Projected
from activejax.laws.score_law import PathLaw
from activejax.methods.base import Steering
from activejax.particles import Particle, check_particle
from activejax.pilots.holding import held
from activejax.planners.base import ROUNDING, Plan, Planner, Request
from activejax.planners.reused import ReusedPlanner, refuse_other_duration
from activejax.planners.starts import GaussianStart
from activejax.solvers.adams import ExponentialAdams
from activejax.solvers.heun import HeunWithinFrames
from activejax.storage.registry import Saveable, stored

_SUBSTEPS = 8  # in a frame, so that a particle sees the force change on its way


@stored("protocol")
@pytree
class Protocol(Steering, Saveable):
    """What `transport`, `calibrate` and `design` return. Pass it as the `method` of `sample`, `force` or `potential`.

    It is a potential of position and time, made for one particle and one target. Any other particle feels the
    same drift. With a longer `T`, `sample` holds the shape, and `force` gives that force at a time left below 0.

    Attributes:
        target: the target it steers to (a tabulated copy, if the original was a function or a network).
        particle: the particle it was calibrated for.
        start_mean, start_covariance: of the cloud that particles start as, shapes (dim,) and (dim, dim).
        accuracy: measured on `n` fresh particles: the `total_variation` on cells of side `cell`, the `floor`
            that exact draws get, and the share `lost`. A transport or a design adds the total variation when `held`
            for as long again. A design also adds that of the `naive` protocol, and for tweezers the mean `work`
            on a particle.
    """

    target: Target
    particle: Particle
    start_mean: np.ndarray
    start_covariance: np.ndarray
    accuracy: dict[str, float]
    time_left: np.ndarray  # (frames + 1,) borders of the frames, from T down to 0
    frames: Frame  # each field with a leading axis of frames
    finest: float
    _fingerprint: np.ndarray  # of the original target

    name = "calibrated"
    plans_hold = True

    def __repr__(self) -> str:
        return f"<Protocol that steers {self.particle} to a {self.target}>"

    @property
    def T(self) -> float:
        """The duration, in the units of τ."""
        return float(self.time_left[0])

    def set_up_run(self, target: Target | None, particle: Particle, request: Request) -> Setup:
        self._check_use(target, particle)
        is_longer = request.T is not None and surely((1 + ROUNDING) * self.time_left[0] < request.T)
        if not (is_longer or (request.may_hold and not is_traced(self))):
            return self._until_its_end(request)
        if is_traced(self):
            raise ValueError("A traced protocol cannot plan its hold. Close over it.")
        return cached(self, "hold", lambda: held(self._until_its_end(Request())))

    def particle_for(self, given: Particle | None) -> Particle:
        return self.particle if given is None else given

    def _until_its_end(self, request: Request) -> Setup:
        planner = _SplinePlanner(self.time_left, self.start_mean, self.start_covariance, self.finest)
        return Setup(SplineFrames(self.target, self.time_left[1:-1], self.frames, self.finest), planner, self.particle)

    def _check_use(self, target: Target | None, particle: Particle) -> None:
        check_particle(particle, self.target.dim if target is None else target.dim)
        if is_traced((self, target)):
            return
        if target is not None and target is not self.target and not is_alike(target, self.target, self._fingerprint):
            raise ValueError(f"This was {self.name} for another target. Use protocol.target, or make it again.")


@stored("projected-protocol")
@pytree
class ProjectedProtocol(Protocol):
    """What `calibrate` returns. Its base class plays the spline frames of earlier files."""

    frames: Values  # the fitted law, without its target

    def _until_its_end(self, request: Request) -> Setup:
        if request.has_start and request.T is not None and surely(self.time_left[0] / 2 > request.T):
            checks.warn(
                "Velocities start afresh, and this late the protocol counts on those that it has sorted, so the "
                'samples may be biased. Give the start and T to method="projected".'
            )
        kind = _Calibrated if isinstance(self.frames, Projected) else _CalibratedInVersion4
        law = assemble(kind, **{**vars(self.frames), "target": self.target})
        start = _gaussian_start(self.start_mean, self.start_covariance, law)
        return Setup(law, ReusedPlanner(Plan(self.time_left, start, ExponentialAdams(), self.finest)), self.particle)


@stored("calibrated-law")
@pytree
class _Calibrated(Projected):
    name = Protocol.name


@stored("calibrated-shapes-law")
@pytree
class _CalibratedInVersion4(ShapedScores):
    name = Protocol.name


@stored("spline-law")
@pytree
class SplineFrames(PathLaw, ForceLaw):
    """A protocol's frames as a force law."""

    switches: Values
    frames: Frame
    finest: Scalar

    name = Protocol.name
    score_calls = 1
    drive = 1.0

    def schedule(self) -> Self:
        return replace(self, target=None, frames=None)

    def _frame(self, s: Number) -> Frame:
        return jax.tree.map(lambda field: field[frame_number(self.switches, s)], self.frames)

    def force(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return self._frame(s).force(self.target.softened(self.finest), x)

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        return self._frame(s).potential(self.target.softened(self.finest), x)


@pytree
class _SplinePlanner(Planner):
    borders: Values
    start_mean: Values
    start_covariance: Values
    finest: Scalar

    has_own_duration = True

    def plan(self, law: Law, particle: Particle, request: Request) -> Plan:
        refuse_other_duration(request, self.borders[0])
        frames = len(self.borders) - 1
        if request.steps is not None and request.steps < frames:
            raise ValueError(f"This protocol has {frames} frames, and each needs a step. Raise steps or leave it out.")
        substeps = _SUBSTEPS if request.steps is None else math.ceil(request.steps / frames)
        start = _gaussian_start(self.start_mean, self.start_covariance, law)
        return Plan(subdivided(as_arrays(self.borders), substeps), start, HeunWithinFrames(), self.finest)


def _gaussian_start(mean: Values, covariance: Values, law: Law) -> GaussianStart:
    return GaussianStart(mean, numpy_for(covariance).linalg.cholesky(covariance), law.space().periodic_axes)
