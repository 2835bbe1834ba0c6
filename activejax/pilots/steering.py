"""Feedback on a cloud of pilots. The potential that it comes to is recorded, and later particles feel it as it was.

After each step the pilots' density is compared with the wanted one. ψ is the potential whose gradient would carry them
there. The next step's potential has a part in proportion to ψ, and a part that sums it up over the steps.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from activejax.base.grid import along_axes
from activejax.base.pytree import replace
from activejax.base.shapes import Number, Values
from activejax.engine.dynamics import Dynamics, Particles
from activejax.engine.gradient_grids import single_grid
from activejax.engine.scan import Moment, Observer
from activejax.engine.step_table import row_of
from activejax.laws.local_potential import LocalPotential
from activejax.laws.pixels import Pixels
from activejax.pilots.course import Course
from activejax.pilots.fields import ITERATIONS, Kernel, carrying_potential, deposited, diffused, gaussian_kernel, moved

# These were tuned together on random mixtures and on sharp shapes, and the error changes little near them.
_PROPORTIONAL, _INTEGRAL = 0.7, 0.25  # gains, for each response time. Near 1, the steps would overshoot
_KEPT = 0.95  # of the integral, in that time, so that old noise fades
_LAST = 2.5  # the gain on what is left at the end. The solver gives the last drift about 0.4 of a step
_DOUBTS = (1.0, 1.2)  # times the power of chance, by which the two finer bands are lessened
_POOLED = 2  # kernel widths, over which that power is measured
_DEPOSIT_WIDTH = 0.42  # in cells, of a pilot's own deposit
_WIDEST_ROUND_OBSTACLES = 6  # in cells, of a kernel. Its work there grows as its square
_FEWEST = 100  # pilots within a kernel. Where there are fewer, the feedback fades


class _Feedback(NamedTuple):
    local: LocalPotential  # for the next step
    integral: Array  # on its cells
    psi: Array


class Steerer(Observer):
    """Its records are the potential of each step, in units of the law's rate."""

    def __init__(self, course: Course) -> None:
        self.course = course

    def begun(self, dynamics: Dynamics, particles: Particles) -> _Feedback:
        blank = jnp.zeros((self.course.cells,) * len(particles.x), particles.x.dtype)
        return _Feedback(self.course.frame(self.course.stages.variance[0]), blank, blank)

    def steered(self, dynamics: Dynamics, state: _Feedback) -> Dynamics:
        return replace(dynamics, correction=single_grid(state.local))

    def seen(self, dynamics: Dynamics, state: _Feedback, moment: Moment) -> tuple[_Feedback, LocalPotential]:
        course, used, stage = self.course, state.local, row_of(self.course.stages, moment.row)
        frame = course.frame(stage.variance)
        old, cells = used.cells(), frame.cells()
        wanted, found = course.wanted(stage.variance, frame), deposited(cells, frame.clamped(moment.after.x))
        psi = carrying(cells, wanted, found, wanted, stage.detail, Sight())

        # Heavy pilots answer late, so they are steered by where the error is heading.
        length = jnp.where(stage.length > 0, stage.length, stage.response)
        heading = psi + course.inertia / length * (psi - moved(state.psi, old, cells))
        share, unit, padded = stage.length / stage.response, stage.response * stage.rate, cells.padded
        integral = _KEPT**share * moved(state.integral, old, cells) + _INTEGRAL * share * heading / unit
        local = replace(frame, values=padded(integral + _PROPORTIONAL * heading / unit))

        closing = jnp.where(moment.row == course.last_row, _LAST / unit, 0) * padded(moved(psi, cells, old))
        return _Feedback(local, integral, psi), replace(used, values=used.values + closing)


class Sight(NamedTuple):
    """How closely pilots are looked at."""

    widths: tuple[float, ...] = (1.5, 0.5, 0.2)  # of the kernels that split an error into bands, over a feature's
    least_width: float = 0.7  # in cells
    iterations: int = ITERATIONS
    reach: Values = 50  # how far mass is carried, squared, in variances of a feature


def carrying(
    cells: Pixels,
    wanted: Array,
    found: Array,
    carried: Array,
    detail: Number,
    sight: Sight,
    volumes: Values = None,
    swept: Values = 0.0,
) -> Array:
    """ψ for the part of the error that stands out from chance, as a Wiener filter judges that in each place.

    `carried` holds the counts that it is to move. Nothing finer than `swept` is steered: in a cloud that moves,
    feedback on that would come too late, and make ripples.
    """
    spacing = cells.spacing()
    cell = functools.reduce(jnp.maximum, spacing)  # the derivative of `max` is NaN if XLA rounds its input two ways
    least = jnp.maximum(sight.least_width * cell, swept)
    widths = [jnp.maximum(share * jnp.sqrt(detail), least) for share in sight.widths]
    if volumes is not None:
        widths = [jnp.minimum(width, _WIDEST_ROUND_OBSTACLES * cell) for width in widths]
    kernels, deposit = (
        [gaussian_kernel(cells, width) for width in widths],
        gaussian_kernel(cells, _DEPOSIT_WIDTH * cell),
    )
    if volumes is None:
        errors, carried = [along_axes(kernel, wanted - found) for kernel in kernels], along_axes(kernels[-1], carried)
    else:
        errors = diffused(cells, volumes, wanted - found, widths[::-1])[::-1]
    marks = [
        [jnp.sum(matrix * own[None, len(own) // 2], axis=1) for matrix, own in zip(kernel, deposit, strict=True)]
        for kernel in kernels
    ]
    density, sparse = along_axes(kernels[1], wanted), _FEWEST * _overlap(marks[1], marks[1])

    source = errors[0]
    for doubt, (wide, fine) in zip(_DOUBTS, itertools.pairwise(range(len(widths))), strict=True):
        band, pool = errors[fine] - errors[wide], gaussian_kernel(cells, _POOLED * widths[wide])
        noise = (
            _overlap(marks[fine], marks[fine])
            + _overlap(marks[wide], marks[wide])
            - 2 * _overlap(marks[fine], marks[wide])
        )
        power, by_chance = (along_axes(pool, part / (density + sparse)) for part in (band**2, noise * density))
        source += band * jnp.maximum(1 - doubt * by_chance / (power + 1e-15), 0)
    carried += sparse * (1 if volumes is None else jnp.where(volumes > 0, volumes, 1))
    return carrying_potential(
        cells, source, carried, sight.reach * (detail + least**2), volumes, None, sight.iterations
    )


def _overlap(first: Kernel, second: Kernel) -> Number:
    """Of the marks that one pilot leaves through two kernels."""
    return math.prod(jnp.sum(one * other) for one, other in zip(first, second, strict=True))  # type: ignore[return-value]
