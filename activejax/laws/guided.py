"""Methods that follow a target's score along a path of blurs."""

import functools
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from activejax.base import checks
from activejax.base.compiling import on_host
from activejax.base.pytree import Scalar, Tree, float_type, is_traced, pytree, replace
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.densities.coordinates import Map
from activejax.densities.extent import Extent
from activejax.densities.target import Target, concrete_extent
from activejax.densities.user_extent import check_declared
from activejax.laws import schedule
from activejax.laws.base import ForceLaw, Motion, State
from activejax.laws.schedule import Plan, Request
from activejax.laws.stepping import Step, exponential_steps, unstiff_steps
from activejax.particles import Particle

_LEAST_STEPS = 0.4  # the share of the default steps below which a warning is due
_GAUGED = 1024  # particles of each chunk on which the force is measured


class Score(NamedTuple):
    """The terms of a slope that is one score."""

    blur: Tree  # a variance, or once it is ready, what the target made of that
    lean: Values = None  # for a law that takes it a little way off the particle


@pytree
class Guided(Motion):
    """The drift is a rate, which depends on time alone, times a slope. By default that is the blurred score."""

    target: Target

    # A law that cannot make a wall far harder than the persistence length spends no steps on one. It leaves a blur of
    # this share of Dτ (at most of the feature variance) on an edge.
    edge_blur: ClassVar[float] = 4e-4
    suits_grids: ClassVar[bool] = True  # whether a costly slope may be interpolated
    score_calls = 1

    # These five depend on time alone, and may not use the target: one compiled plan then serves every kind.

    def blur(self, particle: Particle, s: Values) -> Values:
        """The variance by which the cloud is blurred at this time left."""
        return particle._variance(s)

    def rate(self, particle: Particle, s: Values) -> Values:
        raise NotImplementedError

    def width(self, particle: Particle, s: Values, finest: Scalar) -> Values:
        """In a Gaussian of the finest variance, the slope is −x over this."""
        return self.blur(particle, s) + finest

    def diffused(self, particle: Particle, s: Values) -> Values:
        """The variance that white noise has yet to add."""
        return 2 * particle.D_thermal * s

    def terms(self, particle: Particle, s: Values) -> Tree:
        return Score(self.blur(particle, s))

    def ready(self, terms: Tree) -> Tree:
        return terms._replace(blur=self.target._at_blur(terms.blur)) if isinstance(terms, Score) else terms

    def slope(self, particle: Particle, x: Columns, terms: Tree) -> Columns:
        return self.target._score_at(x, terms.blur)

    def drift(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return self.rate(particle, s) * self.slope(particle, x, self.ready(self.terms(particle, s)))

    def stiffness(self, particle: Particle, s: Values, finest: Scalar) -> Values:
        """The fastest rate at which the drift pulls."""
        return self.rate(particle, s) / self.width(particle, s, finest)

    def plan(self, particle: Particle, request: Request) -> Plan:
        return schedule.plan(self.target, particle, replace(self, target=None), request)

    def steps(self, particle: Particle, plan: Plan) -> Step:
        return _steps(replace(self, target=None), particle, plan.time_left, plan.finest, plan.euler)

    def advise(self, particle: Particle, plan: Plan, request: Request) -> None:
        extent = concrete_extent(self.target)
        check_declared(self.target, extent, schedule.START_BLUR * float(extent.spread()))
        self.advise_on_range(particle, extent)
        if request.steps is not None and request.steps < _LEAST_STEPS * (needed := schedule.default_steps(self.target)):
            checks.warn(f"{request.steps} steps are too few, so the samples will be biased. Raise steps to {needed}.")
        if not is_traced(plan) and (request.paper or request.T is not None):
            self._advise_on_duration(float(plan.time_left[0]), request.paper, particle, extent)
        if (rounding := np.finfo(float_type()).eps * np.abs(extent.mean).max()) > 0.05 * extent.feature**0.5:
            checks.warn(
                f"The target lies so far from the origin that {float_type()} rounds positions to {rounding:.2g}, "
                "which spoils its detail. Move it to the origin, or set JAX_ENABLE_X64=1."
            )

    def _advise_on_duration(self, T: float, is_paper: bool, particle: Particle, extent: Extent) -> None:
        """The start is Gaussian, so the blur must hide all of the target that is not."""
        widest = float(np.linalg.eigvalsh(extent.gram())[-1])
        to_hide = widest + float(extent.mean @ extent.mean) if is_paper else widest - float(extent.feature)
        if 2 * float(self.blur(particle, T)) < to_hide - 0.01 * widest:
            checks.warn(
                f"T = {T:.3g} is too short for particles to cross this target, so the samples may be biased. Use the "
                f"default {'schedule' if is_paper else 'T'}, or a T of {particle._time_to_spread(2 * to_hide):.2g}."
            )

    def advise_on_range(self, particle: Particle, extent: Extent) -> None:
        """Warn if the method does not hold for this particle and target."""

    def suited_to(self, plan: Plan) -> Self:
        if plan.euler:  # which never reaches zero blur
            return self
        return replace(self, target=self.target._softened(plan.finest))

    def coordinates(self) -> Map | None:
        return self.target._coordinates()

    def circles(self) -> Values:
        return self.target._circles()

    def floats_per_particle(self) -> int:
        return self.target._floats_per_particle()


@on_host(4)
def _steps(method: Guided, particle: Particle, time_left: Values, finest: Scalar, is_euler: bool) -> Step:
    if is_euler:
        steps = unstiff_steps(time_left, is_euler)
        steps = steps._replace(white=method.diffused(particle, steps.s0) - method.diffused(particle, steps.s1))
    else:
        stiffness = functools.partial(method.stiffness, particle, finest=finest)
        steps = exponential_steps(particle, time_left, stiffness, functools.partial(method.diffused, particle))
        steps = steps._replace(width=method.width(particle, time_left, finest))
    return steps._replace(terms=method.terms(particle, steps.terms), rate=method.rate(particle, steps.terms))


class GuidedLaw(Guided, ForceLaw):
    tolerance: ClassVar[float] = 0.12  # the largest Dτ, over the target's feature variance, without a warning

    def require_potential(self) -> None:
        self.target._require_log_density()

    def rate(self, particle: Particle, s: Values) -> Values:
        return particle.D * particle._amplitude(s)

    def force(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return self.drift(particle, x, s) / particle.D

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        return -self.rate(particle, s) / particle.D * self.target._log_density(x, self.blur(particle, s))

    def gauge(self, before: State, after: State, slope: Columns, step: Step) -> Number:
        return jnp.mean((step.rate * slope[:, :_GAUGED]) ** 2)

    def effort(self, particle: Particle, gauges: Values) -> tuple[Values, Values]:
        ratio = (gauges.mean(axis=0).max() / particle.D * particle.tau) ** 0.5
        return np.ones((), gauges.dtype), ratio

    def advise_on_range(self, particle: Particle, extent: Extent) -> None:
        alpha, limit = float(particle.D * particle.tau), self.tolerance * float(extent.feature)
        if alpha > limit:
            other = " or a calibrated protocol" if self.dim <= 3 else ""
            checks.warn(
                f"Dτ = {alpha:.3g} is too large for the {self.name} law beside the target's finest scale "
                f"(variance {float(extent.feature):.3g}), so the samples will be biased. "
                f"Lower τ to {limit / float(particle.D):.2g} or less, or use the driven law{other}, for any τ."
            )
