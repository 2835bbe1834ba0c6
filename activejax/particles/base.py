"""What all particles share: a self-propulsion with a memory, and thermal noise."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from activejax.base import checks
from activejax.base.pytree import (
    Scalar,
    T,
    Tree,
    assign,
    float_type,
    is_omitted,
    omitted_at_zero,
    pytree,
    register_by_attributes,
    replace,
)
from activejax.base.shapes import Columns, Number, Point, Values
from activejax.particles.correlation import Correlation
from activejax.particles.integrals import free_spread
from activejax.particles.measuring import Measured, measured
from activejax.particles.noise import KEPT_NOISE, Noise, seed_of
from activejax.storage.registry import Saveable

GAUSSIAN_STEP = 50.0  # in units of τ: over a longer step, any swimmer's displacement is all but Gaussian
_UNKNOWN_TOLERANCE = 0.25  # for a swimmer of the user's: that of our least Gaussian one


class IncrementWeights(NamedTuple):
    """How a step's noise moves a particle, once a restoring force has damped its earlier part.

    With velocities in units of √(D/τ), the displacement is `before`·V + `after`·V′ + `free`·(the distance from
    `free_step`) + `rest`·(a normal draw). If V is Gaussian it is also `mean`·V + `along`·z + `across`·(a normal draw),
    where V′ = `fade`·V + `fresh`·z.
    """

    u: Values
    before: Values
    after: Values
    free: Values
    rest: Values
    fade: Values
    fresh: Values
    mean: Values
    along: Values
    across: Values


@dataclasses.dataclass(frozen=True, eq=False)
class Particle(Saveable):
    """A swimmer whose self-propulsion has the variance D/τ on each axis, and a memory of about τ.

    For one of your own, subclass it and write `start` and `turn`. They work on one velocity, in units of √(D/τ).
    Its correlation is measured, and may have any form. The plain swimmers have (D/τ) exp(−t/τ).

    Args:
        tau: the persistence time.
        D: the active diffusivity, in length²/time, with lengths in the target's units.
        D_thermal: the diffusivity of added white noise, in the same units.
    """

    # The built-in ones supply `stationary_state` and `free_step`, which take all particles at once.

    tau: Scalar
    D: Scalar = 1.0
    D_thermal: Scalar = 0.0

    name: ClassVar[str]
    tau_tolerance: ClassVar[float] = 1.0  # the share of an AOUP's τ up to which closed forms hold for this swimmer
    allowed_dims: ClassVar[tuple[int, ...] | None] = None
    measured_correlation: ClassVar[Measured | None] = None  # a run's own copy of a user's swimmer has this

    def __init_subclass__(cls) -> None:
        if cls.turn is not Particle.turn:
            register_by_attributes(cls)
            cls.name, cls.tau_tolerance = vars(cls).get("name", cls.__name__), _UNKNOWN_TOLERANCE

    def __post_init__(self) -> None:
        thermal = checks.positive("D_thermal", self.D_thermal, or_zero=True)
        assign(self, tau=checks.positive("tau", self.tau), D=checks.positive("D", self.D), D_thermal=thermal)

    def variance(self, time: Scalar) -> Array:
        """σ²: the mean squared displacement per axis of a free particle in length².

        Args:
            time: since it set out.
        """
        return self.free_variance(jnp.asarray(time, float_type()))

    def free_variance(self, time: Values) -> Values:
        if self.has_plain_form():
            return 2 * (self.D * self.tau) * free_spread(time / self.tau) + 2 * self.D_thermal * time
        return sum(share * kind.velocity_correlation().variance(time) for share, kind in self.shares_and_kinds())

    def start(self, key: Array, dim: int) -> Point:
        """A stationary velocity, shape (dim,), with a mean of 0 and a variance of 1 on each axis.

        Args:
            key: a JAX random key.
            dim: the number of dimensions.
        """
        return self.stationary_state(self._built_in_noise(key), dim)[:, 0]

    def turn(self, key: Array, velocity: Point, u: Number) -> Point:
        """The velocity some time later. Two turns in a row must come to the same as one that is as long as both.

        Args:
            key: a JAX random key.
            velocity: shape (dim,).
            u: the time over τ, which may be 0, or far above 1.
        """
        return self.free_step(velocity[:, None], u, self._built_in_noise(key))[0][:, 0]

    def _built_in_noise(self, key: Array) -> Noise:
        if type(self).free_step is Particle.free_step:
            raise ValueError(f"{type(self).__name__} must define start(key, dim) and turn(key, velocity, u).")
        return Noise(seed_of(key), jnp.zeros(1, np.uint32))

    def stationary_state(self, noise: Noise, dim: int) -> Columns:
        return jax.vmap(lambda key: jnp.asarray(self.start(key, dim), float_type()), out_axes=1)(noise.keys())

    def free_step(self, state: Columns, u: Number, noise: Noise) -> tuple[Columns, Columns]:
        """The state after u = h/τ, and the distance covered in units of √(Dτ)."""
        assert self.measured_correlation is not None
        return self.measured_correlation.free_step(self, state, u, noise)

    def damped_step(self, state: Columns, weights: IncrementWeights, noise: Noise) -> tuple[Columns, Columns]:
        """The state after a step, and the noise increment of the position. It is exact in every second moment."""
        after, distance = self.free_step(state, weights.u, noise.stream(0))
        rest = weights.rest * noise.stream(1).normal(len(state))
        increment = weights.before * state + weights.after * after + weights.free * distance + rest
        return checkpoint_name((after, increment), KEPT_NOISE)

    def rms_thrust(self) -> Values:
        """The r.m.s. self-propulsion on one axis, which is the unit of a state's velocity."""
        return self.D**0.5 / self.tau**0.5

    def check_dimension(self, dim: int) -> None:
        if self.allowed_dims is not None and dim not in self.allowed_dims:
            span = f"{self.allowed_dims[0]} to {self.allowed_dims[-1]} dimensions"
            raise ValueError(f"{type(self).__name__} moves in {span}, and the target has {dim}. AOUP moves in any.")

    # How it differs from a plain swimmer, which has the correlation exp(−t/τ), no inertia, and one kind.

    def is_heavy(self) -> bool:
        return False

    def has_plain_form(self) -> bool:
        """Whether that is known from its fields alone, with no look at a value."""
        return self.measured_correlation is None

    def velocity_correlation(self) -> Correlation:
        decay, turning = (1.0, 0.0) if self.measured_correlation is None else self.measured_correlation[:2]
        return Correlation(self.tau, self.D, self.D_thermal, decay, turning, 0.0)

    def made_ready(self, dim: int) -> Self:
        """For a run in this dimension. A user's swimmer gets its correlation measured."""
        if type(self).free_step is not Particle.free_step or self.measured_correlation is not None:
            return self
        return replace(self, measured_correlation=measured(self, dim))

    # A population has several kinds, and overrides these.

    def shares_and_kinds(self) -> tuple[tuple[Values, "Particle"], ...]:
        return ((1.0, self),)

    def drawn_kinds(self, noise: Noise) -> Array | None:
        return None

    def tabulated(self, fn: Callable[["Particle"], Tree]) -> Tree:
        """A table, with a row for each step, of what `fn` makes of each kind."""
        return fn(self)

    def for_each(self, kinds: Array | None, fn: Callable[["Particle", Tree], T], row: Tree = None) -> T:
        """For each particle, what `fn` makes of its kind, and of that kind's part of a row of such a table."""
        return fn(self, row)


