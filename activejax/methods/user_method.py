"""`Method`: the base class of a user's own force law."""

from typing import Self

import jax
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.pytree import as_arrays, is_staged, pytree, register_by_attributes, replace, static
from activejax.base.shapes import Columns, Number, PerParticle, Rows
from activejax.densities.extent import Extent
from activejax.densities.target import Target, check_target, concrete_extent
from activejax.engine.planning import Setup
from activejax.laws.base import ForceLaw
from activejax.laws.score_law import PathLaw
from activejax.methods.base import Steering
from activejax.particles import Particle
from activejax.particles.equivalents import time_to_spread
from activejax.planners.base import Request
from activejax.planners.noise_path import UnknownStiffnessPlanner
from activejax.planners.paper import PaperPlanner

_PROBED_ROWS = 32  # enough to show whether a drift mixes its particles
_PROBED_TIMES = (0.01, 0.1, 1, 10)  # times left, in units of that which free particles take to cover the target


class Method(Steering):
    """A force law of your own: particles follow dX/dt = D·Λ + V. Subclass it, and write `force` or `potential` in JAX.

    An instance is the `method` of `sample`, `force`, `potential` and `export`. Particles start as for the built-in
    laws, from the target blurred by `particle.variance(T)`. A force that couples the rows of x sees all particles.
    """

    def __init_subclass__(cls) -> None:
        register_by_attributes(cls)

    def force(self, target: Target, particle: Particle, x: Rows, time_left: Number) -> Rows:
        """Λ, shape (n, dim), in 1/length. By default, minus the potential's gradient.

        Args:
            target: what to steer to, in the coordinates where particles move.
            particle: the swimmer.
            x: positions (n, dim).
            time_left: until the end of the run.
        """
        return -jax.grad(lambda x: self.potential(target, particle, x, time_left).sum())(x)

    def potential(self, target: Target, particle: Particle, x: Rows, time_left: Number) -> Array:
        """𝒱, shape (n,), without units.

        Args:
            target, particle, x, time_left: as for `force`.
        """
        raise ValueError(f"{type(self).__name__} has no potential. Define potential(target, particle, x, time_left).")

    def set_up_run(self, target: Target | None, particle: Particle, request: Request) -> Setup:
        law = CustomLaw(check_target(target), self)
        planner = PaperPlanner() if request.paper else UnknownStiffnessPlanner()
        return Setup(replace(law, couples_rows=_couples_rows(law, particle)), planner, particle)


@pytree
class _Unmapped(Target):
    whole: Target

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.whole.dim

    def column_log_density(self, x: Columns, var: Number) -> PerParticle:
        self.whole.require_log_density()
        return self.whole.column_log_density(x, var)

    def column_score(self, x: Columns, var: Number) -> Columns:
        return self.whole.column_score(x, var)

    def compute_extent(self) -> Extent:
        return self.whole.compute_extent()


@pytree
class CustomLaw(PathLaw, ForceLaw):
    law: Method
    couples_rows: bool = static(default=False)

    score_calls = None

    @property
    def name(self) -> str:  # type: ignore[override]
        return type(self.law).__name__

    def schedule(self) -> Self:
        return replace(self, target=None, law=None)

    def _seen(self) -> Target:
        return self.target if self.target.coordinate_map() is None else _Unmapped(self.target)

    def force(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return checks.returned(f"{self.name}.force", self.law.force(self._seen(), particle, x.T, s), x.T.shape).T

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        values = self.law.potential(self._seen(), particle, x.T, s)
        return checks.returned(f"{self.name}.potential", values, x.shape[1:])


def _couples_rows(law: CustomLaw, particle: Particle) -> bool:
    """Whether the force on some rows changes with the others. If that cannot be tried, it is taken to."""
    if is_staged((law, particle)):
        return True
    extent = concrete_extent(law.target)
    width = float(extent.spread()) ** 0.5
    first, second = np.random.default_rng(0).standard_normal((2, law.dim, _PROBED_ROWS))
    kept = extent.mean[:, None] + width * first
    # Close neighbours show a force of short range, and distant ones a force that depends on the whole cloud.
    clouds = np.stack([np.hstack([kept, kept + width * others]) for others in (1e-3 * second, 3 + 2 * second)])
    times = np.array([time_to_spread(particle, share * width**2) for share in _PROBED_TIMES])
    forces = np.asarray(_probed(*as_arrays((law, particle, clouds, times))))[..., :_PROBED_ROWS]
    return not np.array_equal(forces[0], forces[1], equal_nan=True)


@jax.jit
def _probed(law: CustomLaw, particle: Particle, clouds: Array, times: Array) -> Array:
    return jax.lax.map(lambda x: jax.lax.map(lambda s: law.force(particle, x, s), times), clouds)
