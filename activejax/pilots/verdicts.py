"""Whether a run of the projected law is good enough, and what the user is told if it is not."""

from typing import NamedTuple, cast

import numpy as np

from activejax.base import checks
from activejax.base.shapes import Rows
from activejax.engine.dynamics import Dynamics
from activejax.laws.projected import Projected
from activejax.pilots.checking import Misfits, misfits
from activejax.pilots.predicting import predicted
from activejax.pilots.reference import Ending

_TOLERANCE = 1.2e-3  # in χ². On a few hundred cells, it adds a tenth to the error of 50,000 samples
_TOLERANCE_FOR_NETWORKS = 1e-2  # a learned score is not quite consistent, so any two samplers differ by about this
_TOLERANCE_IN_MANY = 4e-3  # where a slight shift of each mode adds up over the axes
_SHAPE_TOLERANCE, _SHAPE_WARNED = 0.1, 0.13  # in widths of a mode
_LOOSER_FOR_NETWORKS = 2  # a network's own error shows in the check, and no drive would mend it
WARNED = 4  # tolerances in χ², above which the user is warned
_VARIANCE_WARNED, _PLAIN_VARIANCE_WARNED = 0.02, 0.04  # the second leaves room for a model's many decades of widths
_KINDS_APART = 0.3  # the variance between kinds' variances, times the dimension, at which their shells part
_ABSURD = 10  # times the force that a plain swimmer would need


class Verdict(NamedTuple):
    found: Misfits
    tolerance: float  # of the density
    looseness: float  # a factor on those of the shape
    greatest_drift: float

    def excess(self) -> float:
        """The misfit, over what would pass."""
        (density, shape), limit = self.found, (self.looseness * _SHAPE_TOLERANCE) ** 2
        return max(density.size / (self.tolerance + density.allowance), shape.size / (limit + shape.allowance))

    def fault(self) -> str | None:
        density, shape = self.found
        if density.size > WARNED * (self.tolerance + density.allowance):
            return f"misplaces about {min(0.4 * density.size**0.5, 1):.0%} of the mass on fresh pilots"
        if shape.beyond_chance() > (self.looseness * _SHAPE_WARNED) ** 2:
            return f"puts a mode's mean or width off by about {shape.size**0.5:.2g} of that width on fresh pilots"
        return None


def verdict_on(found: Ending, reference: Rows, is_network: bool) -> Verdict:
    tolerance = _TOLERANCE_FOR_NETWORKS if is_network else _TOLERANCE if reference.shape[1] <= 3 else _TOLERANCE_IN_MANY
    measured = misfits(np.asarray(found.points), np.asarray(reference[: len(found.points)]))
    return Verdict(measured, tolerance, _LOOSER_FOR_NETWORKS if is_network else 1, float(found.greatest_drift))


def advise(dynamics: Dynamics, verdict: Verdict | None, has_raised_drive: bool) -> None:
    """Pilots see what is not Gaussian. The prediction sees small errors in every direction, which they cannot."""
    law, swimmer = cast(Projected, dynamics.law), dynamics.swimmer
    fault, drift = (None, 0.0) if verdict is None else (verdict.fault(), verdict.greatest_drift)
    cure = _cure(dynamics, has_raised_drive)
    is_circling = any(kind.velocity_correlation().turning != 0 for _, kind in swimmer.shares_and_kinds())
    if law.local is None and dynamics.interaction is None and not is_circling:  # which the prediction cannot follow
        variances, shares, greatest = predicted(dynamics)
        with np.errstate(all="ignore"):
            mean = shares @ variances
            error, apart = np.abs(mean - 1).max(), (shares @ (variances / mean - 1) ** 2).max()
        drift = greatest if verdict is None else drift
        if not error <= (_PLAIN_VARIANCE_WARNED if swimmer.has_plain_form() else _VARIANCE_WARNED):
            fault = fault or "gets the variance of some directions " + (
                f"wrong by {error:.0%}" if error < 1 else "far wrong"
            )
            cure = cure if swimmer.is_heavy() else f"Raise steps above {dynamics.steps}"
        elif apart > max(_VARIANCE_WARNED**2, _KINDS_APART / law.dim):
            fault = fault or f"leaves each kind of swimmer with a variance that is off by about {apart**0.5:.0%}"
            cure = 'Pass method="projected" with a larger drive'
    thrust = float(swimmer.rms_thrust())
    usual = max(float(law.drive), 1) * (thrust + float(swimmer.D_thermal / law.finest**0.5))
    if fault is not None:
        checks.warn(f"The projected law {fault}, so the samples will be biased. {cure}.")
    elif drift > _ABSURD * usual and dynamics.interaction is None:
        checks.warn(f"The projected law needs a force of {drift / thrust:,.0f} thrusts here. {cure}.")


def _cure(dynamics: Dynamics, has_raised_drive: bool) -> str:
    if dynamics.interaction is not None and has_raised_drive:
        return "Take smaller systems, or a weaker interaction"
    if dynamics.swimmer.is_heavy():
        return 'Heavy swimmers need time to settle: use method="projected" with a lower drive and more steps'
    if not has_raised_drive:
        return 'Raise drive, or use method="driven"'
    return 'Use method="driven", or more steps' if dynamics.swimmer.has_plain_form() else "Try more steps"
