"""`PhaseSpace`: active diffusion and critically damped Langevin diffusion, the two rivals of ordinary diffusion."""

from collections.abc import Callable
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.compiling import on_host
from activejax.base.pytree import Scalar, as_arrays, float_type, held_fixed, numpy_for, pytree, replace, surely
from activejax.base.shapes import Values
from activejax.densities.extent import Extent
from activejax.densities.learned import with_conditions
from activejax.densities.target import Target, check_target, extent_of
from activejax.engine.planning import Setup
from activejax.laws.base import Law
from activejax.laws.linear_noising import LinearNoising, Marginal
from activejax.laws.phase_space import JointReversal, OwnJointReversal
from activejax.laws.score_law import PathLaw
from activejax.methods.base import Steering
from activejax.particles import AOUP, Particle
from activejax.planners.base import Plan, Planner, Request
from activejax.planners.noise_path import NoisePathPlanner, plan_on_path
from activejax.planners.starts import LowRankStart
from activejax.storage.registry import Saveable, stored

JointScore = Callable[[Array, Array], ArrayLike]
_OWN_STEPS = 127  # about six for each e-fold of variance, over the range that the published settings cover
_LEAST_TIME = 1e-3  # of T, as in the published samplers
_HIDDEN = 16  # the last noise variance over the data's own, as we take it to be if there is no target to tell


@stored("phase-space")
@pytree
class PhaseSpace(Steering, Saveable):
    """A linear diffusion in (x, η), reversed. It is a `method` for any target, with None as the particle.

    Its joint score follows from the target's own, so no network need be trained for it. A result's `velocities` are η.
    Below, a batch z has the shape (n, 2, dim), with x first. Times count from the data, and are a number or (n,).

    Examples:
        >>> process = aj.PhaseSpace.critically_damped()
        >>> aj.sample(jax.random.key(0), aj.targets.diamond(), None, 100, method=process).positions.shape
        (100, 2)
    """

    _noising: LinearNoising

    @classmethod
    def active(cls, k: Scalar, tau: Scalar, T_active: Scalar, T_passive: Scalar = 0.0) -> Self:
        """Active diffusion (Behera, Lamtyugina et al., arXiv:2411.07233).

            dx = (−k x + η) dt + √(2 T_passive) dW        τ dη = −η dt + √(2 T_active) dW′

        Args:
            k: the stiffness of the trap, which may be 0.
            tau: the memory of η.
            T_active, T_passive: the strengths of the two noises.
        """
        k, T_passive = (checks.positive(*pair, or_zero=True) for pair in (("k", k), ("T_passive", T_passive)))
        tau, T_active = checks.positive("tau", tau), checks.positive("T_active", T_active)
        xp = numpy_for(k, tau, T_active, T_passive)
        matrix, strengths = xp.array([[-k, 1.0], [0.0, -1 / tau]]), xp.array([2.0 * T_passive, 2 * T_active / tau**2])
        return cls(LinearNoising(matrix, strengths, T_active / tau))

    @classmethod
    def critically_damped(cls) -> Self:
        """Critically damped Langevin diffusion, with the settings of Dockhorn et al., arXiv:2112.07068.

        dx = 16 η dt        dη = −(4 x + 16 η) dt + √8 dW        η starts with the variance 0.01
        """
        return cls(LinearNoising(np.array([[0.0, 16.0], [-4.0, -16.0]]), np.array([0.0, 8.0]), 0.01))

    def __repr__(self) -> str:
        return "<PhaseSpace diffusion>"

    def noised(self, key: Array, x: ArrayLike, t: ArrayLike) -> tuple[Array, Array]:
        """z, and its score given the clean points. The mean of that at each z is the joint score, so train towards it.

        Args:
            key: a JAX random key.
            x: clean points (n, dim).
            t: above 0.
        """
        x = jnp.asarray(checks.parameter_array("x", x), float_type())
        if x.ndim != 2:
            raise ValueError(f"x must have the shape (n, dim), not {x.shape}. Reshape it.")
        return _noised(checks.random_key(key), as_arrays(self._noising), x, _times(t, len(x)))

    def score_scale(self, t: ArrayLike) -> Array:
        """The r.m.s. of that score, in x and in η, with the shape (n, 2, 1). Divide by it for a loss of order 1.

        Args:
            t: above 0.
        """
        return _score_scale(as_arrays(self._noising), _times(t, np.size(t)))

    def score(self, target: Target, z: ArrayLike, t: ArrayLike) -> Array:
        """∇ log p(z), with the shape of z.

        Args:
            target: the distribution of the clean points.
            z: the points.
            t: above 0.
        """
        target, z = check_target(target), jnp.asarray(z, float_type())
        if z.shape[1:] != (2, target.dim):
            raise ValueError(f"z must have the shape (n, 2, {target.dim}), not {z.shape}. Stack x and η on axis 1.")
        coordinates = target.coordinate_map()
        if coordinates is not None and surely(~coordinates.keeps_lengths()):
            raise ValueError(
                "This target is noised in coordinates of its own, so it has no joint score in yours. "
                'Make it with coordinates="physical", or train it with equalise=False.'
            )
        return _joint_score(*as_arrays((self._noising, target)), z, _times(t, len(z)))

    def with_score(self, score: JointScore, dim: int, T: Scalar, least_time: Scalar | None = None) -> Steering:
        """A `method` that runs on a joint score of your own, with None as the target and as the particle.

        Particles start from pure noise. So centre the data, and take a T at which they are forgotten.

        Args:
            score: `score(z, t)` in JAX, with t of shape (n,). It has the shape of z. If no noise acts on x itself,
                the score in η will do, of shape (n, dim).
            dim: the number of dimensions.
            T: the duration.
            least_time: the least t that the score is asked for; by default T/1000.
        """
        dim, T = checks.count("dim", dim), checks.positive("T", T)
        least_time = checks.positive("least_time", _LEAST_TIME * T if least_time is None else least_time)
        if surely(least_time >= T):
            raise ValueError(f"least_time must be below T, {T:g}, not {least_time:g}.")
        n = dim + 3  # unlike any other axis
        shape = checks.output_shape("the joint score", score, (n, 2, dim), (n,))
        if shape not in ((n, 2, dim), (n, dim)):
            raise ValueError(f"For z of shape {(n, 2, dim)}, the score must have that or {(n, dim)}, not {shape}.")
        if len(shape) == 2 and surely(self._noising.strengths[0] > 0):
            raise ValueError("With T_passive, the score in x is needed too. Return the shape of z.")

        def whole(z: Array, t: Array) -> Array:
            found = jnp.asarray(score(z, t), z.dtype)
            return found if found.ndim == 3 else jnp.stack([jnp.zeros_like(found), found], axis=1)

        return _WithOwnScore(OwnJointReversal(None, self._noising, T, least_time, whole, dim))  # type: ignore[arg-type]

    def particle_for(self, given: Particle | None) -> Particle:
        return _clock(self._noising, given)

    def set_up_run(self, target: Target | None, particle: Particle, request: Request) -> Setup:
        _check(request)
        target = check_target(target) if request.guidance is None else with_conditions(target, request.guidance)
        target = target.remeasured()
        T = _duration(*held_fixed((self._noising, extent_of(target)))) if request.T is None else request.T
        return Setup(JointReversal(target, self._noising, T), _OnTargetsPath(), particle)


