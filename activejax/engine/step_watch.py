"""Watch a run for steps that are too long. As in diffrax, a failure is data: it is counted, and the run goes on.

A step's kick is its length times the change of the drift in it, which is twice what Heun's rule corrects. It is set
against the particle's move, or against how far diffusion goes in that time if that is more. Their ratio, the strain, is
about stiffness × step in a smooth well. At a bounded jump in the force it falls with the step, as the error does.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base import checks
from activejax.base.hardware import in_memory
from activejax.base.pytree import numpy_for
from activejax.base.shapes import Columns, Mask, PerParticle, Values
from activejax.engine.dynamics import Dynamics, Particles
from activejax.engine.scan import Moment, Observer
from activejax.particles.equivalents import plain_equivalent

UNSTABLE = 2.0  # the strain of a rule that has blown up
ACCURATE, BIASED = 0.25, 0.35  # r.m.s. strains: one that errs by under 1% in a variance, and one that is warned of
_KICKED, _KICKED_BACK = 1.5, 0.7  # strains of two steps in a row. A force that is switched on gives only the first
_ROUNDINGS = 16  # of a position, within which a change of the drift means nothing
_LEAST_IN_CORES, _MOST_IN_CORES = 0.01, 0.5  # of the length that a kick is set against, where there is a hard core


class Faults(NamedTuple):
    counts: Array  # (n,) of the steps that were too long for each particle
    was_kicked: Mask  # in the last step

    @classmethod
    def none(cls, n: int) -> "Faults":
        return cls(jnp.zeros(n, np.int32), jnp.zeros(n, bool))


class Strains(NamedTuple):
    """Of one step; or, with a leading axis, of each."""

    mean_square: Values
    has_fault: Values

    def lasting(self) -> Values:
        """The highest r.m.s. strain that two steps in a row have."""
        xp, squares = numpy_for(self), self.mean_square
        return xp.minimum(squares[..., 1:], squares[..., :-1]).max() ** 0.5


class StepWatch(Observer):
    def begun(self, dynamics: Dynamics, particles: Particles) -> Faults:
        return Faults.none(particles.x.shape[1])

    def seen(self, dynamics: Dynamics, state: Faults, moment: Moment) -> tuple[Faults, Strains]:
        dynamics, before, after, interval = lax.stop_gradient(
            (dynamics, moment.before, moment.after, moment.step.interval)
        )
        h, core, plain = interval.s0 - interval.s1, dynamics.plan.core, plain_equivalent(dynamics.swimmer)
        least, most = jnp.where(core < np.inf, _LEAST_IN_CORES * core, 0) ** 2, (_MOST_IN_CORES * core) ** 2
        # Scalars that are worked out inside a kernel keep it from being vectorised.
        h, least, most, active, thermal = in_memory((h, least, most, 2 * h * plain.D, 2 * h * plain.D_thermal))
        last, new = (_stiff_drift(dynamics, particles) for particles in (before, after))
        kick, move = h * (new - last), after.x - before.x
        gain = jnp.squeeze(dynamics.law.propulsion().gain(after.propulsion))
        scale = jnp.maximum(_squares(move - kick / 2), gain**2 * active + thermal)
        if dynamics.swimmer.is_heavy():  # at rest it hardly moves, however gentle the force
            scale = jnp.maximum(scale, _squares(h * new))
        rounding = (_ROUNDINGS * np.finfo(move.dtype).eps) ** 2 * _squares(before.x) + 1e-36
        squares = _squares(kick) / (jnp.clip(scale, least, most) + rounding)
        squares = in_memory(jnp.where(rounding < np.inf, jnp.where(squares < UNSTABLE**2, squares, UNSTABLE**2), 0))

        is_fault = state.was_kicked & (squares > _KICKED_BACK**2)
        if before.pushed is not None:  # the law's drift is much the same for neighbours, and takes none through another
            own = lax.stop_gradient(moment.increment) + h * (before.pushed.drift + after.pushed.drift) / 2  # type: ignore[union-attr]
            is_fault |= _squares(own) > core**2
        is_fault = in_memory(is_fault)
        counts = state.counts + is_fault.astype(np.int32)
        return Faults(counts, squares > _KICKED**2), Strains(jnp.mean(squares), is_fault.any())


def _stiff_drift(dynamics: Dynamics, particles: Particles) -> Columns:
    """Frames come with steps that resolve them, and their jumps are no stiffness."""
    if dynamics.law.has_frames and particles.pushed is not None:
        return particles.pushed.drift
    return dynamics.plan.solver.last_drift(particles.memory)


def _squares(columns: Columns) -> PerParticle:
    return sum(row**2 for row in columns) if len(columns) <= 3 else jnp.sum(columns**2, axis=0)  # type: ignore[return-value]


def warn_of_few_steps(steps: int, has_pairs: bool, cure: str) -> None:
    what = "these forces" if has_pairs else "this potential"
    checks.warn(f"{steps:,} steps are too few for {what}, so samples may be biased. {cure}.")
