"""Where pilots should be after each step, and how soon they are brought back there."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base.compiling import on_host
from activejax.base.grid import along_axes
from activejax.base.pytree import as_arrays, float_type, numpy_for, pytree, replace, static
from activejax.base.shapes import Rows, Values
from activejax.base.time_grids import padded_rows
from activejax.densities.extent import Extent
from activejax.densities.target import extent_of
from activejax.engine.dynamics import Dynamics
from activejax.laws.local_potential import LocalPotential
from activejax.laws.projected import Projected
from activejax.particles import Particle
from activejax.particles.equivalents import averaged
from activejax.pilots.fields import deposited, hat

GHOSTS = 4  # cells beyond those of a local potential, on each axis
_FINE_CELLS = {1: 1024, 2: 256, 3: 80}  # of the target's histogram, on each axis
_REACH = 4  # standard deviations of the noise, around the target's box
_SOONEST = 0.01  # of the time in which a feature relaxes. Steps that are shorter do not hasten the feedback
_NARROW = 0.6  # in cells. A Gaussian that is narrower cannot be sampled on them


class Stage(NamedTuple):
    """One row of the table; or, with a leading axis on each field, all of them."""

    variance: Values  # of the noise
    detail: Values  # the variance of a feature under that noise
    length: Values  # of the next step
    response: Values  # the time in which an error is to be mended
    rate: Values  # the law's, in the next step


@pytree
class Course:
    masses: Values  # of the target, on fine cells
    low: Values  # the outer corners of those
    high: Values
    is_open: Values  # (dim,) 1, or 0 on a periodic axis
    stages: Stage
    inertia: Values
    last_row: Values  # that is steered
    cells: int = static()  # of a frame, on each axis
    pilots: int = static()

    def frame(self, variance: Values) -> LocalPotential:
        """A level potential that covers the cloud under this noise."""
        margin = self.is_open * _REACH * jnp.sqrt(variance + ((self.high - self.low) / self.cells) ** 2)
        values = jnp.zeros((self.cells + GHOSTS,) * len(self.low), self.low.dtype)
        return LocalPotential(values, self.low - margin, self.high + margin, self.is_open)

    def wanted(self, variance: Values, frame: LocalPotential) -> Array:
        """The mean of what `deposited` would give, for pilots that are on the path."""

        def spreading(axis: int) -> Array:
            fine, cell = (self.high - self.low)[axis] / len(self.masses), frame.cells().spacing()[axis]
            centres = self.low[axis] + fine * (jnp.arange(len(self.masses), dtype=cell.dtype) + 0.5)
            gaps = jnp.arange(self.cells, dtype=cell.dtype)[:, None] + 0.5 - (centres[None] - frame.low[axis]) / cell
            gaps -= self.cells * jnp.round(gaps / self.cells)
            # Depositing adds a sixth of a cell's square to a variance, and the histogram has had that already.
            width = jnp.sqrt(jnp.maximum((variance - fine**2 / 6) / cell**2, 1e-4))
            by_three_points = 4 * hat(gaps) + hat(gaps + 3**0.5 * width) + hat(gaps - 3**0.5 * width)
            shares = jnp.where(width < _NARROW, by_three_points, jnp.exp(-(gaps**2) / (2 * (width**2 + 1 / 6))))
            return shares / shares.sum(axis=0, keepdims=True)

        return self.pilots * along_axes(list(map(spreading, range(len(self.low)))), self.masses)

    def towards(self, reference: Rows) -> "Course":
        """With the masses of these samples."""
        box = LocalPotential(
            np.zeros(np.add(self.masses.shape, GHOSTS), float_type()), self.low, self.high, self.is_open
        )
        return replace(self, masses=_histogram(box, reference))


@jax.jit
def _histogram(box: LocalPotential, points: Rows) -> Array:
    return deposited(box.cells(), box.clamped(points.T)) / len(points)


def course_for(dynamics: Dynamics, cells: int, pilots: int, rows: int, last_row: Values) -> Course:
    """With this many rows, and no masses yet."""
    law = cast(Projected, dynamics.law)
    extent, fine = replace(extent_of(law.target), covariance=None), _FINE_CELLS[law.dim]
    stages, inertia = _stages(law.schedule(), dynamics.particle, dynamics.plan.time_left, extent, cells)
    is_open = 1 - extent.is_periodic().astype(extent.low.dtype)
    margin = is_open * (extent.high - extent.low) * 2 / fine
    box = extent.low - margin, extent.high + margin, is_open
    return as_arrays(
        Course(np.zeros((fine,) * law.dim), *box, padded_rows(stages, rows), inertia, last_row, cells, pilots)
    )


@on_host(4)
def _stages(law: Projected, particle: Particle, s: Values, extent: Extent, cells: int) -> tuple[Stage, Values]:
    xp, following = numpy_for(s), np.minimum(np.arange(len(s)) + 1, len(s) - 1)
    resolved = xp.maximum(extent.feature, ((extent.high - extent.low).max() / cells) ** 2)
    variance, lengths = law.noise_variance(particle, s), s[following - 1] - s[following]
    response = xp.maximum(lengths, _SOONEST / law.stiffness(particle, s, resolved))
    stages = Stage(variance, variance + extent.feature, lengths, response, law.rate(particle, s[following]))
    return stages, averaged(particle, lambda kind: kind.velocity_correlation().inertia)