@pytree
class _WithOwnScore(Steering):
    law: OwnJointReversal

    def particle_for(self, given: Particle | None) -> Particle:
        return _clock(self.law.noising, given)

    def set_up_run(self, target: Target | None, particle: Particle, request: Request) -> Setup:
        _check(request)
        if target is not None or request.T is not None or request.guidance is not None:
            raise ValueError("This method has its own score and T. Pass None as the target, and no T or conditions.")
        return Setup(self.law, _FromPureNoise(), particle)


def _clock(noising: LinearNoising, given: Particle | None) -> Particle:
    """Nothing swims. Planners only take a time scale from this particle."""
    if given is not None:
        raise ValueError("A PhaseSpace brings its own noise. Pass None as the particle.")
    rate = noising.fastest_rate()
    return AOUP(1 / rate, rate)


def _check(request: Request) -> None:
    if request.has_start or request.paper:
        raise ValueError("A PhaseSpace starts from noise in both x and η, on its own steps. Give no start or schedule.")


@on_host()
def _duration(noising: LinearNoising, extent: Extent) -> Values:
    return noising.time_to_reach(extent.hiding_variance())


@pytree
class _OnTargetsPath(NoisePathPlanner):
    def time_to_reach(self, law: PathLaw, particle: Particle, variance: float) -> Values:
        return jax.device_get(cast(JointReversal, law).noising).time_to_reach(variance)


@pytree
class _FromPureNoise(Planner):
    def plan(self, law: Law, particle: Particle, request: Request) -> Plan:
        law = cast(OwnJointReversal, law)
        finest, widest = (on_host()(law.noise_variance)(particle, t) for t in (law.least_time, law.T))
        spread = widest / _HIDDEN * np.ones((1, 1))
        extent = Extent(np.zeros(1), spread, np.zeros(1), np.zeros(1), finest, finest)
        plan = plan_on_path(extent, particle, law, law.T, request.steps or _OWN_STEPS, False)
        return replace(plan, start=LowRankStart(np.zeros(law.dim), np.zeros((law.dim, 1)), widest))


def _times(t: ArrayLike, n: int) -> Array:
    t = jnp.asarray(checks.parameter_array("t", t), float_type())
    if t.shape not in ((), (n,)) or surely((t <= 0).any()):
        raise ValueError(f"t must be above 0, and be one number or have the shape ({n},).")
    return jnp.broadcast_to(t, (n,))


def _for_rows(noising: LinearNoising, t: Array) -> Marginal:
    """Each field broadcasts against z."""
    return Marginal(*(jnp.atleast_2d(part).T[:, :, None] for part in noising.at(t)))


@jax.jit
def _noised(key: Array, noising: LinearNoising, x: Array, t: Array) -> tuple[Array, Array]:
    now, (blur, u) = _for_rows(noising, t), jax.random.normal(key, (2, len(x), 1, x.shape[1]), x.dtype)
    z = now.mean * (x[:, None] + now.variance**0.5 * blur) + now.spread * u
    return z, -now.estimator * blur / now.variance**0.5 - now.residual * u


@jax.jit
def _score_scale(noising: LinearNoising, t: Array) -> Array:
    now = _for_rows(noising, t)
    return jnp.sqrt(now.estimator**2 / now.variance + now.residual**2)


@jax.jit
def _joint_score(noising: LinearNoising, target: Target, z: Array, t: Array) -> Array:
    now = _for_rows(noising, t)
    y, u = (jnp.sum(weights * z, axis=1, keepdims=True) for weights in (now.estimator, now.residual))
    scores = jax.vmap(lambda point, variance: target.column_score(point.T, variance).T)(y, now.variance.ravel())
    return now.estimator * scores - now.residual * u