@pytree
class BuiltInSwimmer(Particle):
    inertia: Scalar = omitted_at_zero(kw_only=True, default=0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, inertia=checks.positive("inertia", self.inertia, or_zero=True))

    def __repr__(self) -> str:
        shown = (one for one in dataclasses.fields(self) if not (one.metadata and is_omitted(getattr(self, one.name))))
        return f"{type(self).__name__}({', '.join(f'{one.name}={getattr(self, one.name)!r}' for one in shown)})"

    def is_heavy(self) -> bool:
        return not is_omitted(self.inertia)

    def has_plain_form(self) -> bool:
        return not self.is_heavy()

    def velocity_correlation(self) -> Correlation:
        return Correlation(self.tau, self.D, self.D_thermal, 1.0, 0.0, self.inertia)


def check_particle(particle: object, dim: int | None) -> None:
    """Without a dimension, only its class is checked."""
    if not isinstance(particle, Particle):
        raise ValueError(f"particle must be one such as AOUP(tau=0.1), not {type(particle).__name__}.")
    has_own_turn = type(particle).turn is not Particle.turn
    if jax.tree_util.all_leaves([particle]) or (has_own_turn and type(particle).free_step is not Particle.free_step):
        raise ValueError(f"{type(particle).__name__} must subclass Particle itself, and define start and turn.")
    if dim is not None:
        for _, kind in particle.shares_and_kinds():
            kind.check_dimension(dim)
